"""Compares the batch files of an experiment on a device with the study's config.

A batch is a file under measured/ that holds the circuits of one depth, and the shots that a device gave for
them. Those shots are paid for, so a batch that exists outranks the config. It keeps its own noise, shots,
checks and noise gains, and can only grow, by a further round of instances.
"""

import warnings
from pathlib import Path

import numpy as np
import yaml

from cv4q.batch.batch_data import BatchData, encode_noisy_circuit
from cv4q.batch.file import read_batch
from cv4q.batch.stages import check_twirlable
from cv4q.batch.templates import stretched_delays
from cv4q.notices import notify
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit
from cv4q.quantum.circuits.mix_ups import check_observables
from cv4q.quantum.circuits.waits import check_not_decoupled, wait_diagnostics
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.observables import pauli_sum
from cv4q.store.device_time import JOB_SECONDS, run_seconds
from cv4q.study.device_batches import batch_path, file_digest, missing_jobs, serving_basis
from cv4q.study.points import experiment_of
from cv4q.study.settings import MissingJobs, StoredBatch
from cv4q.study.setup.config import Config
from cv4q.study.setup.experiment import Experiment

_WAY_OUT = "Undo the edit, or give the experiment another name, which gets new batches."


class Batches:
    """The state of an experiment's batches, one for each depth.

    Attributes:
        paths: Each depth's file, whether or not it exists.
        absent: The depths that have no file yet.
        short: The depths whose batches have fewer instances than the config, and its gains.
        gains: By depth, the noise gains of the batch that it has or will get. PEC has none.
        waiting: The jobs without results, for each depth that has some.
        stored: What each existing file decides, by its depth as text.
        instances, shots, checks: The largest numbers that any of the batches has or will get.
    """

    def __init__(self, experiment: Experiment, config: Config, folder: Path) -> None:
        circuit = experiment.circuit_at(1)
        check_twirlable(circuit)
        if stretched_delays(circuit):
            raise ValueError("The circuit has delays whose duration is a stretch. Give them fixed durations.")
        self.paths = {n_trot: _find_batch(experiment, n_trot, folder) for n_trot in experiment.depths}
        self.absent = [n_trot for n_trot, path in self.paths.items() if not path.exists()]
        self.short: list[int] = []
        self.waiting: dict[int, MissingJobs] = {}
        self.stored: dict[str, StoredBatch] = {}
        self.gains: dict[int, list[float] | None] = dict.fromkeys(experiment.depths, experiment.config.gains)
        self.instances = config.instances
        self.shots = config.shots if self.absent else 0
        self.checks = experiment.checks if self.absent else 0

        for n_trot, path in self.paths.items():
            if n_trot in self.absent:
                _check_other_spellings(path, config, folder)
            else:
                self._add_file(path, experiment, config, n_trot)
        if self.absent or self.short:
            _check_before_paying(experiment)

    @property
    def incomplete(self) -> set[int]:
        """The depths that wait for a device."""
        return {*self.absent, *self.short, *self.waiting}

    def _add_file(self, path: Path, experiment: Experiment, config: Config, n_trot: int) -> None:
        digest = file_digest(path)
        batch_data = read_batch(path)
        gains = batch_data.gains
        self.gains[n_trot] = list(gains.values) if gains else None
        has_other_gains = self.gains[n_trot] != experiment.config.gains
        # `instances` is meant for the config's gains. Nobody has asked to pay for more of another kind.
        wanted_instances = 0 if has_other_gains else config.instances
        batch_data = batch_data.without_idle_rounds(wanted_instances)
        _check_fits(batch_data, path, experiment, n_trot)
        note = _describe_differences(batch_data, experiment, config, n_trot)
        if has_other_gains:
            note = f"{_describe_other_gains(batch_data)} {note}".strip()
        if note:
            notify(f"{path}: {note}", "older-batches")
        encoded = encode_noisy_circuit(batch_data.noisy_circuit)
        self.stored[str(n_trot)] = StoredBatch(
            digest=digest,
            note=note,
            noise=encoded["noise"],
            scales=encoded["scales"],
            gains=(gains.values, gains.shares) if gains else None,
        )
        if len(batch_data.k) < wanted_instances:
            self.short.append(n_trot)
        if batch_data.missing:
            self.waiting[n_trot] = missing_jobs(batch_data)
            _warn_if_too_long(batch_data, path, config.shot_seconds)
        self.instances = max(self.instances, len(batch_data.k))
        self.shots = max(self.shots, batch_data.shots)
        self.checks = max(self.checks, batch_data.checks)


def _find_batch(experiment: Experiment, n_trot: int, folder: Path) -> Path:
    """Return the path of a depth's batch, or the path at which it is to be written.

    A batch that the experiment got while it had no sweep serves the point that has its circuit.
    """
    path = batch_path(folder, experiment.name, n_trot)
    if path.exists() or not experiment.swept:
        return path
    unswept = batch_path(folder, experiment.config.name, n_trot)
    if not unswept.exists():
        return path
    circuit = read_batch(unswept).noisy_circuit.circuit
    return unswept if _same_circuit(circuit, experiment.circuit_at(n_trot)) else path


def _check_other_spellings(path: Path, config: Config, folder: Path) -> None:
    """Refuse to draw a new batch while one lies under a name that YAML reads as the same number.

    Release 1.1 gave the experiment `010` the folder `8`, and so does a config that comes through a pipe.
    """
    name = experiment_of(path.parent.name)
    number = _yaml_integer(name)
    if number is None:
        return
    names_in_use = {experiment.name for experiment in config.experiments}
    for other in sorted(folder.glob(f"*/{path.name}")):
        other_name = experiment_of(other.parent.name)
        if other_name not in names_in_use and _yaml_integer(other_name) == number:
            new_folder = folder / other.parent.name.replace(other_name, name, 1)
            raise ValueError(
                f"{other} may hold this experiment's shots, since YAML reads both {name} and {other_name} as "
                f"the same number. To use them, move the files in {other.parent} to {new_folder}. "
                f"To get new batches, move them out of {folder}."
            )


def _yaml_integer(name: str) -> int | None:
    """Return the whole number that YAML takes a name for, if it does."""
    try:
        value = yaml.safe_load(name)
    except (ValueError, yaml.YAMLError):
        return None
    return value if type(value) is int else None


def _check_before_paying(experiment: Experiment) -> None:
    """Refuse, or warn of, a circuit or an observable whose shots would be wasted."""
    check_not_decoupled(experiment.deepest.circuit)
    sums = [pauli_sum(terms, experiment.qubits) for terms in experiment.observable_specs()]
    check_observables(experiment.deepest.circuit, sums)
    for diagnostic in experiment.deepest.circuit_diagnostics(sums):
        warnings.warn(f"experiment {experiment.config.name}: {diagnostic}", stacklevel=1)


def _check_fits(batch_data: BatchData, path: Path, experiment: Experiment, n_trot: int) -> None:
    """Refuse a batch that has another circuit than the experiment, or lacks one of its bases."""
    if not _same_circuit(batch_data.noisy_circuit.circuit, experiment.circuit_at(n_trot)):
        raise ValueError(
            f"{path} was drawn for another circuit, or for other layers. {_WAY_OUT} "
            f"`cv4q estimate {path}` still gives this batch's values."
        )
    for basis, letters in experiment.bases.items():
        if serving_basis(batch_data, letters) is None:
            raise ValueError(
                f"{path} does not measure what the observables need of basis {basis}. {_WAY_OUT}"
            )


def _warn_if_too_long(batch_data: BatchData, path: Path, shot_seconds: float) -> None:
    most_runs = max(batch_data.runs(job) for job in batch_data.missing)
    seconds = most_runs * run_seconds(batch_data.shots, shot_seconds)
    if seconds > JOB_SECONDS:
        notify(
            f"{path} keeps its split into jobs, but at this shot_seconds one takes {seconds / 3600:.3g} "
            "hours, and IBM cancels a job after three. If none of its jobs was submitted, move the file away "
            "and export again.",
            "older-batches",
        )


def _describe_differences(batch_data: BatchData, experiment: Experiment, config: Config, n_trot: int) -> str:
    """Return a note on what the batch keeps against the config, which is empty if the two agree."""
    in_batch, in_config = batch_data.noisy_circuit, experiment.noisy_circuit(n_trot)
    # The config's calibration and checks may be those of the first round, which later ones scale up.
    first_round = batch_data.rounds[0]
    stated_checks = config.stated_checks(experiment.config)
    same_noise = _same_noise(in_batch, in_config)
    batch_waits = wait_diagnostics(in_batch.circuit)

    kept = []
    if len(batch_data.k) > config.instances:
        kept.append(f"{len(batch_data.k):,} instances")
    if batch_data.shots != config.shots:
        kept.append(f"{batch_data.shots:,} shots")
    if config.readout_calibration not in (None, first_round.calibration, batch_data.calibration):
        kept.append(f"{batch_data.calibration:,} calibration circuits")
    if stated_checks not in (None, first_round.checks, batch_data.checks):
        kept.append(f"{batch_data.checks:,} checks")
    if not same_noise:
        kept.append("noise")
    if batch_waits and batch_waits != wait_diagnostics(in_config.circuit):
        kept.append("delays, whose noise is not cancelled")
    if same_noise and not _same_scales(in_batch, in_config):
        kept.append("scales")

    sentences = []
    if batch_data.ledger.is_simulated:
        sentences.append("Its shots are simulated by cv4q.Simulator, and are no device's.")
    if kept:
        sentences.append(f"The batch keeps its own {' and '.join(kept)}, whatever the config now says.")
    if stated_checks is None and not batch_data.checks:
        sentences.append("The batch was drawn without checks, so its error bars trust the noise model.")
        if not batch_data.ledger.is_paid_for:
            sentences.append("If you have run none of it, move its file away to get a batch with checks.")
    return " ".join(sentences)


def _describe_other_gains(batch_data: BatchData) -> str:
    """Return the note on a batch whose gains, or lack of them, are not the config's."""
    if batch_data.gains:
        kept = f"The batch keeps its own gains {batch_data.gains} and is extrapolated"
    else:
        kept = "The batch was drawn without gains and stays PEC"
    if batch_data.ledger.is_paid_for:
        way_out = "give the experiment another name"
    else:
        way_out = "move its file away if you have run none of it"
    return f"{kept}, whatever the config now says, and gets no further instances. For a new batch, {way_out}."


def _same_noise(one: NoisyCircuit, other: NoisyCircuit) -> bool:
    """Return whether two circuits have the same noise. Rates may differ by rounding, as after an upgrade."""
    return all(
        (a.paulis, a.after) == (b.paulis, b.after) and np.allclose(a.rates, b.rates, rtol=1e-9, atol=0)
        for a, b in zip(one.channels, other.channels, strict=True)
    )


def _same_scales(one: NoisyCircuit, other: NoisyCircuit) -> bool:
    return np.allclose(one.scales.values if one.scales else 1.0, other.scales.values if other.scales else 1.0)


def _same_circuit(one: LayeredCircuit, other: LayeredCircuit) -> bool:
    """Return whether two circuits have the same gates and layers. Delays change no value, and may differ."""
    if (one.qubits, one.layer_types) != (other.qubits, other.layer_types):
        return False
    steps, other_steps = _gates_by_step(one), _gates_by_step(other)
    if _qubits_by_step(steps) != _qubits_by_step(other_steps):
        return False
    return np.allclose(_matrix_entries(steps), _matrix_entries(other_steps), rtol=0, atol=1e-9)


def _gates_by_step(circuit: LayeredCircuit) -> list[tuple[Gate, ...]]:
    """Return the gates of each layer, and each gate between the layers on its own, without the delays."""
    steps = [step.gates if isinstance(step, Layer) else (step,) for step in circuit.steps]
    return [gates for gates in steps if not gates[0].unit]  # only a delay has a unit


def _qubits_by_step(steps: list[tuple[Gate, ...]]) -> list[list[tuple[int, ...]]]:
    return [[gate.qubits for gate in gates] for gates in steps]


def _matrix_entries(steps: list[tuple[Gate, ...]]) -> np.ndarray:
    matrices = [gate.matrix.ravel() for gates in steps for gate in gates]
    return np.concatenate(matrices) if matrices else np.zeros(0)
