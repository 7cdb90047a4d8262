"""Guards a study against observables that were written for where a routed circuit's qubits started.

Routing inserts swaps, so a circuit's qubits may end on other device qubits than those on which they started.
Observables always name the device's qubits. An experiment's key `final_layout` confirms that its observables
were written for the places where the qubits end.
"""

from collections.abc import Mapping
from typing import NamedTuple

from cv4q.notices import notify
from cv4q.quantum.circuits.layered import Placement
from cv4q.quantum.paulis.labels import Pauli, sparse_label
from cv4q.quantum.paulis.observables import Observable, PauliSum
from cv4q.study.setup.config import ExperimentConfig


class Routing(NamedTuple):
    """How routing has permuted an experiment's qubits."""

    file: str  # the circuit file that was routed, or the last of them
    start: list[int]  # the device qubit on which each of the circuit's own qubits starts
    end: list[int]  # and the one on which it ends

    def __str__(self) -> str:
        return f"{self.file} was routed, and ends with its qubits permuted: from {self.start} to {self.end}."

    def moved(self, pauli: Pauli) -> Pauli:
        """Return a Pauli that was written for the start as it must be written for the end."""
        places = dict(zip(self.start, self.end, strict=True))
        return tuple(sorted((places.get(qubit, qubit), letter) for qubit, letter in pauli))


def unconfirmed_routing(
    of_prepare: Placement | None, of_step: Placement | None, config: ExperimentConfig
) -> Routing | None:
    """Check that the two files' layouts fit each other, the repeats of the step and `final_layout`.

    Returns the permutation of the qubits, unless there is none or `final_layout` has confirmed it.
    """
    placements = [placement for placement in (of_prepare, of_step) if placement]
    if not placements:
        if config.final_layout is not None:
            raise ValueError("final_layout: The circuit files record no layout. Remove this key.")
        return None
    first, last = placements[0], placements[-1]
    shared = min(first.inputs, last.inputs)
    if of_prepare and of_step and of_prepare.final[:shared] != of_step.initial[:shared]:
        raise ValueError(
            f"prepare: {config.prepare} ends with its qubits on {list(of_prepare.final[:shared])}, but the "
            f"step's layout starts with them on {list(of_step.initial[:shared])}. Transpile the step with "
            "the first list as its initial_layout."
        )
    start, end = list(last.initial[: last.inputs]), list(last.final[: last.inputs])
    routing = Routing(str(config.step if of_step and start != end else config.prepare), start, end)
    if of_step and start != end and max(config.n_trot) > 1:
        raise ValueError(
            f"step: {routing} Repeating it would give another circuit. Swap them back at its end, or "
            "transpile all the steps as one circuit and set n_trot to 1."
        )
    routing = routing._replace(start=[*first.initial[:shared], *start[shared:]])
    if config.final_layout is not None:
        if config.final_layout != end:
            raise ValueError(
                f"final_layout: The circuit's qubits end on {end}, not on {config.final_layout}. Write the "
                "observables for those qubits, and give that list here."
            )
        return None
    if routing.start == end:
        return None
    if not of_step:
        raise ValueError(
            f"prepare: {routing} The step records no layout, so its gates may act on the wrong qubits. "
            f"Write the step and the observables for the qubits on which prepare ends, and confirm that with "
            f"final_layout: {end}."
        )
    return routing


def check_observables(
    routing: Routing, by_basis: Mapping[str, Mapping[str, Observable]], config: ExperimentConfig
) -> None:
    """Refuse an observable that is another quantity at the end of the routed circuit than at its start."""
    for observables in by_basis.values():
        for name, observable in observables.items():
            # An average over all products of some qubits depends only on which qubits those are.
            terms = observable.varying if isinstance(observable, PauliSum) else {observable.factors: 1.0}
            for pauli, coefficient in terms.items():
                if terms.get(routing.moved(pauli)) != coefficient:
                    raise ValueError(
                        f"{routing} Observables name the device's qubits at the end, so the observable "
                        f"{name} depends on that: what is {sparse_label(pauli):.60} at the start is "
                        f"{sparse_label(routing.moved(pauli)):.60} at the end. Write the observables for the "
                        f"end, and confirm that with final_layout: {routing.end}."
                    )
    notify(
        f"experiment {config.name}: {routing} That changes none of the observables, but single terms are "
        "named by the device's qubits at the end.",
        "steps",
    )
