"""Recognises the paper's own study, so that its results can stand beside the published ones."""

from collections.abc import Sequence

from cv4q.quantum.paulis.observables import default_names
from cv4q.study.settings import digest
from cv4q.study.setup.config import Config
from cv4q.study.setup.config_file import read_yaml
from cv4q.study.setup.experiment import Experiment
from cv4q.study.setup.shipped import ROOT


def published_percentiles(config: Config, experiments: Sequence[Experiment]) -> dict[str, list[float]]:
    """The paper's table if these are its tasks and sizes, whatever the seed and names; otherwise nothing."""
    paper = read_yaml(ROOT / "resources/paper/study.yaml")
    same = (config.instances, config.shots) == (paper["instances"], paper["shots"]) and (
        sorted(digest(_essence(experiment)) for experiment in experiments)
        == sorted(map(digest, paper["experiments"]))
    )
    return dict(paper["percentiles"]) if same else {}


def _essence(experiment: Experiment) -> dict[str, object] | None:
    config = experiment.config
    standard = {name: name for name in default_names(experiment.qubits)}
    if not config.ising or config.prepare or experiment.observables != {"y": standard, "z": standard}:
        return None
    if experiment.has_wrong_model or config.device or config.readout or config.scales is not None:
        return None
    if experiment.checks or experiment.swept:
        return None
    rates = [
        sorted((p, f"{r:.12f}") for p, r in zip(c["paulis"], c["rates"], strict=True))
        for c in experiment.noise
    ]
    return {"ising": config.ising.model_dump(), "n_trot": config.n_trot, "noise_digest": digest(rates)}
