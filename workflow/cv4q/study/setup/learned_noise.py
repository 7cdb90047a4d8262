"""Finds the noise that a study has had a device learn, or says which batch has still to learn it.

That batch lies under measured/ with the experiment's others, and all points of a sweep that have the same
layers share it. Its fit is saved beside it, so that every later run and every machine has the same rates.
"""

from pathlib import Path

from cv4q.batch.learning import LEARNING_FORMAT, learned_layers
from cv4q.batch.learning_batch import fitted_noise
from cv4q.files.noise import read_noise
from cv4q.files.noise_json import write_noise
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.layering.fit import channels_for_circuit
from cv4q.quantum.noise.model import Channel
from cv4q.store.call_folders import short_digest
from cv4q.store.file import read_file


def learning_path(folder: Path, experiment: str, circuit: LayeredCircuit) -> Path:
    return folder / experiment / f"noise-{short_digest(learned_layers(circuit))}.nc"


def learned_channels(path: Path, circuit: LayeredCircuit) -> list[Channel] | None:
    """Return the noise that the batch at this path has learned, or None if it still lacks results."""
    fit_path = path.with_suffix(".json")
    if not fit_path.exists():
        learning = read_file(path, LEARNING_FORMAT) if path.exists() else None
        if learning is None or learning.missing:
            return None
        write_noise(fitted_noise(learning), fit_path)
    return channels_for_circuit(read_noise(fit_path), circuit)
