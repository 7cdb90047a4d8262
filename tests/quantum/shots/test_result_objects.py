"""`PEC` and `Batch` take every form of result, and make the same number of it."""

import copy
import json
import pickle
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import xarray
from qiskit import QuantumCircuit
from qiskit.primitives import (
    BitArray,
    DataBin,
    PrimitiveResult,
    PubResult,
    SamplerPubResult,
    StatevectorSampler,
)
from qiskit.quantum_info import SparsePauliOp
from qiskit.result import Result
from qiskit.result.models import ExperimentResult, ExperimentResultData
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import RuntimeEncoder
from qiskit_ibm_runtime.results import QuantumProgramResult

import cv4q
from cv4q.public import inner
from cv4q.quantum.shots.bits import unpack
from support.batch_cases import measure

INSTANCES = 200
PEC = cv4q.PEC(cv4q.ising(3, 2, h=0.4, J=0.5), cv4q.Noise.uniform(0.006, 0.003))
OBSERVABLE = SparsePauliOp(["IIZ", "ZZI", "ZII"], [1, 0.5, -2])
BATCH = cv4q.Batch(PEC, OBSERVABLE, INSTANCES, 16, seed=1, calibration=40, checks=0)
READ = np.concatenate(measure(PEC, BATCH, (0.02, 0.05), np.random.default_rng(2)))  # [run, shot, bit]
FLIPS = unpack(np.concatenate([item.flips for item in inner(BATCH).items]), 3)[:, None]


def bit_array(bits):
    return BitArray.from_bool_array(bits, order="little")


def counts(bits):
    return [bit_array(run).get_counts() for run in bits]


def integers(bits):
    return bits @ (1 << np.arange(3))


def pub(bits, **others):
    return SamplerPubResult(DataBin(meas=bit_array(bits), **others, shape=bits.shape[:-2]))


def of_backend_run(bits):
    experiments = [
        {
            "shots": len(run),
            "success": True,
            "header": {"memory_slots": 3},
            "data": {"counts": Counter(map(hex, run))},
        }
        for run in integers(bits).tolist()
    ]
    names = {"backend_name": "", "backend_version": "", "job_id": "", "success": True}
    return Result.from_dict({"results": experiments, **names})


def of_braket(bits, memory=None, *, in_qiskits_order=True):
    """As qiskit-braket-provider makes it, with no header. A program set's counts start with bit 0."""
    experiments = []
    for run in bits:
        shots = bit_array(run).get_bitstrings()
        counted = Counter(shot if in_qiskits_order else shot[::-1] for shot in shots)
        data = ExperimentResultData(counts=counted, memory=memory and list(map(memory, shots)))
        experiments.append(ExperimentResult(len(run), True, data))
    return Result(backend_name="", backend_version="", job_id="", success=True, results=experiments)


def executor_item(bits):
    """The Executor twirls by itself, and returns its flips."""
    flips = np.random.default_rng(3).random((len(bits), 1, 3)) < 0.5
    return {"meas": bits ^ flips, "measurement_flips.meas": flips, "pauli_signs": flips[:, 0]}


def saved(content, folder):
    path = folder / f"{len(list(folder.iterdir()))}.json"
    path.write_text(json.dumps(content, cls=RuntimeEncoder))
    return path


FORMS = {
    "booleans": lambda bits: bits,
    "zeros and ones": lambda bits: bits.astype(np.uint8),
    "nested lists": lambda bits: bits.astype(int).tolist(),
    "an array for each run": list,
    "arrays in chunks": lambda bits: [bits[:7], bits[7:]],
    "xarray": xarray.DataArray,
    "integers": integers,
    "lists of integers": lambda bits: integers(bits).tolist(),
    "counts": counts,
    "counts as floats": lambda bits: [{key: float(n) for key, n in run.items()} for run in counts(bits)],
    "counts with spaces": lambda bits: [
        {f"{key[0]} {key[1:]}": n for key, n in run.items()} for run in counts(bits)
    ],
    "counts in chunks": lambda bits: (counts(bits[:7]), counts(bits[7:])),
    "counts from a generator": lambda bits: iter(counts(bits)),
    "counts in an array": lambda bits: np.array(counts(bits)),
    "BitArray": bit_array,
    "BitArrays": lambda bits: list(map(bit_array, bits)),
    "a PUB's result": pub,
    "a sampler's result": lambda bits: PrimitiveResult([pub(run) for run in bits]),
    "pickled": lambda bits: pickle.loads(pickle.dumps(PrimitiveResult([pub(bits[:7]), pub(bits[7:])]))),
    "one more register": lambda bits: pub(bits, check=bit_array(bits[..., :2])),
    "two registers": lambda bits: SamplerPubResult(
        DataBin(low=bit_array(bits[..., :1]), high=bit_array(bits[..., 1:]), shape=bits.shape[:1])
    ),
    "backend.run": of_backend_run,
    "two of backend.run": lambda bits: [of_backend_run(bits[:7]), of_backend_run(bits[7:])],
    "Braket's counts": of_braket,
    "Braket's tasks": lambda bits: of_braket(bits, str),
    "Braket's program set": lambda bits: of_braket(bits, str, in_qiskits_order=False),
    "Braket's in hexadecimal": lambda bits: of_braket(bits, lambda s: hex(int(s, 2)), in_qiskits_order=False),
    "Braket's sampler": lambda bits: PrimitiveResult([PubResult(pub(bits).data, {"circuit_metadata": {}})]),
    "a file of Braket's sampler": lambda bits: PrimitiveResult([PubResult(pub(bits).data)]),
    "registers": lambda bits: {"meas": bits},
    "the Executor's item": executor_item,
    "the Executor's result": lambda bits: QuantumProgramResult(
        [executor_item(bits[:7]), executor_item(bits[7:])]
    ),
    "a file of counts": counts,
    "a file of a sampler's result": lambda bits: PrimitiveResult([pub(bits)]),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_pec_and_a_batch_the_same_number(name, tmp_path):
    def form(bits):
        return saved(FORMS[name](bits), tmp_path) if name.startswith("a file") else FORMS[name](bits)

    instances, zeros = np.split(READ ^ FLIPS, [INSTANCES])
    by_pec = PEC.estimate(BATCH.k, {"z": form(instances)}, OBSERVABLE, calibration=form(zeros))
    batch = copy.copy(BATCH)
    batch.add(form(READ ^ FLIPS if "Executor" in name else READ), job=0)
    by_batch, from_arrays = batch.estimate(), BATCH.estimate(READ)
    for found in (by_pec, by_batch):
        assert (found.value, found.stderr) == pytest.approx(
            (from_arrays.value, from_arrays.stderr), rel=1e-10
        )
        assert found.basic_value == pytest.approx(by_qiskit(instances, zeros), rel=1e-12)


def by_qiskit(instances, zeros):
    """The basic estimate, with each term divided by its readout factor."""
    weights = PEC.qpd.weights(BATCH.k)
    return sum(
        c.real
        * np.mean(weights * bit_array(instances).expectation_values(label))
        / bit_array(zeros).expectation_values(label).mean()
        for label, c in OBSERVABLE.to_list()
    )


def test_only_a_batch_refuses_weighted_counts():
    instances = (READ ^ FLIPS)[:INSTANCES]
    weighted = [{key: n / 16 for key, n in run.items()} for run in counts(instances)]
    expected = PEC.estimate(BATCH.k, {"z": instances}, OBSERVABLE)
    assert PEC.estimate(BATCH.k, {"z": weighted}, OBSERVABLE).value == pytest.approx(expected.value)
    with pytest.raises(ValueError, match=r"results\[0\] have 0.\d+ for .* which is no number of shots"):
        BATCH.estimate(weighted)


def test_the_tags_in_a_real_result_of_backend_run_are_checked():
    circuits = PEC.circuits(BATCH.k)
    result = AerSimulator(seed_simulator=1).run(circuits, shots=8).result()
    found = PEC.estimate(BATCH.k, {"z": result}, OBSERVABLE)
    assert found == PEC.estimate(BATCH.k, {"z": result.get_counts()}, OBSERVABLE)
    backwards = PEC.estimate(BATCH.k[::-1], {"z": result}, OBSERVABLE)
    assert backwards.basic_value == pytest.approx(found.basic_value, rel=1e-12)


def test_results_without_bits_are_named():
    failed = of_braket(READ)
    failed.results[3] = None
    with pytest.raises(ValueError, match=r"results\[3\] holds no shots, since its circuit failed"):
        BATCH.estimate(failed)
    with pytest.raises(ValueError, match=r"holds no bits, only \['evs'\]"):
        BATCH.estimate(PubResult(DataBin(evs=np.zeros(()))))


def test_only_a_batch_takes_its_twirled_results():
    batch = cv4q.Batch(PEC, OBSERVABLE, 8, 4, seed=1, calibration=0)
    for result in (
        StatevectorSampler(seed=1).run(batch.sampler_pubs()).result(),
        AerSimulator(seed_simulator=1).run(batch.circuits(), shots=4).result(),
    ):
        with pytest.raises(ValueError, match=r"give the results to batch\.add"):
            PEC.estimate(batch.k, {"z": result}, OBSERVABLE)
        with pytest.raises(ValueError, match=r"give the results to batch\.add"):
            cv4q.expectation_values(result, OBSERVABLE)


@pytest.mark.filterwarnings("error::cv4q.ReliabilityWarning")
def test_a_register_that_was_never_written_is_left_out_or_refused(tmp_path):
    circuit = QuantumCircuit(2, 2)
    circuit.x(0)
    circuit.measure_all()
    sampled = StatevectorSampler(seed=1).run([circuit], shots=4).result()
    by_backend = AerSimulator().run(circuit, shots=4).result()
    for form in (sampled, by_backend, saved(sampled, tmp_path), sampled[0].data.meas):
        assert cv4q.expectation_values(form, "Z0") == -1
    for nameless in ([by_backend.get_counts()], saved([by_backend.get_counts()], tmp_path)):
        assert cv4q.expectation_values(nameless, SparsePauliOp("IZ")) == -1
        with pytest.raises(ValueError, match=r"register number 1 from the right reads 0 in every shot"):
            cv4q.expectation_values(nameless, "Z0")
    assert cv4q.expectation_values([{"00 01": 4}], "Z0") == -1  # it comes after all that is asked for
    assert cv4q.expectation_values([{"1 0": 4}, {"1 1": 4}], "Z0").tolist() == [1, -1]

    instances, zeros = map(counts, np.split(READ ^ FLIPS, [INSTANCES]))
    padded = [[{f"{key} 000": n for key, n in run.items()} for run in runs] for runs in (instances, zeros)]
    expected = PEC.estimate(BATCH.k, {"z": instances}, OBSERVABLE, calibration=zeros)
    assert PEC.estimate(BATCH.k, {"z": padded[0]}, OBSERVABLE, calibration=padded[1]) == expected
    with pytest.raises(ValueError, match="qubits from 0 to 0"):
        PEC.estimate(BATCH.k, {"z": [Counter(f"{key[1:]} 0" for key in run) for run in instances]}, "Z0")
    with pytest.raises(ValueError, match=r"6 bits.*several registers"):
        BATCH.estimate([{f"{key} 000": n for key, n in run.items()} for run in counts(READ)])


@pytest.mark.filterwarnings("error::cv4q.ReliabilityWarning")
def test_unequal_shots_give_the_same_value_or_a_warning():
    def estimators(sizes):
        read, untwirled = (
            [run[:size] for run, size in zip(bits, [*sizes, *[16] * 40], strict=True)]
            for bits in (READ, READ ^ FLIPS)
        )
        return (
            lambda: BATCH.estimate(read),
            lambda: PEC.estimate(BATCH.k, {"z": untwirled[:-40]}, OBSERVABLE, calibration=untwirled[-40:]),
        )

    whole, inserted = BATCH.estimate(READ), BATCH.k.sum(axis=1)
    for estimate in estimators(np.random.default_rng(1).integers(4, 17, INSTANCES)):
        found = estimate()
        assert abs(found.value - whole.value) < 2 * found.stderr
    for estimate in estimators(np.where(inserted > np.median(inserted), 8, 16)):
        with pytest.warns(cv4q.ReliabilityWarning, match="depends on .* insertions"):
            estimate()


@pytest.mark.parametrize("method", ["lightcone", "surrogate"])
@pytest.mark.parametrize(("fewest", "quantile"), [(8, 0.5), (0, 0.8)])
def test_a_leak_is_judged_by_the_shots_and_not_by_their_number(method, fewest, quantile, recwarn):
    def has_leak(read):
        recwarn.clear()
        BATCH.estimate(read, method=method, keep=[keep])
        return any("#leak" in str(warning.message) for warning in recwarn)

    inserted = BATCH.k.sum(axis=1)
    is_busy = np.append(inserted > np.quantile(inserted, quantile), np.zeros(40, bool))
    keep = np.arange(16) < np.where(is_busy, fewest, 16)[:, None]
    assert not has_leak(READ)
    is_hit = np.append(inserted > 0, np.zeros(40, bool))
    assert has_leak(READ ^ is_hit[:, None, None])


def test_a_written_register_before_the_final_measurement_is_ambiguous():
    circuit = QuantumCircuit(2, 1)
    circuit.x(1)
    circuit.measure(1, 0)
    circuit.measure_all()
    result = AerSimulator().run(circuit, shots=4).result()
    assert cv4q.expectation_values(result, SparsePauliOp("IZ")) == 1
    with pytest.raises(ValueError, match="meas after others that were written too"):
        cv4q.expectation_values(result, "Z0")


def test_probabilities_and_states_are_no_shots():
    circuit = QuantumCircuit(1)
    circuit.save_probabilities()
    exact = SimpleNamespace(num_bits=3, num_shots=None, shape=())
    for result in (
        SamplerPubResult(DataBin(meas=exact)),
        SamplerPubResult(DataBin(meas={"000": 1.0}, other=bit_array(READ[0]))),
        exact,
        SimpleNamespace(quasi_dists=[{0: 1.0}]),
        AerSimulator().run(circuit).result(),
    ):
        for read in (BATCH.estimate, lambda given: cv4q.expectation_values(given, "Z0")):
            with pytest.raises(ValueError, match="holds no shots"):
                read(result)
