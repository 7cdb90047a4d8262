"""The native engine against its fastest peers on one core: clifft, and on random circuits qsim.

Neither fits the project's environment. clifft needs Python 3.12, so clifft_worker.py runs it in a process of
its own. qsim and Cirq are imported from a folder of their own.
"""

import json
import math
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
from qiskit.quantum_info import Clifford

from benchmarks.cases import (
    PAPER_INSTANCES,
    PAPER_MAX_STEPS,
    PAPER_SHOTS,
    paper_pec,
    random_circuit,
    uniform_pec,
    wide_lattice,
)
from benchmarks.measuring import print_missing_peer, print_table
from benchmarks.simulators import (
    Workload,
    error_paulis,
    instance_circuit,
    noise_by_edges,
    time_native,
    time_peer,
)
from cv4q.public import inner
from cv4q.quantum.circuits.layered import Layer
from cv4q.quantum.rotations import euler_rotations
from support import ROOT

CLIFFT_FOLDER = ROOT / ".venv-clifft"
QSIM_FOLDER = ROOT / ".venv-qsim"
_QUARTER_TURNS = {"X": "SQRT_X", "Y": "SQRT_Y", "Z": "S"}


def stim_text(pec, row, letters):
    """Return one instance with its noise, in the dialect of Stim's format that clifft reads."""
    circuit, channels = inner(pec).circuit, inner(pec).channels
    insertions, layer_types, lines = iter(row), iter(circuit.layer_types), []
    for step in circuit.steps:
        if not isinstance(step, Layer):
            lines += _stim_gate(step)
            continue
        channel, noise = channels[next(layer_types)], []
        for pauli, chance in zip(channel.paulis, channel.probabilities.tolist(), strict=True):
            if next(insertions):
                noise += [f"{letter} {qubit}" for qubit, letter in pauli]
            if chance > 0:
                noise.append(f"E({chance}) " + " ".join(f"{letter}{qubit}" for qubit, letter in pauli))
        gates = [line for gate in step.gates for line in _stim_gate(gate)]
        lines += gates + noise if channel.after else noise + gates
    lines += [f"M{letter} {qubit}" for qubit, letter in enumerate(letters) if letter != "I"]
    return "\n".join(lines)


def _stim_gate(gate):
    """Yield the lines of one gate."""
    if gate.decomposition:
        for part in gate.decomposition:
            yield from _stim_gate(part)
    elif len(gate.qubits) == 2:
        parts = Clifford.from_matrix(gate.matrix).to_circuit()
        for part in parts.data:
            qubits = (gate.qubits[parts.find_bit(qubit).index] for qubit in part.qubits)
            yield " ".join([part.name.upper().replace("SDG", "S_DAG"), *map(str, qubits)])
    else:
        for axis, angle in euler_rotations(gate):
            quarters = 2 * angle / math.pi
            if abs(quarters - round(quarters)) < 1e-10:
                for _ in range(round(quarters) % 4):
                    yield f"{_QUARTER_TURNS[axis]} {gate.qubits[0]}"
            else:
                yield f"R_{axis}({quarters / 2}) {gate.qubits[0]}"


def run_clifft(text):
    """Return clifft's fastest setting, its seconds per shot there, and those shots [shot, measured qubit]."""
    command = [CLIFFT_FOLDER / "bin/python", Path(__file__).with_name("clifft_worker.py")]
    setting, seconds, bits = json.loads(subprocess.check_output(command, input=text, text=True))
    return setting, seconds, np.array(bits, dtype=bool)


def check_agreement(theirs, ours):
    """Compare the mean of each qubit and of each neighbouring pair's parity. Both are [shot, qubit]."""
    theirs, ours = (np.hstack([bits, bits[:, 1:] ^ bits[:, :-1]]) for bits in (theirs, ours))
    mean = np.vstack([theirs, ours]).mean(axis=0)
    errors = np.sqrt(mean * (1 - mean) * (1 / len(theirs) + 1 / len(ours)))
    if (np.abs(theirs.mean(axis=0) - ours.mean(axis=0)) > 5 * errors + 1 / len(theirs)).any():
        raise RuntimeError("clifft disagrees with the native engine.")


def clifft_row(name, pec, letters, instances, shots, is_installed):
    """Time one case. The native time includes scheduling, while clifft's has no compiling."""
    native_seconds = time_native(Workload([(pec, letters)], instances, shots))
    cells = {"case": name, "instances × shots": f"{instances} × {shots}", "native s": f"{native_seconds:.3g}"}
    k = pec.qpd.sample(instances, seed=1)
    text = stim_text(pec, k[0], letters)  # clifft's time for one instance stands for all
    if not is_installed:
        return cells
    setting, seconds_per_shot, theirs = run_clifft(text)
    (ours,) = pec.simulate(k[:1], letters, len(theirs), seed=3)
    if ours.ndim == 1:
        ours = (ours[:, None] >> np.arange(len(letters)) & 1).astype(bool)
    check_agreement(theirs, ours[:, np.array(list(letters)) != "I"])
    seconds = seconds_per_shot * instances * shots
    return cells | {
        "clifft s": f"{seconds:.3g}",
        "× clifft": f"{seconds / native_seconds:.3g}",
        "clifft's fastest": setting,
    }


def clifft_cases():
    """Yield each case's name, PEC, basis, instances and shots."""
    for qubits, steps in PAPER_MAX_STEPS.items():
        for letter in "YZ":
            name = f"Ising, {qubits} qubits, {steps} steps, {letter}"
            yield name, paper_pec(qubits, steps), letter * qubits, PAPER_INSTANCES, PAPER_SHOTS
    lattice = wide_lattice()
    for steps in (2, 3, 4):
        yield f"kicked Ising, {steps} steps", lattice.pec(steps), lattice.z_basis, 1000, 64
    for qubits, instances, shots in ((10, 20, PAPER_SHOTS), (14, 4, 256), (18, 2, 64)):
        yield f"random, {qubits} qubits", uniform_pec(random_circuit(qubits)), "Z" * qubits, instances, shots


def qsim_trajectories(pec, row, basis, shots):
    """Return each shot's circuit with its errors as gates, which qsim fuses with the others at no cost."""
    import cirq
    import qsimcirq

    source = instance_circuit(pec, row, basis, noise_by_edges(pec))
    line, rng = cirq.LineQubit.range(source.num_qubits), np.random.default_rng(1)
    gates_by_shot = [[] for _ in range(shots)]
    for instruction in source.data:
        if instruction.name not in ("barrier", "measure"):
            qubits = [line[source.find_bit(qubit).index] for qubit in instruction.qubits]
            choices, chances = _cirq_choices(instruction, qubits)
            for gates, drawn in zip(gates_by_shot, rng.choice(len(choices), shots, p=chances), strict=True):
                gates += choices[drawn]
    circuits = (qsimcirq.QSimCircuit(cirq.Circuit(cirq.I.on_each(line), gates)) for gates in gates_by_shot)
    return [circuit.translate_cirq_to_qsim(line[::-1])[0] for circuit in circuits]


def _cirq_choices(instruction, qubits):
    """Return the lists of Cirq's gates that an instruction may stand for in a shot, and their chances."""
    import cirq

    if instruction.name == "quantum_channel":
        labels, chances = error_paulis(instruction)
        choices = []
        for label in labels:
            factors = zip(label, qubits[::-1], strict=False)
            choices.append([getattr(cirq, letter)(qubit) for letter, qubit in factors if letter != "I"])
        return choices, chances
    if instruction.name in ("cx", "cz"):
        return [[getattr(cirq, instruction.name.upper())(*qubits)]], [1]
    return [[cirq.MatrixGate(instruction.operation.to_matrix())(*qubits[::-1])]], [1]


def qsim_settings(pec, row, basis, shots):
    """Return qsim's settings. Only its compiled code is timed, and neither Cirq nor the drawing of errors."""
    import qsimcirq

    circuits = qsim_trajectories(pec, row, basis, shots)

    def run(fused):
        options = qsimcirq.QSimOptions(max_fused_gate_size=fused, denormals_are_zeros=True).as_dict()
        sample = qsimcirq.qsim.qsim_sample_final
        return np.ravel(
            [sample({**options, "c": circuit, "s": seed}, 1) for seed, circuit in enumerate(circuits)]
        )

    return {f"fusing {fused} qubits": partial(run, fused) for fused in (2, 3, 4, 5)}


def qsim_row(qubits, shots, is_installed):
    workload = Workload([(uniform_pec(random_circuit(qubits)), "z")], 1, shots)
    native_seconds = time_native(workload)
    cells = {"qubits": qubits, "shots": shots, "native s": f"{native_seconds:.3g}"}
    if not is_installed:
        return cells
    seconds, setting = time_peer(qsim_settings, workload, repeats=3)
    return cells | {
        "qsim s": f"{seconds:.3g}",
        "× qsim": f"{seconds / native_seconds:.1f}",
        "qsim's fastest": setting,
    }


def main(tiny):
    cases = [("Ising, 4 qubits, 1 step, Y", paper_pec(4, 1), "YYYY", 2, 64)] if tiny else clifft_cases()
    has_clifft = (CLIFFT_FOLDER / "installed").exists()
    if not has_clifft:
        print_missing_peer("clifft")
    print_table(clifft_row(*case, has_clifft) for case in cases)

    sizes = [(4, 32)] if tiny else [(14, 256), (16, 128), (18, 64), (20, 32), (22, 16)]
    has_qsim = (QSIM_FOLDER / "qsimcirq").exists()
    if has_qsim:
        sys.path.append(str(QSIM_FOLDER))
    else:
        print_missing_peer("qsim")
    print_table(qsim_row(qubits, shots, has_qsim) for qubits, shots in sizes)
