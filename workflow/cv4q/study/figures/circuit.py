"""One step of an experiment's circuit, with the places where noise acts."""

from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from qiskit.circuit import Gate as Box

from cv4q.quantum.circuit import Layer
from cv4q.quantum.encoding import decode_circuit
from cv4q.quantum.instances import qiskit_operation
from cv4q.study.settings import Drawn

_MOST_LAYERS = 12
_MOST_GATES = 400


def circuit_figure(settings: Drawn) -> Figure:
    circuit = decode_circuit(settings.circuit, 1)
    prepared = len(settings.circuit["prepare"])
    drawn, types, layers = QuantumCircuit(circuit.qubits), iter(circuit.layer_types), 0
    heading = f"{settings.experiment}: " + ("preparation, then one step" if prepared else "one step")
    for index, step in enumerate(circuit.steps):
        layers += isinstance(step, Layer)
        if layers > _MOST_LAYERS or len(drawn.data) > _MOST_GATES:
            heading += " (its beginning)"
            break
        if index == prepared > 0:
            drawn.barrier()
        if isinstance(step, Layer):
            drawn.append(Box("noise", circuit.qubits, [], label=f"Λ{next(types) + 1}"), drawn.qubits)
        for gate in step.gates if isinstance(step, Layer) else [step]:
            drawn.append(qiskit_operation(gate), gate.qubits)

    noise = dict.fromkeys((f"Λ{number + 1}" for number in range(len(circuit.types))), ("#DDDDDD", "#000000"))
    figure: Figure = drawn.draw(
        "mpl", style={"name": "bw", "displaycolor": noise}, fold=26, scale=0.65, idle_wires=True
    )
    figure.axes[0].set_title(heading, fontsize=10, fontweight="bold")
    return figure
