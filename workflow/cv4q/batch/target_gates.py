"""Fits a batch's circuits to the gates that the sampler's backend has, or refuses them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from qiskit.circuit.library import UnitaryGate, get_standard_gate_name_mapping
from qiskit.transpiler import Target

from cv4q.batch.dressings import DressingForm
from cv4q.batch.stages import Dressing, Stage, check_twirlable, operation, stages
from cv4q.quantum.circuits.device_gates import standard_operation
from cv4q.quantum.circuits.layered import Gate, LayeredCircuit

_STANDARD_NAMES = frozenset(get_standard_gate_name_mapping())


def runnable_stages(circuit: LayeredCircuit, measured: Sequence[int], target: Target | None) -> list[Stage]:
    """Return the circuit's stages, in gates that the backend has. `target` is None if it is not known."""
    check_twirlable(circuit)
    written = [
        stage._replace(pairs=[_runnable(gate, circuit, target) for gate in stage.pairs])
        for stage in stages(_with_entangler_of(target, circuit), measured)
    ]
    if target is not None:
        _check_gates(written, DressingForm.of(circuit, target), target)
    return written


def _with_entangler_of(target: Target | None, circuit: LayeredCircuit) -> LayeredCircuit:
    """Have the circuit's CNOTs written with a two-qubit gate that the backend has."""
    if target is None or (circuit.entangler or "cx") in target:
        return circuit
    native = next((name for name in ("cx", "cz", "ecr") if name in target), "cx")
    return replace(circuit, entangler=None if native == "cx" else native)


def _runnable(gate: Gate, circuit: LayeredCircuit, target: Target | None) -> Gate:
    """Return the gate, or its matrix if a simulator would not know it by its name.

    Unfolding leaves such gates: `initialize`, for one, is made of `multiplexer_dg`.
    """
    is_standard = standard_operation(gate) is not None
    if target is None:
        is_vendors = gate.name in circuit.gate_set or getattr(gate.operation, "definition", None) is None
        is_kept = is_standard or is_vendors
    else:
        is_native = gate.name in target and (is_standard or gate.name not in _STANDARD_NAMES)
        is_kept = is_native or "unitary" not in target
    if is_kept:
        return gate
    return Gate("unitary", (), gate.matrix, gate.qubits, UnitaryGate(gate.matrix.copy(), check_input=False))


def _check_gates(written: Sequence[Stage], form: DressingForm, target: Target) -> None:
    for name, qubits in dict.fromkeys(_instructions(written, form)):
        is_native = name in target and (
            (places := target.qargs_for_operation_name(name)) is None or qubits in places
        )
        if not is_native:
            where = f"qubit {qubits[0]}" if len(qubits) == 1 else f"the qubits {qubits[0]} and {qubits[1]}"
            raise ValueError(
                f"The sampler's backend has no {name} on {where}, so nothing was sent. Transpile the circuit "
                "for that backend, without fractional gates such as rzz."
            )


def _instructions(written: Sequence[Stage], form: DressingForm) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Yield the name and the qubits of each gate that the stages will run."""
    dressed: set[int] = set()
    for stage in written:
        dressed.update(stage.dressings)
        for step in (*stage.waits, *stage.pairs, *stage.delays):
            if isinstance(step, Dressing):
                dressed.add(step.qubit)
            else:
                yield operation(step).name, step.qubits
    yield from ((name, (qubit,)) for name in sorted(form.gate_names) for qubit in sorted(dressed))
