"""qsim on one instance. Cirq's pins clash with the project's, so it is kept in a folder of its own."""

import subprocess
import sys
from functools import cache, partial

import numpy as np
from cases import ROOT
from peers import instance_circuit, pauli_label

from cv4q.public import inner
from cv4q.quantum.engines.aer import local_channels

FOLDER = ROOT / ".venv-qsim"


@cache
def _modules():
    if not (FOLDER / "qsimcirq").exists():
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", FOLDER]
        subprocess.run([*install, "-r", ROOT / "envs/qsim.txt"], check=True)
    sys.path.append(str(FOLDER))
    import cirq
    import qsimcirq

    return cirq, qsimcirq


def _trajectories(pec, row, basis, shots):
    """Each shot's circuit with its errors as gates, which qsim fuses with the others at no cost."""
    cirq, qsimcirq = _modules()
    source = instance_circuit(pec, row, basis, [local_channels(c) for c in inner(pec).channels])
    line, rng = cirq.LineQubit.range(source.num_qubits), np.random.default_rng(1)
    steps = []  # each is the choices of gates, and their chances
    for instruction in source.data:
        qubits = [line[source.find_bit(qubit).index] for qubit in instruction.qubits][::-1]
        if instruction.name == "quantum_channel":
            error = instruction.operation._quantum_error
            labels = [pauli_label(term) for term in error.circuits]
            choices = [
                [getattr(cirq, a)(q) for a, q in zip(label, qubits, strict=False) if a != "I"]
                for label in labels
            ]
            steps.append((choices, error.probabilities))
        elif instruction.name in ("cx", "cz"):
            steps.append(([[getattr(cirq, instruction.name.upper())(*qubits[::-1])]], [1]))
        elif instruction.name not in ("barrier", "measure"):
            steps.append(([[cirq.MatrixGate(instruction.operation.to_matrix())(*qubits)]], [1]))
    drawn = [rng.choice(len(choices), shots, p=chances) for choices, chances in steps]
    return [
        qsimcirq.QSimCircuit(
            cirq.Circuit(
                cirq.I.on_each(line), (step[0][picks[shot]] for step, picks in zip(steps, drawn, strict=True))
            )
        ).translate_cirq_to_qsim(line[::-1])[0]
        for shot in range(shots)
    ]


def qsim_settings(pec, row, basis, shots):
    """Only qsim's compiled core is timed: neither Cirq nor the drawing of errors."""
    qsimcirq, circuits = _modules()[1], _trajectories(pec, row, basis, shots)

    def run(fused):
        options = qsimcirq.QSimOptions(max_fused_gate_size=fused, denormals_are_zeros=True).as_dict()
        sample = qsimcirq.qsim.qsim_sample_final
        return np.ravel(
            [sample({**options, "c": circuit, "s": seed}, 1) for seed, circuit in enumerate(circuits)]
        )

    return {f"fusing {fused} qubits": partial(run, fused) for fused in (2, 3, 4, 5)}
