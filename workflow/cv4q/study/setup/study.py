"""The checked config, and each job's slice of it."""

import math
import time
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeVar

from cv4q.statistics.controls import CONTROL_SETS
from cv4q.statistics.products import MAX_CONTROLS
from cv4q.statistics.sample_diagnostics import CONE_METHODS
from cv4q.study import settings as kinds
from cv4q.study.settings import Settings, digest
from cv4q.study.setup.batches import Batches, with_batches
from cv4q.study.setup.config import Config
from cv4q.study.setup.experiment import Experiment, Series, read_points
from cv4q.study.setup.messages import about
from cv4q.study.setup.paper import published_percentiles
from cv4q.study.setup.shipped import ROOT
from cv4q.study.setup.sizes import Demand, Sizes, gathering

Requested = TypeVar("Requested", bound=Settings)


class JobRequest(NamedTuple):
    settings: Settings
    demand: Demand = Demand(30, 500)


class Study:
    """Has a method per kind of job, from a rule's wildcards to its `JobRequest`.

    The jobs know each point of a sweep as an experiment of its own. Only `plot_experiment` takes a name from
    the config, and draws all its `points`.

    Args:
        folder: Of the batches of experiments on a device.
        simulates: Whether to refuse at once a circuit that cannot be simulated, or only its simulation.
    """

    def __init__(self, config: Config, folder: Path = Path("measured"), *, simulates: bool = True) -> None:
        self.experiments: dict[str, Experiment] = {}
        self._sizes: dict[str, Sizes] = {}
        self.points: dict[str, list[str]] = {}  # by a name in the config, its keys in `experiments`
        for entry in config.experiments:
            points = {point.name: point for point in read_points(entry, config.checks_for(entry))}
            self.experiments |= points
            self.points[entry.name] = list(points)
        if "methods" not in config.model_fields_set and any(e.is_large for e in self.experiments.values()):
            config = config.model_copy(update={"methods": list(CONE_METHODS)})
        self.config = config
        self.measured: dict[str, Batches] = {}  # the experiments on a device
        for name, experiment in self.experiments.items():
            with about(experiment.point.place):
                if experiment.config.device:
                    experiment, batches = with_batches(experiment, config, folder)
                    self.experiments[name], self.measured[name] = experiment, batches
                    largest = config.model_copy(
                        update={
                            "instances": batches.instances,
                            "shots": batches.shots,
                            "checks": batches.checks,
                        }
                    )
                    self._sizes[name] = Sizes(experiment, largest)
                else:
                    self._sizes[name] = Sizes(
                        experiment, config.model_copy(update={"checks": experiment.checks})
                    )
                    if simulates:
                        self._sizes[name].simulate(experiment.depths[-1])
        self.simulated = [name for name in self.experiments if name not in self.measured]
        self.is_waiting = any(batches.incomplete for batches in self.measured.values())
        self.series = [series for experiment in self.experiments.values() for series in experiment.series]
        self.readings = [
            self._sizes[name].reading() for points in self.points.values() for name in points[1:]
        ]
        self.chunks = range(math.ceil(config.replicates / config.replicates_per_job))

    def control_sets(self, experiment: str) -> list[str]:
        usable = [s for s in CONTROL_SETS if s != "cv4" or self._sizes[experiment].groups < MAX_CONTROLS]
        return [s for s in usable if s in self.config.methods or "auto" in self.config.methods]

    def series_of(self, experiment: str) -> list[Series]:
        """At all points of an experiment in the config."""
        return [series for point in self.points[experiment] for series in self.experiments[point].series]

    def asks_for(self, experiment: str = "", **wildcards: str) -> bool:
        if not wildcards:
            return True
        setup = self.experiments[experiment]
        allowed: dict[str, Iterable[object]] = {
            "n_trot": setup.depths,
            "basis": setup.observables if "observable" in wildcards else setup.bases,
            "observable": setup.observables.get(wildcards.get("basis", ""), ()),
            "control_set": self.control_sets(experiment),
            "chunk": self.chunks,
        }
        return all(value in map(str, allowed[name]) for name, value in wildcards.items())

    def sample(self, experiment: str, n_trot: str) -> JobRequest:
        settings = self._slice(kinds.Sampling, experiment, n_trot=int(n_trot))
        return JobRequest(settings, self._sizes[experiment].sample(settings.n_trot))

    def simulate(self, experiment: str, n_trot: str, basis: str) -> JobRequest:
        setup = self.experiments[experiment]
        of_basis = {"basis": basis, "letters": setup.bases[basis], "check_terms": setup.check_terms(basis)}
        settings = self._slice(kinds.Simulation, experiment, n_trot=int(n_trot), **of_basis)
        return JobRequest(settings, self._sizes[experiment].simulate(settings.n_trot))

    def export(self) -> JobRequest:
        absent, waiting = [], dict[str, str]()
        for name, batches in self.measured.items():
            waiting |= {str(batches.paths[n]): lacks for n, lacks in batches.waiting.items()}
            if paths := {str(n): str(batches.paths[n]) for n in (*batches.absent, *batches.short)}:
                setup = self.experiments[name]
                sums = {
                    f"{basis}_{label}": setup.observables[basis][label] for _, basis, label in setup.series
                }
                absent.append(vars(self._slice(kinds.Drawing, name, paths=paths, sums=sums)))
        return JobRequest(
            kinds.Exporting(absent=absent, waiting=waiting, asked=time.time_ns() if absent else 0)
        )

    def unpack_instances(self, experiment: str, n_trot: str) -> JobRequest:
        self._complete_batch(experiment, n_trot)
        return self.sample(experiment, n_trot)

    def unpack_shots(self, experiment: str, n_trot: str, basis: str) -> JobRequest:
        letters, batch = self.experiments[experiment].bases[basis], self._complete_batch(experiment, n_trot)
        return JobRequest(
            kinds.Unpacking(
                experiment=experiment, n_trot=int(n_trot), basis=basis, letters=letters, batch=batch
            )
        )

    def controls(self, experiment: str, control_set: str) -> JobRequest:
        settings = self._slice(kinds.Controlling, experiment, control_set=control_set)
        return JobRequest(settings, self._sizes[experiment].controls(control_set))

    def estimate(self, experiment: str, basis: str, observable: str) -> JobRequest:
        settings = self._for_series(kinds.Estimating, experiment, basis, observable)
        return JobRequest(settings, self._sizes[experiment].estimate())

    def forecast(self, experiment: str, basis: str, observable: str) -> JobRequest:
        """A pilot needs the surrogate's budget, whatever the methods."""
        setup = self.experiments[experiment]
        own = {"has_checks": setup.checks > 0, "surrogate_terms": setup.config.surrogate_terms}
        settings = self._for_series(kinds.Forecasting, experiment, basis, observable, batches={}, **own)
        return JobRequest(settings, self._sizes[experiment].forecast())

    def replicate(self, experiment: str, chunk: str) -> JobRequest:
        """Chunks are always whole, so that raising `replicates` keeps every finished one."""
        size, setup = self.config.replicates_per_job, self.experiments[experiment]
        series = [
            (basis, name, setup.observables[basis][name], setup.runs[basis])
            for _, basis, name in setup.series
        ]
        numbers = list(range(int(chunk) * size, (int(chunk) + 1) * size))
        terms = {basis: setup.check_terms(basis) for basis in setup.bases}
        settings = self._slice(
            kinds.Replication, experiment, series=series, check_terms=terms, replicates=numbers, batches={}
        )
        return JobRequest(settings, self._sizes[experiment].replicate())

    def plot_experiment(self, experiment: str) -> JobRequest:
        """The circuit that it draws is the middle one of those with the most qubits."""
        points = self.points[experiment]
        qubits = max(self.experiments[point].qubits for point in points)
        widest = [point for point in points if self.experiments[point].qubits == qubits]
        sources = digest([self._sources[point] for point in points])
        settings = self._slice(kinds.Plotting, widest[len(widest) // 2], sources=sources)
        return JobRequest(settings, gathering(len(self.series_of(experiment))))

    def plot_rho2(self) -> JobRequest:
        return JobRequest(Settings())

    def summarize(self) -> JobRequest:
        published = published_percentiles(self.config, list(self.experiments.values()))
        sources = digest([*self._sources.values()])
        settings = self._slice(kinds.Summarizing, published=published, sources=sources)
        return JobRequest(settings, gathering(len(self.series)))

    def report(self) -> JobRequest:
        not_shown = {"replicates", "replicates_per_job"}
        if self.measured and "checks" not in self.config.model_fields_set:
            not_shown.add("checks")  # `checks: 0` would say that a device's checks were turned off
        settings = kinds.Reporting(
            **vars(self.summarize().settings),
            config=self.config.model_dump(exclude_none=True, exclude=not_shown),
            captions={
                path.stem: path.read_text("utf-8") for path in (ROOT / "workflow/report").glob("*.rst")
            },
            wrong_noise=[
                name
                for name, points in self.points.items()
                if any(self.experiments[point].has_wrong_model for point in points)
            ],
            measured=[entry.name for entry in self.config.experiments if entry.device],
        )
        return JobRequest(settings, gathering(len(self.series)))

    def gather_plans(self) -> JobRequest:
        sources = digest([digest(vars(self.forecast(*series).settings)) for series in self.series])
        settings = self._slice(kinds.Summarizing, published={}, sources=sources)
        return JobRequest(settings, gathering(len(self.series)))

    def judge(self) -> JobRequest:
        sources = digest([vars(self.replicate(name, "0").settings) for name in self.experiments])
        return JobRequest(self._slice(kinds.Judging, sources=sources))

    plot_summary, plot_calibration, plot_plans = summarize, judge, gather_plans

    @cached_property
    def _sources(self) -> dict[str, str]:
        return {
            name: digest([digest(vars(self.estimate(*series).settings)) for series in experiment.series])
            for name, experiment in self.experiments.items()
        }

    def _complete_batch(self, experiment: str, n_trot: str) -> str:
        """Its digest."""
        batches = self.measured[experiment]
        if int(n_trot) in batches.incomplete:
            path = batches.paths[int(n_trot)]
            raise ValueError(f"{path} lacks a device's results. The target export lists all that is missing.")
        return str(batches.stored[n_trot]["digest"])

    def _for_series(
        self, kind: type[Requested], experiment: str, basis: str, observable: str, **more: object
    ) -> Requested:
        setup = self.experiments[experiment]
        terms, bases = (
            setup.observables[basis][observable],
            {name: setup.bases[name] for name in setup.runs[basis]},
        )
        return self._slice(
            kind, experiment, basis=basis, observable=observable, terms=terms, bases=bases, **more
        )

    def _slice(self, kind: type[Requested], experiment: str = "", **given: object) -> Requested:
        """Each field comes from `given`, or else from the experiment, its keys or the top-level keys."""
        known = dict(self.config)
        known["readout_calibration"] = self.config.calibration_circuits
        if experiment:
            known |= dict(self.experiments[experiment].config) | vars(self.experiments[experiment])
            has_checks = known["checks"] or (experiment in self.measured and self.measured[experiment].checks)
            known["surrogate_terms"] *= bool("surrogate" in self.config.methods or has_checks)
            known["batches"] = self.measured[experiment].stored if experiment in self.measured else {}
            for key in ("scales", "batches") * ("n_trot" in given):
                known[key] = {n: value for n, value in known[key].items() if n == str(given["n_trot"])}
        known |= {"experiment": experiment, **given}
        return kind(**{key: known[key] for key in kind.keys})
