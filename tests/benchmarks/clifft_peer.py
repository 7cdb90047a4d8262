"""clifft on one instance. It needs Python 3.12, so it runs in a process and an environment of its own."""

import json
import math
import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
from cases import ROOT
from qiskit.quantum_info import Clifford

from cv4q.public import inner
from cv4q.quantum.circuits.layered import Layer
from cv4q.quantum.rotations import euler_rotations

FOLDER = ROOT / ".venv-clifft"
_QUARTER_TURNS = {"X": "SQRT_X", "Y": "SQRT_Y", "Z": "S"}


@cache
def _python():
    if not (FOLDER / "installed").exists():
        if not (python := os.environ.get("CV4Q_CLIFFT_PYTHON") or shutil.which("python3.12")):
            raise RuntimeError("clifft needs Python 3.12. Give its path as CV4Q_CLIFFT_PYTHON.")
        subprocess.run([python, "-m", "venv", FOLDER], check=True)
        subprocess.run([FOLDER / "bin/pip", "install", "--quiet", "-r", ROOT / "envs/clifft.txt"], check=True)
        (FOLDER / "installed").touch()
    return FOLDER / "bin/python"


def _gate_lines(gate):
    if gate.pieces:
        for piece in gate.pieces:
            yield from _gate_lines(piece)
    elif len(gate.qubits) == 2:
        parts = Clifford.from_matrix(gate.matrix).to_circuit()
        for part in parts.data:
            qubits = (gate.qubits[parts.find_bit(qubit).index] for qubit in part.qubits)
            yield " ".join([part.name.upper().replace("SDG", "S_DAG"), *map(str, qubits)])
    else:
        for axis, angle in euler_rotations(gate):
            quarters = 2 * angle / math.pi
            if abs(quarters - round(quarters)) < 1e-10:
                yield from [f"{_QUARTER_TURNS[axis]} {gate.qubits[0]}"] * (round(quarters) % 4)
            else:
                yield f"R_{axis}({quarters / 2}) {gate.qubits[0]}"


def stim_text(pec, row, letters):
    """The instance with its noise, in the format that clifft reads."""
    noisy_circuit, drawn, lines = inner(pec), iter(row), []
    types = iter(noisy_circuit.circuit.layer_types)
    for step in noisy_circuit.circuit.steps:
        if not isinstance(step, Layer):
            lines += _gate_lines(step)
            continue
        channel, noise = noisy_circuit.channels[next(types)], []
        for pauli, chance in zip(channel.paulis, channel.probabilities.tolist(), strict=True):
            noise += [f"{letter} {qubit}" for qubit, letter in pauli] * int(next(drawn))
            noise += [f"E({chance}) " + " ".join(f"{letter}{qubit}" for qubit, letter in pauli)] * (
                chance > 0
            )
        gates = [line for gate in step.gates for line in _gate_lines(gate)]
        lines += gates + noise if channel.after else noise + gates
    return "\n".join(lines + [f"M{letter} {qubit}" for qubit, letter in enumerate(letters) if letter != "I"])


def clifft_at_its_best(pec, row, letters):
    """Its fastest setting, the seconds per shot there, and those shots [shot, measured qubit]."""
    worker = [_python(), Path(__file__).with_name("clifft_worker.py")]
    answer = subprocess.run(
        worker, input=stim_text(pec, row, letters), stdout=subprocess.PIPE, text=True, check=True
    )
    setting, seconds, bits = json.loads(answer.stdout)
    return setting, seconds, np.array(bits, dtype=bool)
