"""A batch against qiskit-mitigation's PEC with TREX, on the paper's mean Z of 10 qubits after four steps.

Each replicate's shots come from the native engine, and both sides get the same ones. Then each side's real
route runs once in IBM's local mode, where its value and error bar should agree with the replicates'.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, PauliLindbladError, ReadoutError
from qiskit_ibm_runtime import Executor, SamplerV2
from qiskit_mitigation import PEC, TREX
from samplomatic import InjectNoise
from samplomatic.quantum_program import QuantumProgramItemResult
from samplomatic.utils import get_annotation

import cv4q
from benchmarks.cases import paper_circuit, paper_pec, paper_rates
from benchmarks.measuring import coverage, errors_and_bars, print_table, rms
from cv4q.adapters import executor
from cv4q.public import inner
from cv4q.quantum.shots.bits import unpack
from support.batch_cases import measure

READOUT = 0.02
METHODS = ("lightcone", "surrogate")


@dataclass(frozen=True)
class Experiment:
    qubits: int
    steps: int
    instances: int
    calibration: int  # circuits
    shots: int

    @cached_property
    def circuit(self):
        return paper_circuit(self.qubits, self.steps)

    @cached_property
    def pec(self):
        return paper_pec(self.qubits, self.steps)

    @cached_property
    def mean_z(self):
        terms = [("Z", [qubit], 1 / self.qubits) for qubit in range(self.qubits)]
        return SparsePauliOp.from_sparse_list(terms, self.qubits)

    def batch(self, seed):
        sizes = {"instances": self.instances, "shots": self.shots, "calibration": self.calibration}
        return cv4q.Batch(self.pec, self.mean_z, **sizes, seed=seed, checks=0)


def layer_noise(circuit, cnot):
    """Return {Pauli in Qiskit's order: rate} for the layer that has this CNOT."""
    rates = paper_rates(circuit.num_qubits)[circuit.find_bit(cnot.qubits[0]).index % 2]
    return {label[::-1]: rate for label, rate in rates.items()}


def prepare_ibm_task(experiment):
    """Return qiskit-mitigation's task, and its program for the Executor."""
    task, trex, maps = PEC(), TREX(), {}
    circuit, boxing = experiment.circuit, {"twirling_strategy": "all", "inject_noise_site": "before"}
    for box in task.find_unique_layers(circuit, boxing):
        if injection := get_annotation(box.operation, InjectNoise):
            cnot = next(gate for gate in box.operation.body.data if gate.name == "cx")
            maps[injection.ref] = PauliLindbladMap.from_list(list(layer_noise(circuit, cnot).items()))
    options = {"noise_maps": maps, "noise_gain": 0, "scale_randomizations_by_gamma": False, "trex": trex}
    sizes = experiment.shots, experiment.instances
    program = task.prepare(circuit, [experiment.mean_z], None, boxing, *sizes, **options)
    return task, trex.prepare(experiment.calibration, program)


def ibm_value(experiment, task, batch, instance_bits, calibration_bits):
    """Return qiskit-mitigation's value from the bits [circuit, shot, qubit] that a batch's circuits read."""
    instance_flips, calibration_flips = (
        unpack(item.flips, experiment.qubits)[:, None] for item in inner(batch).jobs[0]
    )
    insertions = batch.k.reshape(experiment.instances, len(experiment.pec.layers), -1).sum(axis=2)
    arrays = {
        "_meas": instance_bits,
        "measurement_flips._meas": instance_flips,
        "pauli_signs": insertions % 2 == 1,
    }
    result = QuantumProgramItemResult({name: array[:, None] for name, array in arrays.items()})
    return task.postprocess(result, calibration_bits ^ calibration_flips).data.evs.item()


def replicate_rows(experiment, task, exact, replicates):
    rng, ibm_values, estimates = np.random.default_rng(1), [], {method: [] for method in METHODS}
    for _ in range(replicates):
        batch = experiment.batch(rng)
        bits = measure(experiment.pec, batch, (READOUT, READOUT), rng)
        batch.add(bits)
        for method in METHODS:
            estimates[method].append(batch.estimate(method=method))
        ibm_values.append(ibm_value(experiment, task, batch, *bits))

    theirs = (np.array(ibm_values) - exact) ** 2
    yield {
        "method": "qiskit-mitigation",
        "mean": f"{np.mean(ibm_values):.4f}",
        "true error": f"{theirs.mean() ** 0.5:.4f}",
    }
    for method in METHODS:
        errors, bars = errors_and_bars(estimates[method], exact)
        ours = errors**2
        gain = theirs.mean() / ours.mean()
        relative_error = np.std(theirs / theirs.mean() - ours / ours.mean()) / replicates**0.5
        yield {
            "method": method,
            "mean": f"{exact + errors.mean():.4f}",
            "true error": f"{rms(errors):.4f}",
            "error bar": f"{rms(bars):.4f}",
            "coverage": f"{coverage(errors, bars):.3f}",
            "times less variance": f"{gain:.1f} ± {gain * relative_error:.1f}",
        }


def with_noise(circuit):
    """Add the paper's noise just before each layer, where no option of the local mode puts it."""
    noisy, layer_has_noise = circuit.copy_empty_like(), False
    for gate in circuit.data:
        if gate.name == "barrier":
            layer_has_noise = False
        elif gate.name == "cx" and not layer_has_noise:
            rates = layer_noise(circuit, gate)
            noisy.append(PauliLindbladError(list(rates), list(rates.values())), noisy.qubits)
            layer_has_noise = True
        noisy.append(gate)
    return noisy


def local_primitive(primitive_type, seed):
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[1 - READOUT, READOUT], [READOUT, 1 - READOUT]]))
    primitive = primitive_type(AerSimulator(method="statevector", noise_model=model))
    primitive.options.simulator.seed_simulator = seed
    return primitive


def run_on_executor(program, seed):
    for item in program.items:
        item.circuit = with_noise(item.circuit)
    return local_primitive(Executor, seed).run(program).result()


def run_on_sampler(pubs, seed):
    noisy_pubs = [(with_noise(circuit), *rest) for circuit, *rest in pubs]
    return local_primitive(SamplerV2, seed).run(noisy_pubs).result()


def real_route_rows(experiment, task, program):
    def row(method, route, value, error):
        return {"method": method, "route": route, "one run": f"{value:.4f} ± {error:.4f}"}

    result, calibration = run_on_executor(program, 10**8)
    calibration_bits = calibration["_meas"] ^ calibration["measurement_flips._meas"]
    value = task.postprocess(result, calibration_bits).data.evs.item()
    # IBM's own error bar takes the shots as independent, so this is the one over randomizations.
    basic = executor.estimate(
        result, program.items[0], experiment.mean_z, method="basic", calibration=calibration
    )
    yield row("qiskit-mitigation", "Executor", value, basic.stderr)

    batches = {"Executor": experiment.batch(seed=2), "SamplerV2": experiment.batch(seed=3)}
    batches["Executor"].add(run_on_executor(batches["Executor"].executor_program(), 2 * 10**8))
    batches["SamplerV2"].add(run_on_sampler(batches["SamplerV2"].sampler_pubs(), 3 * 10**8))
    for route, batch in batches.items():
        for method in METHODS:
            estimate = batch.estimate(method=method)
            yield row(method, route, estimate.value, estimate.stderr)


def main(tiny):
    if tiny:
        experiment, replicates = Experiment(qubits=4, steps=1, instances=8, calibration=4, shots=8), 2
    else:
        experiment = Experiment(qubits=10, steps=4, instances=1000, calibration=125, shots=64)
        replicates = 1000
    task, program = prepare_ibm_task(experiment)
    assert np.isclose(task.gamma, experiment.pec.qpd.gamma)
    exact = Statevector(experiment.circuit).expectation_value(experiment.mean_z).real
    total_shots = (experiment.instances + experiment.calibration) * experiment.shots
    print(f"Exact value {exact:.4f}, γ = {task.gamma:.1f}, {total_shots:,} shots.\n")
    print_table(replicate_rows(experiment, task, exact, replicates))
    print_table(real_route_rows(experiment, task, program))
