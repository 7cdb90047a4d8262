"""One step of an experiment's circuit, with the places where noise acts."""

from matplotlib.figure import Figure
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate as Box

from cv4q.quantum.circuit import Layer
from cv4q.quantum.device_gates import qiskit_operation
from cv4q.quantum.encoding import decode_circuit
from cv4q.study.settings import Drawn

_MOST_LAYERS = 12
_MOST_GATES = 400


def circuit_figure(settings: Drawn) -> Figure:
    circuit = decode_circuit(settings.circuit, 1)
    prepared = len(settings.circuit["prepare"])
    # Most of a device's qubits may be idle.
    shown = circuit.used or [0]
    wires = {qubit: wire for wire, qubit in enumerate(shown)}
    registers = [QuantumRegister(1, f"q{qubit}") for qubit in shown]
    drawn = QuantumCircuit(circuit.qubits) if len(shown) == circuit.qubits else QuantumCircuit(*registers)
    types, layers = iter(circuit.layer_types), 0
    heading = f"{settings.experiment}: " + ("preparation, then one step" if prepared else "one step")
    for index, step in enumerate(circuit.steps):
        layers += isinstance(step, Layer)
        if layers > _MOST_LAYERS or len(drawn.data) > _MOST_GATES:
            heading += " (its beginning)"
            break
        if index == prepared > 0:
            drawn.barrier()
        gates = step.gates if isinstance(step, Layer) else [] if step.unit else [step]
        contents = [(qiskit_operation(gate), [wires[qubit] for qubit in gate.qubits]) for gate in gates]
        if isinstance(step, Layer):
            number = next(types)
            box = Box("noise", len(shown), [], label=f"Λ{number + 1}"), list(wires.values())
            contents.insert(len(contents) if settings.noise[number].get("after") else 0, box)
        for operation, qubits in contents:
            drawn.append(operation, qubits)

    noise = dict.fromkeys((f"Λ{number + 1}" for number in range(len(circuit.types))), ("#DDDDDD", "#000000"))
    figure: Figure = drawn.draw(
        "mpl", style={"name": "bw", "displaycolor": noise}, fold=26, scale=0.65, idle_wires=True
    )
    figure.axes[0].set_title(heading, fontsize=10, fontweight="bold")
    return figure
