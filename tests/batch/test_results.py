"""What comes back from a device, in each form, and the estimates that it gives."""

import json
import pickle
import tracemalloc

import numpy as np
import pytest
from qiskit import transpile
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector
from qiskit.transpiler import PassManager
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import Executor, RuntimeEncoder
from qiskit_ibm_runtime import SamplerV2 as IBMSampler
from qiskit_ibm_runtime.fake_provider import FakeFez
from qiskit_mitigation.postselection import PostSelector
from qiskit_mitigation.postselection.passes import AddPostCircuitNonMarkovianErrorChecks

import cv4q
from cv4q.public import inner
from support.batch_cases import noisy_device

CIRCUIT = cv4q.ising(3, 1, h=0.4, J=0.5)
PEC = cv4q.PEC(CIRCUIT, cv4q.Noise.uniform(0.004, 0.002))
ENERGY = SparsePauliOp(["IZZ", "ZZI", "IIZ", "YII", "III"], [1, 1, 0.5, -1, 4])
EXACT = Statevector(CIRCUIT).expectation_value(ENERGY).real
pytestmark = pytest.mark.filterwarnings("ignore:Within the light cone")


def small(seed=1, **options):
    return cv4q.Batch(
        PEC, ENERGY, 30, 8, seed, **{"calibration": 30, "job_shots": 400, "checks": 0} | options
    )


@pytest.fixture(scope="module")
def sampled():
    """Each job's result from Aer's sampler."""
    batch = small()
    return [SamplerV2(seed=job).run(batch.sampler_pubs(job)).result() for job in batch.jobs]


def counts_of(result):
    return [pub.data.meas.get_counts(run) for pub in result for run in range(pub.data.meas.size)]


def on_all_qubits(bits, qubits):
    whole = np.zeros((*bits.shape[:2], 156), bool)
    whole[..., qubits] = bits
    return whole


def numbers(estimate):
    return pytest.approx((estimate.value, estimate.stderr), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["executor", "sampler"])
def test_a_circuit_on_156_qubits_runs_as_it_is_and_gives_the_exact_energy(route):
    """IBM's local mode with 2% and 7% readout errors, and a coherent error that only a twirl tames."""
    backend, logical = FakeFez(), cv4q.ising(4, 2, h=0.3, J=0.4)
    energy = SparsePauliOp(["IIZZ", "IZZI", "ZZII", "IIIY", "IIYI", "IYII", "YIII"], [-1] * 3 + [0.5] * 4)
    exact = Statevector(logical).expectation_value(energy).real
    circuit = transpile(logical, backend, initial_layout=[143, 142, 141, 140], seed_transpiler=1)
    device, noise = noisy_device(circuit, cv4q.Batch.boxes(circuit))
    pec, laid_out = cv4q.PEC(circuit, noise), energy.apply_layout(circuit.layout)
    batch = cv4q.Batch(pec, laid_out, 120, 64, seed=1, calibration=40)
    if route == "executor":
        program, runner = batch.executor_program(), Executor(device)
        circuits = [item.circuit for item in program.items]
    else:
        program, runner = batch.sampler_pubs(), IBMSampler(device)
        circuits = [pub[0] for pub in program]
    for template in circuits:
        assert (template.num_qubits, template.layout) == (156, circuit.layout)
        for gate in (gate for gate in template.data if gate.name != "barrier"):
            assert backend.target.instruction_supported(
                gate.name, tuple(template.find_bit(q).index for q in gate.qubits)
            )
    runner.options.simulator.seed_simulator = 5
    batch.add(runner.run(program).result())

    for method in ("lightcone", "surrogate"):
        found = batch.estimate(method=method)
        assert abs(found.value - exact) < 2.5 * found.stderr
    uncalibrated = {
        letters: shots.outcomes for letters, shots in inner(batch).measurements().by_basis.items()
    }
    raw = pec.estimate(
        batch.k, {b: on_all_qubits(bits, batch.qubits) for b, bits in uncalibrated.items()}, laid_out
    )
    assert abs(raw.value - exact) > 5 * raw.stderr


def test_every_form_of_the_same_shots_gives_the_same_estimate(sampled, tmp_path):
    batch = small()
    assert list(batch.jobs) == [0, 1]
    expected = batch.estimate(sampled)
    assert batch.missing == [0, 1]
    for job, result in enumerate(sampled):
        (tmp_path / f"{job}.json").write_text(json.dumps(result, cls=RuntimeEncoder))
    counts = [of_circuit for result in sampled for of_circuit in counts_of(result)]
    (tmp_path / "counts.json").write_text(json.dumps(counts, indent=1), encoding="utf-16")
    (tmp_path / "lines.json").write_text("\r\n".join(map(json.dumps, counts)))
    for form in (
        sampled[::-1],
        [pub for result in sampled for pub in result][::-1],
        pickle.loads(pickle.dumps(sampled)),
        [tmp_path / "1.json", str(tmp_path / "0.json")],
        [pub.data.meas for result in sampled for pub in result],
        counts,
        tmp_path / "counts.json",
        tmp_path / "lines.json",
    ):
        found = batch.estimate(form)
        assert (found.value, found.stderr) == numbers(expected)

    batch.save(tmp_path / "batch.nc")
    for job, result in ((1, sampled[1]), (0, counts_of(sampled[0]))):
        later = cv4q.Batch.load(tmp_path / "batch.nc")
        assert later.missing == [0, 1][: job + 1]
        later.add(result, job)
        later.save(tmp_path / "batch.nc")
    found = cv4q.Batch.load(tmp_path / "batch.nc").estimate()
    assert (found.value, found.stderr) == numbers(expected)


def test_plain_circuits_give_the_exact_values():
    """No noise, so no insertions: each way of running them must find the state's own values."""
    pec = cv4q.PEC(CIRCUIT, cv4q.Noise.uniform())
    batch = cv4q.Batch(pec, ["Z0", "Y2"], 30, 200, seed=1, calibration=30)
    exact = [Statevector(CIRCUIT).expectation_value(Pauli(label)).real for label in ("IIZ", "YII")]
    circuits = batch.circuits()
    by_backend = AerSimulator(seed_simulator=1).run(circuits[::-1], shots=200).result()
    for result in (
        by_backend,
        StatevectorSampler(seed=np.random.default_rng(1)).run(circuits, shots=200).result(),
    ):
        found = batch.estimate(result, "basic")
        assert np.all(abs(found.value - exact) < 4 * found.stderr)
        assert np.all(found.stderr < 0.02)
    other = batch.estimate(by_backend, "basic", observables={"Z0": 2})
    assert other.value == pytest.approx(2 * batch.estimate(by_backend, "basic").value[0])


def test_counts_may_lack_shots(sampled):
    """Then they are averaged as if the others had been dropped."""
    bits = [pub.data.meas for result in sampled for pub in result]
    sizes = [1 + np.arange(array.size) % 8 for array in bits]
    counts = [
        array[run].slice_shots(range(n)).get_counts()
        for array, ns in zip(bits, sizes, strict=True)
        for run, n in enumerate(ns)
    ]
    with pytest.warns(cv4q.ReliabilityWarning, match="count as only"):
        found = small().estimate(counts)
        expected = small().estimate(sampled, keep=[np.arange(8) < n[:, None] for n in sizes])
    assert (found.value, found.stderr) == numbers(expected)


def test_the_executors_jobs_with_ibms_checks(tmp_path):
    """The same checks select a sampler's shots. Here only misreading fails them."""
    batch = cv4q.Batch(
        cv4q.PEC(CIRCUIT, cv4q.Noise.uniform()), ENERGY, 40, 40, 1, calibration=40, job_shots=2400, checks=0
    )
    checks, runner = (
        PassManager([AddPostCircuitNonMarkovianErrorChecks("rx")]),
        Executor(noisy_device(CIRCUIT, [])[0]),
    )
    runner.options.simulator.seed_simulator = 1
    results, sampled = [], []
    for job in batch.jobs:
        program = batch.executor_program(job)
        for item in program.items:
            item.circuit = checks.run(item.circuit)
        results.append(runner.run(program).result())
        pubs = [(checks.run(circuit), *rest) for circuit, *rest in batch.sampler_pubs(job)]
        sampled.append(SamplerV2.from_backend(runner.backend(), seed=job).run(pubs).result())
    keep = PostSelector.from_circuit(item.circuit, [(0, 1), (1, 2)]).compute_mask
    for by_route in (results[::-1], sampled):
        found = batch.estimate(by_route, "basic", keep=keep)
        assert abs(found.value - EXACT) < 3.5 * found.stderr
    with pytest.raises(ValueError, match="These results are of the batch"):
        small().add(results[0])
    with pytest.raises(ValueError, match="nothing shows that these results are this batch's"):
        batch.add(list(results[0]))
    batch.add(list(results[0]), 0, keep=keep)
    batch.add(results[1], keep=keep)
    batch.save(tmp_path / "batch.nc")
    loaded = cv4q.Batch.load(tmp_path / "batch.nc")
    assert loaded.estimate() == batch.estimate(results, keep=keep)
    calibration = inner(loaded).measurements().calibration
    assert calibration.totals.mean() / 40 == pytest.approx((0.98 * 0.93 + 0.02 * 0.07) ** 3, abs=0.05)


def test_wrong_results_are_refused(sampled):
    batch, counts = small(), counts_of(sampled[0])
    for arguments, message in [
        ((sampled[0], 1), "are of job 0, not of job 1"),
        ((sampled[0], 2), "no job 2"),
        ((list(sampled[0])[1:],), "job 0 lack circuit 0"),
        ((list(sampled[0])[:2],), "job 0 lack circuit 30"),
        (([sampled[0]] * 2,), "have circuit 0 twice"),
        (([sampled[0], counts_of(sampled[1])],), "Some of the results name their job"),
        ((counts,), "45 circuits, but the batch has 90. For the results of one job"),
        ((counts, 1), "did not read what job 1 prepared. They are of another batch or job"),
        ((counts[::-1], 0), "out of order"),
        (
            ([{key[::-1]: n for key, n in of_circuit.items()} for of_circuit in counts], 0),
            "bits are reversed",
        ),
        (([{"0110": 8}] * 45, 0), r"results\[0\] has 4 bits, but the batch measures 3"),
        (([{"011": 0.5}], 0), "0.5 for '011', which is no number of shots"),
        (([{"011": -1}], 0), "no number of shots"),
        (([{"011": 10**12}], 0), "too many"),
        (([{"0x3": 1}], 0), "bit strings of one length"),
        (([{}], 0), "holds no shots"),
        (([],), "empty"),
        ((counts[0],), "results cannot be a dict"),
        ((None,), "results cannot be a NoneType"),
        (("absent.json",), "Cannot read absent.json"),
    ]:
        with pytest.raises(ValueError, match=message):
            batch.add(*arguments)
    for other in (
        small(2),
        cv4q.Batch(
            cv4q.PEC(CIRCUIT, cv4q.Noise.uniform(0.004, 0.00201)),
            ENERGY,
            30,
            8,
            1,
            calibration=30,
            job_shots=400,
            checks=0,
        ),
    ):
        with pytest.raises(ValueError, match="These results are of the batch"):
            other.add(sampled)
        with pytest.raises(ValueError, match="another batch"):
            other.add(counts, 0)
    assert batch.missing == [0, 1]
    batch.add(sampled[0])
    batch.add(sampled)
    with pytest.raises(ValueError, match="never replaced"):
        batch.add(SamplerV2(seed=9).run(batch.sampler_pubs(1)).result())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[{"01": 2},\n {"01" 2}]', "line 2, column 8"),
        ('[{"011": 2, "011": 3}]', "key '011' appears twice"),
        ("[1, 2]", "must hold a list of counts"),
        ('[{"011": "2"}]', "The counts of entry 0 of .*r.json have '2'"),
        ('{"__type__": "BitArray", "__value__": {}}', "damaged"),
        ('{"__type__": "ndarray", "__value__": "AAAA"}', "damaged"),
        ("[" * 10**5, "damaged"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_files_are_named(text, message, tmp_path):
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        small().add(tmp_path / "r.json")


def test_the_library_corrects_a_simulated_readout():
    k, readout = PEC.qpd.sample(1500, 1), [(0.02, 0.07), (0.0, 0.1), (0.05, 0.01)]
    calibration = PEC.simulate_calibration(readout, 400, 64, seed=2)
    assert calibration.mean(axis=(0, 1)) == pytest.approx(np.mean(readout, axis=1), abs=0.008)
    errors = {}
    for twirl in (True, False):
        results = {
            b: PEC.simulate(k, b, 64, seed, readout=readout, twirl=twirl) for seed, b in enumerate("yz")
        }
        for zeros in (calibration, None):
            found = PEC.estimate(k, results, "Z1", calibration=zeros)
            exact = Statevector(CIRCUIT).expectation_value(Pauli("IZI")).real
            errors[twirl, zeros is not None] = abs(found.value - exact) / found.stderr
    assert errors[True, True] < 3 < 8 < min(errors[True, False], errors[False, True])
    with pytest.raises(ValueError, match="The calibration: The results have 2 bits"):
        PEC.estimate(k, results, "Z1", calibration=calibration[..., :2])


def test_oversized_input_is_refused_before_it_takes_memory():
    deep, batch = cv4q.PEC(cv4q.ising(2, 500), cv4q.Noise.uniform()), cv4q.Batch(PEC, "Z0 Z1", 400, 8)
    tracemalloc.start()
    try:
        for call, message in [
            (lambda: cv4q.Batch(PEC, "Z0", 10**7, 1024), "too many for one batch"),
            (lambda: cv4q.Batch(PEC, "Z0", calibration=np.int64(2**62)), "too many for one batch"),
            (lambda: cv4q.Batch(PEC, "Z0", 4 * 10**8, 1, checks=0), "sites would need"),
            (lambda: cv4q.Batch(deep, "Z0", 10**7, 1), "The twirls of 10,000,000 instances"),
            (lambda: batch.add([{"00": 10**7}] + [{"00": 8}] * 463), r"results\[0\] has 10,000,000 shots"),
            (lambda: batch.add([{"00": 8}] * 463 + [{"00": 10**6}]), r"results\[463\] has 1,000,000 shots"),
        ]:
            with pytest.raises(ValueError, match=message):
                call()
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()
