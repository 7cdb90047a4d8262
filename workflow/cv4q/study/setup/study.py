"""What each job of the workflow is given: its settings, its inputs and its demands."""

import json
import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from cv4q.files.atomic import write_atomically
from cv4q.statistics.control_sets import CONTROL_SETS
from cv4q.statistics.products import MAX_CONTROLS
from cv4q.study.settings import Settings, digest
from cv4q.study.setup.config import Config
from cv4q.study.setup.experiment import Experiment
from cv4q.study.setup.fingerprint import fingerprint
from cv4q.study.setup.paper import published_percentiles
from cv4q.study.setup.shipped import ROOT
from cv4q.study.setup.sizes import Demand, Sizes
from cv4q.study.setup.target import about

INSTANCES = "results/instances/{experiment}/n{n_trot}.nc"
SHOTS = "results/shots/{experiment}/n{n_trot}_{basis}.nc"
CONTROLS = "results/controls/{experiment}/{control_set}.nc"
SERIES = "results/estimates/{experiment}/{basis}_{observable}.nc"
REPLICATES = "results/replicates/{experiment}/chunk{chunk}.nc"
ESTIMATES = "results/estimates.nc"
CALIBRATION = "results/calibration.nc"
FIGURE = "results/figures/{name}.png"

_SETTINGS_FOLDER = Path(".snakemake/cv4q")
_UNUSED_ENGINE = {"native": "cv4q.quantum.aer", "aer": "cv4q.quantum.native.engine"}


@dataclass(frozen=True)
class Job:
    settings: Settings
    # For each kind of input: its paths, and the jobs that make them.
    inputs: dict[str, list[tuple[str, "Job | None"]]] = field(default_factory=dict)
    demand: Demand = field(default_factory=lambda: Demand(30, 500))

    def __post_init__(self) -> None:
        # Through these digests a file's settings cover all that went into it.
        if sources := {name: [job.digest for _, job in files if job] for name, files in self.inputs.items()}:
            self.settings["inputs"] = sources

    @cached_property
    def digest(self) -> str:
        return digest(self.settings)


class Study:
    """Has a method per rule, from the rule's wildcards to its `Job`."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.experiments: dict[str, Experiment] = {}
        self._sizes: dict[str, Sizes] = {}
        for entry in config.experiments:
            with about(f"experiment {entry.name}"):
                self.experiments[entry.name] = Experiment(entry)
                self._sizes[entry.name] = Sizes(self.experiments[entry.name], config)
        self._jobs: dict[tuple[str, ...], Job] = {}

    def write_settings(self) -> dict[tuple[str, ...], str]:
        """Write the settings of every job. Returns their paths, by rule and wildcards.

        This cannot wait until a job is asked for, since Snakemake lists each folder only once.
        """
        roots: list[tuple[str, ...]] = [("plot_experiment", name) for name in self.experiments]
        for key in (*roots, ("report",), ("plot_summary",), ("plot_rho2",), ("plot_calibration",)):
            self.job(*key)
        _SETTINGS_FOLDER.mkdir(parents=True, exist_ok=True)
        return {key: self._settings_file(key[0], job) for key, job in self._jobs.items()}

    def job(self, *key: str) -> Job:
        """The job of a rule, followed by its wildcards."""
        if key not in self._jobs:
            self._jobs[key] = getattr(self, f"_{key[0]}")(*key[1:])
        return self._jobs[key]

    def _settings_file(self, rule: str, job: Job) -> str:
        """The job's settings, in a file that is named after them and after the job's code.

        The file is an input of the job, so any change re-runs it. Unlike `params`, this still holds when
        Snakemake's records are lost, since the file is then new too.
        """
        without = (_UNUSED_ENGINE[self.config.engine],) if "engine" in job.settings else ()
        code = fingerprint("cv4q.study.jobs.__main__", f"cv4q.study.jobs.{rule}", without=without)
        path = _SETTINGS_FOLDER / f"{rule}-{digest([code, job.digest])}.json"
        if not path.exists():
            write_atomically(path, json.dumps({"rule": rule, "settings": job.settings}, sort_keys=True))
        return str(path)

    def figure_names(self) -> list[str]:
        own = [
            f"{name}/{kind}"
            for name in self.experiments
            for kind in ("daf", "instances", "spirals", "circuit")
        ]
        return ["percentiles", "residuals", *own, "rho2"]

    def _sample(self, name: str, n_trot: str) -> Job:
        settings = {**self._target(name), **self._keys("instances"), "n_trot": int(n_trot)}
        return Job(settings, demand=self._sizes[name].sample(int(n_trot)))

    def _simulate(self, name: str, n_trot: str, basis: str) -> Job:
        settings = {**self._target(name), **self._device(name), **self._keys("noiseless_shots")}
        inputs = {"instances": [self._instances(name, int(n_trot))]}
        return Job(
            {**settings, "n_trot": int(n_trot), "basis": basis},
            inputs,
            self._sizes[name].simulate(int(n_trot)),
        )

    def _controls(self, name: str, control_set: str) -> Job:
        depths = self.experiments[name].config.n_trot
        settings = {**self._target(name), "n_trot": depths, "control_set": control_set}
        inputs = {"instances": [self._instances(name, n) for n in depths]}
        return Job(settings, inputs, self._sizes[name].controls(control_set))

    def _estimate(self, name: str, basis: str, observable: str) -> Job:
        experiment, sets = self.experiments[name], self._control_sets(name)
        depths = experiment.config.n_trot
        settings = {**self._target(name), **self._analysis(name), "basis": basis, "control_sets": sets}
        settings["observable"] = {"name": observable, "terms": experiment.observables[basis][observable]}
        inputs = {
            "instances": [self._instances(name, n) for n in depths],
            "shots": [self._made("simulate", SHOTS, experiment=name, n_trot=n, basis=basis) for n in depths],
            "controls": [self._made("controls", CONTROLS, experiment=name, control_set=s) for s in sets],
        }
        return Job(settings, inputs, self._sizes[name].estimate())

    def _summarize(self) -> Job:
        series = [file for name in self.experiments for file in self._series(name)]
        return Job({**self._overview(), **self._keys("precision")}, {"series": series})

    def _plot_experiment(self, name: str) -> Job:
        settings = {**self._target(name), **self._analysis(name), **self._keys("precision")}
        return Job(settings, {"series": self._series(name)})

    def _plot_summary(self) -> Job:
        return Job(self._overview(), {"estimates": [self._made("summarize", ESTIMATES)]})

    def _plot_rho2(self) -> Job:
        return Job({})

    def _report(self) -> Job:
        names = self.figure_names()
        captions = {path.stem: path.read_text("utf-8") for path in (ROOT / "workflow/report").glob("*.rst")}
        config = self.config.model_dump(exclude_none=True, exclude={"replicates", "replicates_per_job"})
        wrong = [name for name, e in self.experiments.items() if e.has_wrong_model]
        settings = {
            **self._overview(),
            "config": config,
            "figures": names,
            "captions": captions,
            "wrong_noise": wrong,
        }
        figures: list[tuple[str, Job | None]] = [(FIGURE.format(name=name), None) for name in names]
        return Job(settings, {"estimates": [self._made("summarize", ESTIMATES)], "figures": figures})

    def _replicate(self, name: str, chunk: str) -> Job:
        """Chunks are always whole, so that raising `replicates` keeps every finished one."""
        size = self.config.replicates_per_job
        settings = {
            **self._target(name),
            **self._device(name),
            **self._analysis(name),
            **self._keys("instances"),
        }
        observables = self.experiments[name].observables
        settings["series"] = [[basis, o, observables[basis][o]] for basis, o in self.experiments[name].series]
        settings["replicates"] = list(range(int(chunk) * size, (int(chunk) + 1) * size))
        return Job(settings, demand=self._sizes[name].replicate())

    def _judge(self) -> Job:
        chunks = range(math.ceil(self.config.replicates / self.config.replicates_per_job))
        files = [
            self._made("replicate", REPLICATES, experiment=e, chunk=c)
            for e in self.experiments
            for c in chunks
        ]
        return Job({**self._overview(), **self._keys("replicates")}, {"replicates": files})

    def _plot_calibration(self) -> Job:
        return Job(self._overview(), {"calibration": [self._made("judge", CALIBRATION)]})

    def _made(self, rule: str, pattern: str, **wildcards: Any) -> tuple[str, Job | None]:
        return pattern.format(**wildcards), self.job(rule, *map(str, wildcards.values()))

    def _instances(self, name: str, n_trot: int) -> tuple[str, Job | None]:
        return self._made("sample", INSTANCES, experiment=name, n_trot=n_trot)

    def _series(self, name: str) -> list[tuple[str, Job | None]]:
        series = self.experiments[name].series
        return [self._made("estimate", SERIES, experiment=name, basis=b, observable=o) for b, o in series]

    def _control_sets(self, name: str) -> list[str]:
        usable = [s for s in CONTROL_SETS if s != "cv4" or self._sizes[name].groups < MAX_CONTROLS]
        return [s for s in usable if s in self.config.methods or "auto" in self.config.methods]

    def _keys(self, *keys: str) -> Settings:
        return {key: getattr(self.config, key) for key in keys}

    def _target(self, name: str) -> Settings:
        experiment = self.experiments[name]
        return {
            **self._keys("seed"),
            "experiment": name,
            "circuit": experiment.circuit,
            "noise": experiment.noise,
        }

    def _device(self, name: str) -> Settings:
        return {**self._keys("engine", "shots"), "simulated_noise": self.experiments[name].simulated_noise}

    def _analysis(self, name: str) -> Settings:
        config = self.experiments[name].config
        budget = {"surrogate_terms": config.surrogate_terms} if "surrogate" in self.config.methods else {}
        return {**self._keys("methods"), "n_trot": config.n_trot, **budget}

    def _overview(self) -> Settings:
        budgets = [self._analysis(name).get("surrogate_terms") for name in self.experiments]
        published = published_percentiles(self.config, list(self.experiments.values()))
        return {
            **self._keys("seed", "instances", "shots", "methods"),
            "surrogate_terms": budgets,
            "published": published,
        }
