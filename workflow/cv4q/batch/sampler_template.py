"""The circuit of a sampler's PUB. Its dressings are parameters, so it depends on no angle, basis or twirl.

So the latest ones are kept, and serve a whole sweep or optimisation.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from cv4q.batch.dressings import DressingForm
from cv4q.batch.stages import Dressing, Stage, operation
from cv4q.batch.templates import Templates
from cv4q.quantum.circuits.layered import Gate


@dataclass(frozen=True)
class _Outline:
    key: Hashable  # all that the template depends on
    empty: QuantumCircuit = field(compare=False)
    stages: Sequence[Stage] = field(compare=False)
    form: DressingForm = field(compare=False)
    measured: Sequence[int] = field(compare=False)


def sampler_template(templates: Templates, stages: Sequence[Stage]) -> QuantumCircuit:
    """A new circuit, with the layout of the batch's. Its parameters are in the order of the dressings."""
    form, measured = templates.dressing_form, templates.batch_data.measured
    steps = tuple(
        (*map(_named, stage.waits), tuple(stage.dressings), *map(_named, (*stage.pairs, *stage.delays)))
        for stage in stages
    )
    key = templates.circuit.qubits, form.basis, form.pulse and form.pulse.name, tuple(measured), steps
    written = _written(_Outline(key, templates.empty(), stages, form, measured))
    return templates.empty(stretches=False).compose(written, copy=False)


def _named(step: Gate | Dressing) -> Hashable:
    if isinstance(step, Dressing):
        return step.qubit
    stretch = repr(step.operation.duration) if step.unit == "expr" else ""
    return step.name, step.angles, step.qubits, step.unit, stretch, step.matrix.tobytes()


@lru_cache(maxsize=8)
def _written(outline: _Outline) -> QuantumCircuit:
    circuit, stages, form = outline.empty, outline.stages, outline.form
    count = sum(len(stage.dressings) + sum(isinstance(s, Dressing) for s in stage.waits) for stage in stages)
    parameters = iter(ParameterVector("angle", count * form.parameters))

    def append(step: Gate | Dressing) -> None:
        if isinstance(step, Gate):
            circuit.append(operation(step), step.qubits, copy=False)
            return
        for gate in form.gates(parameters):
            circuit.append(gate, [step.qubit], copy=False)

    for stage in stages:
        for step in (*stage.waits, *map(stage.dressing, stage.dressings)):
            append(step)
        circuit.barrier(list(stage.dressings))
        if stage is not stages[-1]:
            for gate in (*stage.pairs, *stage.delays):
                append(gate)
            circuit.barrier(list(stage.dressings))
    circuit.measure(outline.measured, circuit.clbits)
    return circuit
