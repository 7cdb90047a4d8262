"""A study: its checked config and experiments, and the settings and demand of each of its jobs.

The jobs know each point of a sweep as an experiment of its own. A series is one observable of one experiment
in one basis, at all depths. An experiment on a device takes its shots from batches, which are the files
under measured/, and any other is simulated. A depth with noise gains is extrapolated, and any other has PEC.
"""

import math
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from cv4q.batch.learning import read_any_batch
from cv4q.notices import notify
from cv4q.quantum.learning.repetitions import GUESS, wanted_shots
from cv4q.statistics.methods import METHODS
from cv4q.study import settings as kinds
from cv4q.study.device_batches import missing_jobs
from cv4q.study.settings import Settings, digest
from cv4q.study.setup.batches import Batches
from cv4q.study.setup.config import Config, check_config
from cv4q.study.setup.experiment import Experiment, Series, read_points
from cv4q.study.setup.messages import ConfigError, errors_in
from cv4q.study.setup.paper import published_percentiles
from cv4q.study.setup.shipped import ROOT
from cv4q.study.setup.sizes import NOTHING, SMALL_JOB, Demand, Sizes, gathering

JobSettings = TypeVar("JobSettings", bound=Settings)
_LEARNING_SHARE = 0.25  # the most that learning the noise adds to the shots of an experiment's instances


class JobRequest(NamedTuple):
    """What a job is told, and the time and memory that it needs."""

    settings: Settings
    demand: Demand = SMALL_JOB


class Study:
    """Has a method for each rule of the workflow, which turns the rule's wildcards into a `JobRequest`.

    Args:
        folder: Where the batches of experiments on a device lie.
        simulates: Whether to refuse at once a circuit that cannot be simulated, or only its simulation.

    Attributes:
        experiments: All points of all experiments, by the points' names.
        points: The names of each experiment's points, by its name in the config.
        measured: The batches of each point that runs on a device.
        simulated: The names of the other points.
        is_waiting: Whether some batch lacks a device's results.
        sweep_reading: What a cluster job's launch spends on reading the sweeps' further points.
        chunks: The numbers of each experiment's `replicate` jobs.
    """

    def __init__(self, config: Config, folder: Path = Path("measured"), *, simulates: bool = True) -> None:
        self.experiments: dict[str, Experiment] = {}
        self.points: dict[str, list[str]] = {}
        for entry in config.experiments:
            points = read_points(entry, config.checks_for(entry), folder)
            self.experiments |= {point.name: point for point in points}
            self.points[entry.name] = [point.name for point in points]

        has_large_circuit = any(experiment.is_large for experiment in self.experiments.values())
        if has_large_circuit and "methods" not in config.model_fields_set:
            cone_methods = [method.name for method in METHODS.values() if method.uses_cones]
            config = config.model_copy(update={"methods": cone_methods})
        self.config = config

        self.measured: dict[str, Batches] = {}
        self._sizes: dict[str, Sizes] = {}
        for name, experiment in self.experiments.items():
            with errors_in(experiment.point.place):
                if experiment.config.device:
                    batches = self.measured[name] = Batches(experiment, config, folder)
                    counts = {
                        "instances": batches.instances,
                        "shots": batches.shots,
                        "checks": batches.checks,
                    }
                else:
                    counts = {"checks": experiment.checks}
                gains = self._gains_by_depth(name)
                if any(gains.values()):
                    experiment.check_extrapolable()
                self._sizes[name] = Sizes(experiment, config.model_copy(update=counts), gains)
                if simulates and not experiment.config.device:
                    self._sizes[name].simulate(experiment.depths[-1])  # refuses what is out of reach

        self.simulated = [name for name in self.experiments if name not in self.measured]
        self.is_waiting = any(batches.incomplete for batches in self.measured.values())
        self.series = [series for experiment in self.experiments.values() for series in experiment.series]
        self.sweep_reading = NOTHING
        for names in self.points.values():
            for name in names[1:]:
                self.sweep_reading += self._sizes[name].reading()
        self.chunks = range(math.ceil(config.replicates / config.replicates_per_job))

    def control_sets(self, experiment: str) -> list[str]:
        return self._sizes[experiment].control_sets

    def pec_depths(self, experiment: str) -> list[int]:
        return [n_trot for n_trot, gains in self._gains_by_depth(experiment).items() if not gains]

    def series_of(self, experiment: str) -> list[Series]:
        """Return the series of all points of an experiment, which is given by its name in the config."""
        return [series for point in self.points[experiment] for series in self.experiments[point].series]

    def asks_for(self, experiment: str = "", **wildcards: str) -> bool:
        """Return whether the config has a job with these wildcards."""
        if not wildcards:
            return True
        point = self.experiments[experiment]
        allowed: dict[str, Iterable[object]] = {
            "n_trot": point.depths,
            # An estimate's basis may be a label such as x+z, which stands for several.
            "basis": point.observables if "observable" in wildcards else point.bases,
            "observable": point.observables.get(wildcards.get("basis", ""), ()),
            "control_set": self.control_sets(experiment),
            "chunk": self.chunks,
        }
        return all(value in map(str, allowed[name]) for name, value in wildcards.items())

    def sample(self, experiment: str, n_trot: str) -> JobRequest:
        settings = self._settings(kinds.Sampling, experiment, n_trot=int(n_trot))
        return JobRequest(settings, self._sizes[experiment].sample())

    def simulate(self, experiment: str, n_trot: str, basis: str) -> JobRequest:
        point = self.experiments[experiment]
        settings = self._settings(
            kinds.Simulation,
            experiment,
            n_trot=int(n_trot),
            basis=basis,
            letters=point.bases[basis],
            check_terms=point.check_terms(basis),
        )
        return JobRequest(settings, self._sizes[experiment].simulate(int(n_trot)))

    def export(self) -> JobRequest:
        drawings = []
        waiting = {}
        learnings: dict[str, kinds.Learning] = {}
        for name, batches in self.measured.items():
            absent, to_learn = batches.absent, self.experiments[name].to_learn
            if absent and to_learn:  # the instances can be drawn only from the learned noise
                absent = []
                if to_learn.exists():
                    waiting[str(to_learn)] = missing_jobs(read_any_batch(to_learn))
                else:
                    learnings.setdefault(str(to_learn), self._learning(name))
            for n_trot, jobs in batches.waiting.items():
                waiting[str(batches.paths[n_trot])] = jobs
            paths = {str(n_trot): str(batches.paths[n_trot]) for n_trot in (*absent, *batches.short)}
            if paths:
                point = self.experiments[name]
                sums = {
                    f"{basis}_{observable}": point.observables[basis][observable]
                    for _, basis, observable in point.series
                }
                drawings.append(vars(self._settings(kinds.Drawing, name, paths=paths, sums=sums)))
        asked = time.time_ns() if drawings or learnings else 0
        return JobRequest(kinds.Exporting(absent=drawings, learnings=learnings, waiting=waiting, asked=asked))

    def unpack_instances(self, experiment: str, n_trot: str) -> JobRequest:
        self._check_batch_is_complete(experiment, n_trot)
        return self.sample(experiment, n_trot)

    def unpack_shots(self, experiment: str, n_trot: str, basis: str) -> JobRequest:
        self._check_batch_is_complete(experiment, n_trot)
        settings = kinds.Unpacking(
            experiment=experiment,
            n_trot=int(n_trot),
            basis=basis,
            letters=self.experiments[experiment].bases[basis],
            batch=self.measured[experiment].stored[n_trot]["digest"],
        )
        return JobRequest(settings)

    def controls(self, experiment: str, control_set: str) -> JobRequest:
        depths = self.pec_depths(experiment)
        settings = self._settings(kinds.Controlling, experiment, control_set=control_set, depths=depths)
        return JobRequest(settings, self._sizes[experiment].controls())

    def estimate(self, experiment: str, basis: str, observable: str) -> JobRequest:
        methods = self._method_values(experiment, self._gains_by_depth(experiment).values())
        settings = self._series_settings(kinds.Estimating, Series(experiment, basis, observable), **methods)
        return JobRequest(settings, self._sizes[experiment].estimate())

    def forecast(self, experiment: str, basis: str, observable: str) -> JobRequest:
        point = self.experiments[experiment]
        if point.to_learn:
            notify(
                f"experiment {point.config.name}: Until its noise is learned, its plan goes by {GUESS}.",
                "rough-noise",
            )
        methods = self._method_values(experiment, [point.config.gains])
        methods["surrogate_terms"] = point.config.surrogate_terms  # a pilot needs it, whatever the methods
        settings = self._series_settings(
            kinds.Forecasting,
            Series(experiment, basis, observable),
            batches={},
            has_checks=point.checks > 0,
            **methods,
        )
        return JobRequest(settings, self._sizes[experiment].forecast())

    def replicate(self, experiment: str, chunk: str) -> JobRequest:
        point = self.experiments[experiment]
        # A chunk is always whole, so that raising `replicates` keeps every finished one.
        first = int(chunk) * self.config.replicates_per_job
        settings = self._settings(
            kinds.Replication,
            experiment,
            series=[
                (basis, name, point.observables[basis][name], point.bases_by_label[basis])
                for _, basis, name in point.series
            ],
            check_terms={basis: point.check_terms(basis) for basis in point.bases},
            replicates=list(range(first, first + self.config.replicates_per_job)),
            batches={},
            **self._method_values(experiment, [point.config.gains]),
        )
        return JobRequest(settings, self._sizes[experiment].replicate())

    def plot_experiment(self, experiment: str) -> JobRequest:
        """Return the job that draws all points of an experiment, which is given by its name in the config.

        The circuit that it draws is the middle one of those with the most qubits.
        """
        points = self.points[experiment]
        most_qubits = max(self.experiments[point].qubits for point in points)
        widest = [point for point in points if self.experiments[point].qubits == most_qubits]
        sources = digest([self._estimate_digests[point] for point in points])
        settings = self._settings(kinds.Plotting, widest[len(widest) // 2], sources=sources)
        return JobRequest(settings, gathering(len(self.series_of(experiment))))

    def plot_rho2(self) -> JobRequest:
        return JobRequest(Settings())

    def summarize(self) -> JobRequest:
        published = published_percentiles(self.config, list(self.experiments.values()))
        sources = digest(list(self._estimate_digests.values()))
        settings = self._settings(kinds.Summarizing, published=published, sources=sources)
        return JobRequest(settings, gathering(len(self.series)))

    def report(self) -> JobRequest:
        settings = kinds.Reporting(
            **vars(self.summarize().settings),
            config=self._shown_config(),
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
        settings = self._settings(kinds.Summarizing, published={}, sources=sources)
        return JobRequest(settings, gathering(len(self.series)))

    def judge(self) -> JobRequest:
        sources = digest([vars(self.replicate(name, "0").settings) for name in self.experiments])
        return JobRequest(self._settings(kinds.Judging, sources=sources))

    # Each of these figures depends on the same settings as the table that it draws.
    plot_summary = summarize
    plot_calibration = judge
    plot_plans = gather_plans

    @cached_property
    def _estimate_digests(self) -> dict[str, str]:
        """A digest of the settings behind each point's estimates.

        A job that gathers estimates holds these, so that it runs again when a series is removed.
        """
        return {
            name: digest([digest(vars(self.estimate(*series).settings)) for series in experiment.series])
            for name, experiment in self.experiments.items()
        }

    def _shown_config(self) -> dict[str, Any]:
        """Return the config for the report, without the defaults that do not hold in this study."""
        config = self.config
        shown = config.model_dump(exclude_none=True, exclude={"replicates", "replicates_per_job"})
        has_default_checks = any(entry.device or entry.gains for entry in config.experiments)
        if has_default_checks and "checks" not in config.model_fields_set:
            del shown["checks"]  # `checks: 0` would say that they were turned off
        if not any(map(self.pec_depths, self.experiments)):
            del shown["methods"]
        for entry, shown_entry in zip(config.experiments, shown["experiments"], strict=True):
            if entry.gains and entry.extrapolation_terms is None:
                del shown_entry["surrogate_terms"]
        return shown

    def _learning(self, name: str) -> kinds.Learning:
        """Return what it takes to draw the batch that learns a point's noise."""
        point, config = self.experiments[name], self.config
        batch_count = len(self.points[point.config.name]) * len(point.depths)
        all_shots = batch_count * len(point.bases) * config.instances * config.shots
        return kinds.Learning(
            circuit=point.encoded_circuit,
            n_trot=point.depths[-1],
            shots=min(wanted_shots(point.deepest.circuit, config.precision), _LEARNING_SHARE * all_shots),
            shot_seconds=config.shot_seconds,
            seed=int(digest([config.seed, point.config.name, "learn"]), 16),
        )

    def _gains_by_depth(self, name: str) -> dict[int, list[float] | None]:
        """Return the gains at each of a point's depths, or None for PEC. A batch outranks the config."""
        if name in self.measured:
            return self.measured[name].gains
        experiment = self.experiments[name]
        return dict.fromkeys(experiment.depths, experiment.config.gains)

    def _method_values(self, name: str, gains: Collection[list[float] | None]) -> dict[str, Any]:
        """Return the methods and the budgets for a job whose depths have these gains, or None for PEC.

        What no depth uses gets a fixed value, so that an edit of it does not run the job again.
        """
        experiment, batches = self.experiments[name], self.measured.get(name)
        has_pec = None in gains
        has_checks = experiment.checks > 0 or (batches is not None and batches.checks > 0)
        uses_surrogate = has_checks or any(method.uses_surrogate for method in self.config.chosen_methods)
        return {
            "methods": self.config.methods if has_pec else [],
            "surrogate_terms": experiment.config.surrogate_terms if has_pec and uses_surrogate else 0,
            "extrapolation_terms": experiment.config.extrapolation_terms if any(gains) else None,
        }

    def _check_batch_is_complete(self, experiment: str, n_trot: str) -> None:
        batches = self.measured[experiment]
        if int(n_trot) in batches.incomplete:
            path = batches.paths[int(n_trot)]
            raise ValueError(f"{path} lacks a device's results. The target export lists all that is missing.")

    def _series_settings(self, kind: type[JobSettings], series: Series, **own_values: object) -> JobSettings:
        point = self.experiments[series.experiment]
        return self._settings(
            kind,
            series.experiment,
            basis=series.basis,
            observable=series.observable,
            terms=point.observables[series.basis][series.observable],
            bases={name: point.bases[name] for name in point.bases_by_label[series.basis]},
            **own_values,
        )

    def _settings(self, kind: type[JobSettings], experiment: str = "", **own_values: object) -> JobSettings:
        """Return a job's settings.

        Each field comes from `own_values`, or else from the experiment, or else from the config's top level.
        """
        values: dict[str, Any] = dict(self.config)
        values["readout_calibration"] = self.config.calibration_circuits
        if experiment:
            values |= self._experiment_values(experiment)
        if "n_trot" in own_values:  # a job at one depth must not run again when another depth changes
            depth = str(own_values["n_trot"])
            for key in ("scales", "batches"):
                values[key] = {n_trot: value for n_trot, value in values[key].items() if n_trot == depth}
        values |= own_values
        return kind(**{key: values[key] for key in kind.keys})

    def _experiment_values(self, name: str) -> dict[str, Any]:
        """Return an experiment's keys in the config, with the files' content in place of their names."""
        experiment = self.experiments[name]
        batches = self.measured.get(name)
        return dict(experiment.config) | {
            "experiment": name,
            "swept": experiment.swept,
            "depths": experiment.depths,
            "circuit": experiment.encoded_circuit,
            "is_wide": experiment.is_wide,
            "noise": experiment.encoded_noise,
            "scales": experiment.scales,
            "simulated_noise": experiment.encoded_errors,
            "readout": experiment.readout,
            "preparation": experiment.preparation,
            "checks": experiment.checks,
            "bases": experiment.bases,
            "device_bases": experiment.device_bases,
            "batches": {} if batches is None else batches.stored,
        }


def checked_study(
    layers: Sequence[Mapping[str, object]], folder: Path = Path("measured"), *, simulates: bool = True
) -> Study:
    """Return the study that these layers of config describe.

    The error lists all mistakes in the config's own keys and values. Once those are mended, it gives the
    first mistake in the files that the config names, or the first limit that the study is past.
    """
    try:
        return Study(check_config(*layers), folder, simulates=simulates)
    except ConfigError:
        raise
    except ValueError as error:
        raise ConfigError([str(error)]) from None
