"""A batch's jobs for any sampler. cv4q twirls them itself, by the angles of a template's dressings."""

from collections.abc import Iterable, Sequence

import numpy as np
from qiskit import QuantumCircuit

from cv4q.arrays import Floats, Integers
from cv4q.batch.items import Item
from cv4q.batch.limits import MAX_ANGLES, angles_of_a_run
from cv4q.batch.sampler_template import sampler_template
from cv4q.batch.stages import Dressing, Stage, move_before
from cv4q.batch.templates import Templates
from cv4q.quantum.circuits.layered import Gate
from cv4q.quantum.paulis.cliffords import images
from cv4q.quantum.shots.bits import unpack
from cv4q.quantum.shots.tags import KEY

Pub = tuple[QuantumCircuit, Floats, int]


def sampler_pubs(templates: Templates, job: int) -> list[Pub]:
    batch_data, pubs = templates.batch_data, []
    if (runs := batch_data.runs(job)) * (
        each := angles_of_a_run(batch_data.noisy_circuit.circuit, len(batch_data.measured))
    ) > MAX_ANGLES:
        raise ValueError(
            f"Job {job} would need {8 * runs * each / 2**30:,.0f} GiB of angles. Make the batch with "
            f"job_shots={MAX_ANGLES // each * batch_data.shots:_} or fewer."
        )
    for item in batch_data.jobs[job]:
        stages = templates.stages(item)
        circuit, angles = sampler_template(templates, stages), _angles(templates, item, stages)
        circuit.metadata = _tag(batch_data.identity_of(job), job, item.runs.start)
        pubs.append((circuit, angles, batch_data.shots))
    return pubs


def bound_circuits(templates: Templates, job: int) -> list[QuantumCircuit]:
    pubs = sampler_pubs(templates, job)
    circuits = [template.assign_parameters(row) for template, angles, _ in pubs for row in angles]
    for run, circuit in enumerate(circuits):
        circuit.metadata = _tag(templates.batch_data.identity_of(job), job, run)
    return circuits


def _tag(identity: str, job: int, run: int) -> dict[str, dict[str, int | str]]:
    return {KEY: {"batch": identity, "job": job, "run": run}}


def _angles(templates: Templates, item: Item, stages: Sequence[Stage]) -> Floats:
    """[run, parameter] of the template."""
    batch_data, used = templates.batch_data, templates.circuit.used
    twirler, inserted = _Twirler(templates, item), templates.insertions(item)
    none = np.zeros_like(twirler.pending)
    for number, stage in enumerate(stages[:-1]):
        parts = unpack(item.twirls[:, number], len(used)).view(np.uint8)
        after = none.copy()
        after[used] = (parts[:, 0] | parts[:, 1] << 1).T
        move_before(stage.pairs, before := after.copy())
        twirler.wait(stage.waits)
        twirler.dress(map(stage.dressing, stage.dressings), before ^ inserted[number])
        twirler.pending = after

    flips, last = none.copy(), stages[-1]
    flips[batch_data.measured] = unpack(item.flips, len(batch_data.measured)).T
    twirler.wait(last.waits)
    twirler.pending ^= inserted[-1]
    twirler.dress(map(last.dressing, last.dressings), flips)
    return np.concatenate(twirler.angles, axis=1)


class _Twirler:
    """Works out each run's angles, dressing by dressing."""

    def __init__(self, templates: Templates, item: Item) -> None:
        self.pending = np.zeros((templates.circuit.qubits, item.size), np.uint8)  # twirls not yet undone
        self.angles: list[Floats] = []  # each [run, parameter]
        self._form, self._is_check = templates.dressing_form, item.is_check

    def wait(self, waits: list[Gate | Dressing]) -> None:
        for step in waits:
            if isinstance(step, Dressing):
                self.dress([step], np.zeros_like(self.pending))
            elif not step.unit:
                self.pending[step.qubits[0]] = images(step.matrix)[self.pending[step.qubits[0]]]

    def dress(self, dressings: Iterable[Dressing], then: Integers) -> None:
        """On each qubit: undo the twirl, apply the dressing, then the Pauli `then[qubit, run]`."""
        for dressing in dressings:
            qubit = dressing.qubit
            self.angles.append(self._form.angles(dressing, then[qubit], self.pending[qubit], self._is_check))
            self.pending[qubit] = 0
