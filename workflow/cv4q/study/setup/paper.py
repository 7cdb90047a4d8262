"""Recognises the paper's own study, so that its results can stand beside the published ones."""

from collections.abc import Sequence

import yaml

from cv4q.quantum.paulis.observables import builtin_observable_names
from cv4q.study.settings import digest
from cv4q.study.setup.config import Config
from cv4q.study.setup.experiment import Experiment
from cv4q.study.setup.shipped import ROOT


def published_percentiles(config: Config, experiments: Sequence[Experiment]) -> dict[str, list[float]]:
    """Return the paper's table if the study has its tasks and sizes, whatever the seed and the names.

    Any other study gets an empty table.
    """
    paper = yaml.safe_load((ROOT / "resources/paper/study.yaml").read_text("utf-8"))
    if (config.instances, config.shots) != (paper["instances"], paper["shots"]):
        return {}
    ours = sorted(digest(_describe(experiment)) for experiment in experiments)
    published = sorted(digest(description) for description in paper["experiments"])
    return dict(paper["percentiles"]) if ours == published else {}


def _describe(experiment: Experiment) -> dict[str, object] | None:
    """Describe an experiment as the paper's file does, or return None if it uses what the paper did not."""
    config = experiment.config
    standard = {name: name for name in builtin_observable_names(experiment.qubits)}
    if not config.ising or config.prepare or experiment.observables != {"y": standard, "z": standard}:
        return None
    if experiment.has_wrong_model or config.device or config.readout or config.scales is not None:
        return None
    if experiment.checks or experiment.swept:
        return None
    layers = []
    for channel in experiment.encoded_noise:
        rates = [f"{rate:.12f}" for rate in channel["rates"]]
        layers.append(sorted(zip(channel["paulis"], rates, strict=True)))
    return {"ising": config.ising.model_dump(), "n_trot": config.n_trot, "noise_digest": digest(layers)}
