"""The native engine against the general simulators Aer and Qulacs, and against the peak of one core."""

import ctypes
from importlib.util import find_spec
from typing import NamedTuple

import numba
import numpy as np
from qiskit_aer import AerSimulator

import cv4q
from benchmarks.cases import PAPER_INSTANCES, PAPER_SHOTS, paper_simulations, random_circuit, uniform_pec
from benchmarks.internals import circuit_width, count_distinct_trajectories, native_engine
from benchmarks.measuring import print_missing_peer, print_table, timed
from benchmarks.simulators import (
    Workload,
    error_paulis,
    instance_circuit,
    noise_by_edges,
    time_native,
    time_peer,
)
from cv4q.public import inner
from cv4q.quantum.engines.aer import lindblad_error, local_channels
from cv4q.quantum.engines.native.lanes import LANES, fetch, fma, spread, store
from cv4q.quantum.engines.native.steps import KIND, WIDTH, StepKind
from cv4q.quantum.noise.model import Channel

_QULACS_GATES = {"cx": "CNOT", "cz": "CZ", "x": "X", "y": "Y", "z": "Z", "h": "H", "sdg": "Sdag"}
_QULACS_ROTATIONS = {"rx": "RotX", "rz": "RotZ"}


def aer_settings(pec, row, basis, shots):
    """Return Aer's settings. Shot branching is not one: it samples a PauliLindbladError wrongly."""

    def setting(noise, **options):
        circuit = instance_circuit(pec, row, basis, noise)
        backend = AerSimulator(max_parallel_threads=1, **options)

        def run():
            counts = backend.run(circuit, shots=shots, seed_simulator=1).result().data()["counts"]
            return np.repeat([int(key, 16) for key in counts], list(counts.values()))

        return run

    qubits, settings = circuit_width(pec), {}
    whole_layers = [lindblad_error(channel, qubits) for channel in inner(pec).channels]
    fusions = (False, True) if qubits >= 14 else (False,)
    for precision in ("single", "double"):
        for fusion in fusions:
            settings[f"statevector, {precision}, fusion {fusion}"] = setting(
                whole_layers, method="statevector", precision=precision, fusion_enable=fusion
            )
    if qubits <= 10:
        settings["density matrix"] = setting(noise_by_edges(pec), method="density_matrix")
    return settings


def qulacs_settings(pec, row, basis, shots):
    import qulacs

    def setting(noise):
        source = instance_circuit(pec, row, basis, noise)
        circuit = qulacs.QuantumCircuit(source.num_qubits)
        for instruction in source.data:
            if instruction.name not in ("barrier", "measure"):
                qubits = [source.find_bit(qubit).index for qubit in instruction.qubits]
                circuit.add_gate(_qulacs_gate(instruction, qubits))
        simulator = qulacs.NoiseSimulator(circuit, qulacs.QuantumState(source.num_qubits))
        return lambda: np.array(simulator.execute(shots))

    by_generators = [_errors_by_generators(channel) for channel in inner(pec).channels]
    return {"a gate per edge": setting(noise_by_edges(pec)), "a gate per generator": setting(by_generators)}


def _errors_by_generators(channel):
    errors = []
    for pauli, rate in zip(channel.paulis, channel.rates, strict=True):
        errors += local_channels(Channel((pauli,), (rate,)))
    return errors


def _qulacs_gate(instruction, qubits):
    from qulacs import gate

    if instruction.name == "quantum_channel":
        labels, chances = error_paulis(instruction)
        order = np.argsort(chances)[::-1]
        paulis = [_qulacs_pauli(labels[number], qubits) for number in order]
        return gate.Probabilistic([chances[number] for number in order], paulis)
    if instruction.name in _QULACS_ROTATIONS:
        return getattr(gate, _QULACS_ROTATIONS[instruction.name])(*qubits, instruction.params[0])
    if instruction.name in _QULACS_GATES:
        return getattr(gate, _QULACS_GATES[instruction.name])(*qubits)
    return gate.DenseMatrix(qubits, instruction.operation.to_matrix())


def _qulacs_pauli(label, qubits):
    from qulacs import gate

    factors = zip(qubits, label[::-1], strict=True)
    codes = {qubit: "IXYZ".index(letter) for qubit, letter in factors if letter != "I"}
    return gate.Pauli(list(codes), list(codes.values())) if codes else gate.Identity(qubits[0])


def peak_multiply_adds(iterations):
    """Return one core's single-precision multiply-adds per second, measured on 12 independent chains."""

    @numba.cfunc(numba.void(numba.types.CPointer(numba.float32), numba.int64))
    def multiply_add(pointer, count):
        t = fetch(pointer, 0)
        a, b, c, d, e, f = spread(1), spread(2), spread(3), spread(4), spread(5), spread(6)
        g, h, i, j, k, m = spread(7), spread(8), spread(9), spread(10), spread(11), spread(12)
        for _ in range(count):
            a, b, c = fma(t, t, a), fma(t, t, b), fma(t, t, c)
            d, e, f = fma(t, t, d), fma(t, t, e), fma(t, t, f)
            g, h, i = fma(t, t, g), fma(t, t, h), fma(t, t, i)
            j, k, m = fma(t, t, j), fma(t, t, k), fma(t, t, m)
        store(pointer, 1, a + b + c + d + e + f + g + h + i + j + k + m)

    numbers = (ctypes.c_float * (2 * LANES))(1.0)
    seconds, _ = timed(lambda: multiply_add.ctypes(numbers, iterations), repeats=5)
    return 12 * LANES * iterations / seconds


def count_multiply_adds(workload):
    """Return the multiply-adds that the native engine needs for the rotations alone."""
    total = 0
    for pec, basis in workload.simulations:
        engine = native_engine(pec, basis)
        schedule, _ = engine.choose(workload.instances, workload.shots)
        if schedule is engine._early:  # it measures early, and so simulates every shot on its own
            trajectories = workload.instances * workload.shots
        else:
            k = pec.qpd.sample(workload.instances, seed=1)
            trajectories = count_distinct_trajectories(engine, k, workload.shots)
        is_rotation = schedule.steps[:, KIND] <= StepKind.DIAGONAL
        floats_in_state = 2.0 ** (schedule.steps[is_rotation, WIDTH] + 1)
        rotations = (schedule.tangents[is_rotation] != 0).sum(axis=1)
        total += trajectories * float(floats_in_state @ rotations)
    return total


def full_workloads():
    def ising(qubits, instances, shots):
        return Workload([(uniform_pec(cv4q.ising(qubits, 7, J=-0.5236)), "y")], instances, shots)

    def random(qubits, instances, shots):
        return Workload([(uniform_pec(random_circuit(qubits)), "z")], instances, shots)

    return {
        "study, 4 qubits": Workload(paper_simulations(4), PAPER_INSTANCES, PAPER_SHOTS),
        "study, 10 qubits": Workload(paper_simulations(10), PAPER_INSTANCES, PAPER_SHOTS),
        "random, 10 qubits, 10 layers": random(10, 20, PAPER_SHOTS),
        "Ising, 14 qubits, 7 steps": ising(14, 20, 256),
        "random, 14 qubits, 10 layers": random(14, 4, 256),
        "Ising, 18 qubits, 7 steps": ising(18, 20, 64),
        "random, 18 qubits, 10 layers": random(18, 2, 64),
    }


class Timing(NamedTuple):
    native_seconds: float
    multiply_adds: float
    peer_seconds: np.ndarray  # [peer]


def row(name, timing, peers, peak):
    cells = {"case": name, "native s": f"{timing.native_seconds:.3g}"}
    for peer, seconds in zip(peers, timing.peer_seconds, strict=True):
        cells[f"{peer} s"] = f"{seconds:.4g}"
        cells[f"× {peer}"] = f"{seconds / timing.native_seconds:.1f}"
    return cells | {"of peak": f"{timing.multiply_adds / timing.native_seconds / peak:.0%}"}


def main(tiny):
    if tiny:
        workloads = {"study, 2 qubits": Workload([(uniform_pec(cv4q.ising(2, 1)), "z")], 2, 256)}
    else:
        workloads = full_workloads()
    peers = {"Qulacs": qulacs_settings, "Aer": aer_settings}
    if not find_spec("qulacs"):
        print_missing_peer("Qulacs")
        del peers["Qulacs"]
    peak = peak_multiply_adds(10**4 if tiny else 2 * 10**7)

    timings, setting_rows = {}, []
    for name, workload in workloads.items():
        peer_seconds = []
        setting_row = {"case": name, "instances × shots": f"{workload.instances} × {workload.shots}"}
        for peer, settings in peers.items():
            repeats = 2 if len(workload.simulations) > 1 else 1
            seconds, setting_row[f"{peer}'s fastest"] = time_peer(settings, workload, repeats)
            peer_seconds.append(seconds)
        timings[name] = Timing(time_native(workload), count_multiply_adds(workload), np.array(peer_seconds))
        setting_rows.append(setting_row)

    of_study = [timing for name, timing in timings.items() if name.startswith("study")]
    whole_study = Timing(*(sum(field) for field in zip(*of_study, strict=True)))
    timings = {"whole study": whole_study} | timings
    print_table(row(name, timing, peers, peak) for name, timing in timings.items())
    print(f"Peak: {peak / 1e9:.1f} G multiply-adds per second\n")
    print_table(setting_rows)
