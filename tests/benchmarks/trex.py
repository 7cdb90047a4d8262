"""A batch against qiskit-mitigation's PEC with TREX: the paper's mean Z on 10 qubits after four steps.

Each replicate's shots come from the native engine, and both sides get the same ones. Then each real route
runs once in IBM's local mode; its value and error bar should agree with the replicates'.
"""

import numpy as np
import pandas as pd
from cases import CHAINS, ROOT, paper_pec
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, PauliLindbladError, ReadoutError
from qiskit_ibm_runtime import Executor, SamplerV2
from qiskit_mitigation import PEC, TREX
from samplomatic import InjectNoise
from samplomatic.quantum_program import QuantumProgramItemResult
from samplomatic.utils import get_annotation
from tabulate import tabulate

import cv4q
from cv4q.adapters import executor
from cv4q.public import inner
from cv4q.quantum.shots.bits import unpack
from support.batch_cases import measure

QUBITS, STEPS, READOUT = 10, 4, 0.02
INSTANCES, CALIBRATION, SHOTS, REPLICATES = 1000, 125, 64, 1000
METHODS = ("lightcone", "surrogate")
CIRCUIT = cv4q.ising(QUBITS, STEPS, J=CHAINS[QUBITS][0])
MEAN_Z = SparsePauliOp.from_sparse_list([("Z", [q], 1 / QUBITS) for q in range(QUBITS)], QUBITS)
TABLE = pd.read_csv(ROOT / f"resources/noise/ibm_hanoi_{QUBITS}q.csv")
LABELS = [label[::-1] for label in TABLE.pauli]


def rates(circuit, gate):
    """Of the layer that has this CNOT."""
    return TABLE[f"layer_{1 + circuit.find_bit(gate.qubits[0]).index % 2}"].to_numpy()


def ibm_task():
    task, trex, maps = PEC(), TREX(), {}
    boxing = {"twirling_strategy": "all", "inject_noise_site": "before"}
    for box in task.find_unique_layers(CIRCUIT, boxing):
        if injection := get_annotation(box.operation, InjectNoise):
            layer_rates = rates(CIRCUIT, next(gate for gate in box.operation.body.data if gate.name == "cx"))
            maps[injection.ref] = PauliLindbladMap.from_list(list(zip(LABELS, layer_rates, strict=True)))
    options = {"noise_maps": maps, "noise_gain": 0, "scale_randomizations_by_gamma": False}
    program = task.prepare(CIRCUIT, [MEAN_Z], None, boxing, SHOTS, INSTANCES, trex=trex, **options)
    return task, trex.prepare(CALIBRATION, program)


def replicates(pec, task):
    rng, found = np.random.default_rng(1), {name: [] for name in ("qiskit-mitigation", *METHODS)}
    for _ in range(REPLICATES):
        batch = cv4q.Batch(pec, MEAN_Z, INSTANCES, SHOTS, rng, calibration=CALIBRATION, checks=0)
        batch.add(bits := measure(pec, batch, (READOUT, READOUT), rng))
        for method in METHODS:
            estimate = batch.estimate(method=method)
            found[method].append((estimate.value, estimate.stderr))
        flips, zeros = (unpack(item.flips, QUBITS)[:, None] for item in inner(batch).jobs[0])
        signs = batch.k.reshape(INSTANCES, len(pec.layers), -1).sum(axis=2) % 2 == 1
        arrays = {"_meas": bits[0], "measurement_flips._meas": flips, "pauli_signs": signs}
        result = QuantumProgramItemResult({name: array[:, None] for name, array in arrays.items()})
        found["qiskit-mitigation"].append((task.postprocess(result, bits[1] ^ zeros).data.evs.item(), np.nan))
    return {name: np.transpose(pairs) for name, pairs in found.items()}


def with_noise(circuit):
    """The paper's noise acts just before each layer, where no option of the local mode puts it."""
    noisy, is_due = circuit.copy_empty_like(), True
    for gate in circuit.data:
        if gate.name == "cx" and is_due:
            noisy.append(PauliLindbladError(LABELS, rates(circuit, gate)), noisy.qubits)
        is_due = gate.name == "barrier" or (is_due and gate.name != "cx")
        noisy.append(gate)
    return noisy


def run(primitive, work, seed):
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[1 - READOUT, READOUT], [READOUT, 1 - READOUT]]))
    runner = primitive(AerSimulator(method="statevector", noise_model=model))
    runner.options.simulator.seed_simulator = seed
    if primitive is SamplerV2:
        return runner.run([(with_noise(circuit), *rest) for circuit, *rest in work]).result()
    for item in work.items:
        item.circuit = with_noise(item.circuit)
    return runner.run(work).result()


def real_routes(pec, task, program):
    result, zeros = run(Executor, program, 10**8)
    value = task.postprocess(result, zeros["_meas"] ^ zeros["measurement_flips._meas"]).data.evs.item()
    # IBM's own error bar takes the shots as independent, so this is the one over randomizations.
    error = executor.estimate(result, program.items[0], MEAN_Z, method="basic", calibration=zeros).stderr
    yield "qiskit-mitigation", "Executor", f"{value:.4f} ± {error:.4f}"
    for seed, primitive in enumerate((Executor, SamplerV2), 2):
        batch = cv4q.Batch(pec, MEAN_Z, INSTANCES, SHOTS, seed, calibration=CALIBRATION, checks=0)
        work = batch.executor_program() if primitive is Executor else batch.sampler_pubs()
        batch.add(run(primitive, work, seed * 10**8))
        for method in METHODS:
            estimate = batch.estimate(method=method)
            yield method, primitive.__name__, f"{estimate.value:.4f} ± {estimate.stderr:.4f}"


def main():
    pec, (task, program) = paper_pec(QUBITS, STEPS), ibm_task()
    exact = Statevector(CIRCUIT).expectation_value(MEAN_Z).real
    assert np.isclose(task.gamma, pec.qpd.gamma)
    print(f"Exact value {exact:.4f}, γ = {task.gamma:.1f}, {(INSTANCES + CALIBRATION) * SHOTS:,} shots.\n")
    found, rows = replicates(pec, task), []
    theirs = (found["qiskit-mitigation"][0] - exact) ** 2
    for name, (values, bars) in found.items():
        squares = (values - exact) ** 2
        gain = theirs.mean() / squares.mean()
        spread = np.std(theirs / theirs.mean() - squares / squares.mean()) / REPLICATES**0.5
        row = {"method": name, "mean": f"{values.mean():.4f}", "true error": f"{squares.mean() ** 0.5:.4f}"}
        if name in METHODS:
            row["error bar"] = f"{np.mean(bars**2) ** 0.5:.4f}"
            row["coverage"] = f"{np.mean(squares < (1.96 * bars) ** 2):.3f}"
            row["times less variance"] = f"{gain:.1f} ± {gain * spread:.1f}"
        rows.append(row)
    print(tabulate(rows, "keys", "github", disable_numparse=True), end="\n\n", flush=True)
    print(tabulate(real_routes(pec, task, program), ["method", "route", "one run"], "github"))
