"""The batch files of an experiment on a device. One that exists outranks the config, but may grow."""

import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from cv4q.batch.batch_data import BatchData, encode_noisy_circuit
from cv4q.batch.file import read_batch
from cv4q.batch.limits import JOB_SECONDS, run_seconds
from cv4q.batch.stages import check_twirlable
from cv4q.batch.stretches import stretched
from cv4q.notices import notify
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit
from cv4q.quantum.circuits.mix_ups import check_observables
from cv4q.quantum.circuits.waits import check_not_decoupled, wait_diagnostics
from cv4q.quantum.paulis.observables import pauli_sum
from cv4q.study.device_batches import batch_path, file_digest, lacks, serving_basis
from cv4q.study.settings import StoredBatch
from cv4q.study.setup.config import Config
from cv4q.study.setup.config_file import yaml_number
from cv4q.study.setup.experiment import Experiment

_WAY_OUT = "Undo the edit, or give the experiment another name, which gets new batches."


class OtherCircuit(ValueError):
    """A batch's gates or layers are not the experiment's."""


class Batches:
    def __init__(self, experiment: Experiment, config: Config, folder: Path) -> None:
        circuit = experiment.at(1)
        check_twirlable(circuit)
        if stretched(circuit):
            raise ValueError("The circuit has delays whose duration is a stretch. Give them fixed durations.")
        self.paths = _paths(experiment, config, folder)
        self.absent = [n for n, path in self.paths.items() if not path.exists()]
        self.short: list[int] = []  # the depths whose batches have fewer instances than the config
        self.waiting: dict[int, str] = {}  # what each file lacks
        self.stored: dict[str, StoredBatch] = {}  # `Drawn.batches`
        sizes = [(config.instances, config.shots, experiment.checks)] * bool(self.absent)
        for n_trot, path in self.paths.items():
            if n_trot in self.absent:
                continue
            digest, batch_data = file_digest(path), read_batch(path).without_idle_rounds(config.instances)
            _check(batch_data, path, experiment, n_trot)
            if note := _differences(batch_data, experiment, config, n_trot):
                notify(f"{path}: {note}", "older-batches")
            encoded = encode_noisy_circuit(batch_data.noisy_circuit)
            self.stored[str(n_trot)] = StoredBatch(
                digest=digest, note=note, noise=encoded["noise"], scales=encoded["scales"]
            )
            if len(batch_data.k) < config.instances:
                self.short.append(n_trot)
            if batch_data.missing:
                self.waiting[n_trot] = lacks(batch_data)
                _warn_if_too_long(batch_data, path, config.shot_seconds)
            sizes.append((max(len(batch_data.k), config.instances), batch_data.shots, batch_data.checks))
        if self.absent or self.short:
            _check_before_paying(experiment)
        self.instances, self.shots, self.checks = map(max, zip(*sizes, strict=True))

    @property
    def incomplete(self) -> set[int]:
        """The depths that wait for a device."""
        return {*self.absent, *self.short, *self.waiting}


def with_batches(experiment: Experiment, config: Config, folder: Path) -> tuple[Experiment, Batches]:
    """Where the noise's layers fit in several ways, the experiment takes the one that its batches have."""
    try:
        return experiment, Batches(experiment, config, folder)
    except OtherCircuit:
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            experiment = Experiment(experiment.point, experiment.checks, by_names_alone=True)
        return experiment, Batches(experiment, config, folder)


def _paths(experiment: Experiment, config: Config, folder: Path) -> dict[int, Path]:
    """Release 1.1 named the folder of `010` as YAML reads it, `8`. Batches that lie there stay in use."""
    name = experiment.name
    paths, number = {n: batch_path(folder, name, n) for n in experiment.depths}, yaml_number(name)
    if experiment.swept:
        return paths | _before_the_sweep(experiment, [n for n in paths if not paths[n].exists()], folder)
    if number is None or str(number) in (entry.name for entry in config.experiments):
        return paths
    earlier = {n: batch_path(folder, str(number), n) for n, path in paths.items() if not path.exists()}
    if found := {n: path for n, path in earlier.items() if path.exists()}:
        notify(
            f"experiment {name}: its batches in {folder / str(number)} are used, since YAML reads the "
            f"name as that number. You may move them to {folder / name}.",
            "numbers-in-the-config",
        )
    return paths | found


def _before_the_sweep(experiment: Experiment, depths: list[int], folder: Path) -> dict[int, Path]:
    """The batches that the experiment got while it had no sweep serve the point that has their circuit."""
    paths = {n: batch_path(folder, experiment.config.name, n) for n in depths}
    return {
        n: path
        for n, path in paths.items()
        if path.exists() and _same_circuit(read_batch(path).noisy_circuit.circuit, experiment.at(n))
    }


def _check_before_paying(experiment: Experiment) -> None:
    check_not_decoupled(experiment.deepest.circuit)
    sums = [
        pauli_sum(terms, experiment.qubits)
        for named in experiment.observables.values()
        for terms in named.values()
    ]
    check_observables(experiment.deepest.circuit, sums)
    for diagnostic in experiment.deepest.circuit_diagnostics(sums):
        warnings.warn(f"experiment {experiment.config.name}: {diagnostic}", stacklevel=1)


def _check(batch_data: BatchData, path: Path, experiment: Experiment, n_trot: int) -> None:
    if not _same_circuit(batch_data.noisy_circuit.circuit, experiment.at(n_trot)):
        raise OtherCircuit(f"{path} was drawn for another circuit, or for other layers. {_WAY_OUT}")
    for basis, letters in experiment.bases.items():
        if serving_basis(batch_data, letters) is None:
            raise ValueError(
                f"{path} does not measure what the observables need of basis {basis}. {_WAY_OUT}"
            )


def _warn_if_too_long(batch_data: BatchData, path: Path, shot_seconds: float) -> None:
    seconds = max(map(batch_data.runs, batch_data.missing)) * run_seconds(batch_data.shots, shot_seconds)
    if seconds > JOB_SECONDS:
        notify(
            f"{path} keeps its split into jobs, but at this shot_seconds one takes {seconds / 3600:.3g} "
            "hours, and IBM cancels a job after three. If none of its jobs was submitted, move the file away "
            "and export again.",
            "older-batches",
        )


def _differences(batch_data: BatchData, experiment: Experiment, config: Config, n_trot: int) -> str:
    """What the config says otherwise. Numbers may differ by rounding, as after an upgrade."""
    drawn, asked = batch_data.noisy_circuit, experiment.noisy_circuit(n_trot)
    same_noise = all(
        (a.paulis, a.after) == (b.paulis, b.after) and np.allclose(a.rates, b.rates, rtol=1e-9, atol=0)
        for a, b in zip(drawn.channels, asked.channels, strict=True)
    )
    shares = [
        noisy_circuit.scales.values if noisy_circuit.scales else 1.0 for noisy_circuit in (drawn, asked)
    ]
    first = batch_data.rounds[0]  # the later ones are in proportion
    stated_checks = config.stated_checks(experiment.config)
    differences = {
        f"{len(batch_data.k):,} instances": len(batch_data.k) > config.instances,
        f"{batch_data.shots:,} shots": batch_data.shots != config.shots,
        f"{batch_data.calibration:,} calibration circuits": config.readout_calibration
        not in (None, first.calibration, batch_data.calibration),
        f"{batch_data.checks:,} checks": stated_checks not in (None, first.checks, batch_data.checks),
        "noise": not same_noise,
        "delays, whose noise is not cancelled": wait_diagnostics(drawn.circuit)
        not in ([], wait_diagnostics(asked.circuit)),
        "scales": same_noise and not np.allclose(shares[0], shares[1]),
    }
    kept = " and ".join(name for name, differs in differences.items() if differs)
    sentences = [f"The batch keeps its own {kept}, whatever the config now says."] if kept else []
    if stated_checks is None and not batch_data.checks:
        sentences.append("The batch was drawn without checks, so its error bars trust the noise model.")
        if not batch_data.ledger.is_paid_for:
            sentences.append("If you have run none of it, move its file away to get a batch with checks.")
    return " ".join(sentences)


def _same_circuit(one: LayeredCircuit, other: LayeredCircuit) -> bool:
    """Apart from their delays, which change no value."""

    def groups(circuit: LayeredCircuit) -> list[tuple[Gate, ...]]:
        found = (step.gates if isinstance(step, Layer) else (step,) for step in circuit.steps)
        return [gates for gates in found if not gates[0].unit]

    shapes = [[[gate.qubits for gate in gates] for gates in groups(circuit)] for circuit in (one, other)]
    if (one.qubits, one.layer_types, shapes[0]) != (other.qubits, other.layer_types, shapes[1]):
        return False
    matrices = [
        [gate.matrix.ravel() for gates in groups(circuit) for gate in gates] for circuit in (one, other)
    ]
    first, second = (np.concatenate([[0], *entries]) for entries in matrices)
    return np.allclose(first, second, rtol=0, atol=1e-9)
