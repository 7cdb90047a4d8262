"""How large an experiment's jobs are: refuses what is past the limits, and says what the rest need.

The constants are upper bounds from `tests/benchmarks/run resources`, which checks them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cv4q.batch.batch_data import MAX_BITS
from cv4q.public import inner
from cv4q.quantum.engines.native.engine import BYTES_PER_AMPLITUDE, Engine
from cv4q.quantum.engines.native.exact import exact_schedule, exact_size
from cv4q.quantum.engines.simulator import preparation_channel
from cv4q.quantum.paulis.labels import parse_pauli
from cv4q.quantum.paulis.observables import MAX_LISTED
from cv4q.quantum.shots.outcomes import check_size, outcome_type
from cv4q.statistics.products import MAX_CONTROLS
from cv4q.statistics.sample_diagnostics import CONE_METHODS
from cv4q.study.setup.config import Config
from cv4q.study.setup.experiment import Experiment
from cv4q.study.setup.messages import about

MAX_INDICES = 2**31
_MAX_THREADS = 8
_SECONDS_PER_THREAD = 30
_SMALL_SECONDS, _SMALL_MB = 60, 500
# A cluster job runs under up to three Snakemake processes, each of which reads the config.
_LAUNCH_MB, _LAUNCH_SECONDS, _LAUNCHERS = 700, 30, 3
_SLOWER_NODE = 3
_MODELS_SHARE, _CONE_QUBITS = 0.25, 30


@dataclass(frozen=True)
class Demand:
    """What one job's own process needs."""

    seconds: float
    megabytes: float
    threads: int = 1

    @property
    def small(self) -> bool:
        """Whether to share a cluster job with others."""
        return self.seconds <= _SMALL_SECONDS and self.megabytes <= _SMALL_MB and self.threads == 1

    def mem_mb(self, attempt: int) -> int:
        return math.ceil(_LAUNCH_MB + self.megabytes) * 2 ** (attempt - 1)

    def after(self, readings: Sequence["Demand"]) -> "Demand":
        """With what the launch spends on reading more points of a sweep. No thread helps with that."""
        seconds = self.seconds + self.threads * _LAUNCHERS * sum(each.seconds for each in readings)
        return Demand(
            seconds, self.megabytes + _LAUNCHERS * sum(each.megabytes for each in readings), self.threads
        )

    def minutes(self, attempt: int, threads: int) -> int:
        return math.ceil((_LAUNCH_SECONDS + _SLOWER_NODE * self.seconds / threads) / 60) * 2 ** (attempt - 1)


def gathering(files: int) -> Demand:
    """Of a job that joins the files of this many observables into one table, and perhaps draws it."""
    return Demand(max(30, 15 + 0.03 * files), max(500, 200 + 0.3 * files))


def _check_checks(checks: int, shots: int, qubits: int, gates: int) -> None:
    from cv4q.quantum.checks.drawing import MAX_GATES

    if (bits := checks * shots * qubits) > MAX_BITS or checks * gates > MAX_GATES:
        raise ValueError(
            f"{checks:,} checks would have {checks * gates:,} gates and read {bits:,} bits in each basis; "
            f"the limits are {MAX_GATES:,} and {MAX_BITS:,}. Set checks to a lower number."
        )


class Work(NamedTuple):
    """Of an engine, in its costliest basis."""

    cost: float
    width: int


class Sizes:
    """Schedules the deepest circuit; a shallower one is taken to cost its share of the gates."""

    def __init__(self, experiment: Experiment, config: Config) -> None:
        self._experiment, self._config = experiment, config
        self._depths = experiment.depths
        noisy_circuit = experiment.deepest
        deepest = noisy_circuit.circuit
        self._gates = len(deepest.steps)
        check_size(config.instances, config.shots, experiment.qubits)
        if experiment.readout and not experiment.config.device:
            with about("readout_calibration"):
                check_size(config.calibration_circuits, config.shots, experiment.qubits)
        self._check_gates = (len(deepest.layer_types) + 1) * experiment.qubits  # of each
        if config.checks:
            with about("checks"):
                _check_checks(config.checks, config.shots, experiment.qubits, self._check_gates)
        self._sites = sum(len(experiment.channels[number].rates) for number in deepest.layer_types)
        if (indices := max(config.instances, 100) * self._sites) > MAX_INDICES:
            raise ValueError(
                f"{config.instances:,} instances of {self._sites:,} sites would need "
                f"{3 * indices / 2**30:,.0f} GiB; the limit is {MAX_INDICES:,} indices."
            )
        if whole := [method for method in config.methods if method not in CONE_METHODS]:
            with about(f"{whole[0]} uses the whole circuit's weight, unlike {' and '.join(CONE_METHODS)}"):
                noisy_circuit.qpd.weights(noisy_circuit.qpd.sample(1, seed=0))  # refuses a γ that overflows
        self.groups = int(inner(noisy_circuit.qpd).groups.max(initial=-1)) + 1
        if "cv4" in config.methods and self.groups >= MAX_CONTROLS:
            raise ValueError(
                f"cv4 would need {self.groups:,} controls; the limit is {MAX_CONTROLS}. Leave it out."
            )

        program = noisy_circuit.program
        self._start = preparation_channel(
            np.array(experiment.preparation) if experiment.preparation else None
        )
        self._errors = program.sites(experiment.errors)
        if self._start.rates:
            self._errors = program.after_preparation(np.array(self._start.rates), self._errors)
        mean_factor = math.exp(experiment.config.rate_spread**2 / 2)
        self._hits = float(noisy_circuit.sites.rates.sum() + mean_factor * self._errors.rates.sum())
        sums = [terms for by_name in experiment.observables.values() for terms in by_name.values()]
        used = len(deepest.used) or 1
        self._terms = max(len(t) if isinstance(t, dict) else min(2**used, MAX_LISTED) for t in sums)
        # Terms share models, and in a wide circuit each model sees a small part of the rotations.
        models = max(1, min(self._terms, 2 * used) * min(_MODELS_SHARE, _CONE_QUBITS / used))
        self._mixes = experiment.config.surrogate_terms * len(program.angles) * models
        self._mixes *= "surrogate" in config.methods or config.checks > 0
        self._surrogate_mb = 1e-4 * self._mixes
        # In one basis: each check takes some terms back through every layer, on ever more qubits.
        layers, paths = len(deepest.layer_types), min(len(sums) * self._terms, 3 * used + 32)
        self._path_factors = config.checks * paths * layers * min(used, layers)
        self._fit_seconds = (0.5 + 0.03 * used + 3e-7 * self._path_factors) * bool(config.checks)
        self._fit_mb = (150 + used + 1.5e-5 * self._path_factors) * bool(config.checks)
        # The array, the library's copy and the file's image.
        self._outcome_mb = 3e-6 * config.instances * config.shots * outcome_type(experiment.qubits).itemsize
        self._per_qubit = 3e-8 * experiment.qubits * (experiment.is_wide + 2 * bool(experiment.readout))
        self._largest_set = "cv4" if {"cv4", "auto"} & set(config.methods) else "cv2"
        self._labels = dict.fromkeys(label for terms in sums if isinstance(terms, dict) for label in terms)
        self._by_cones = experiment.is_wide or experiment.config.device  # the estimates find the exact values

    @cached_property
    def exact(self) -> Work:
        """The noiseless values."""
        program = self._experiment.deepest.program
        if self._by_cones:
            width, cost, _ = exact_size(
                program, [p for label in self._labels if (p := parse_pauli(label)[0])]
            )
            return Work(cost, width)
        schedules = [exact_schedule(program, letters) for letters in self._experiment.bases.values()]
        return Work(
            max(schedule.cost for schedule in schedules), max(schedule.width for schedule in schedules)
        )

    @cached_property
    def noisy(self) -> Work:
        """The simulation. It is refused if it is out of reach, which a plan or a device need not mind."""
        experiment, config = self._experiment, self._config
        noisy_circuit, bases = experiment.deepest, experiment.bases.values()
        chosen = [
            Engine(noisy_circuit.program, noisy_circuit.sites, self._errors, b).choose(
                config.instances, config.shots
            )
            for b in bases
        ]
        width = max(schedule.width for schedule, _ in chosen)
        if config.engine == "aer":
            from cv4q.quantum.engines.aer import aer_qubits

            channels = [*experiment.channels, *experiment.errors, self._start]
            width = max(len(aer_qubits(noisy_circuit.circuit, channels, letters)) for letters in bases)
        return Work(max(cost for _, cost in chosen), width)

    def reading(self) -> Demand:
        """Of the Snakefile, for this one experiment."""
        size = self._sites + self._gates
        return Demand(0.01 + 1.2e-5 * size, 0.2 + 4e-4 * size)

    def sample(self, n_trot: int) -> Demand:
        sites = self._sites * self._share(n_trot)
        indices = self._config.instances * sites
        megabytes = 80 + 3e-6 * indices + 1e-3 * sites + 1e-4 * self._config.instances
        return Demand(1 + 3e-8 * indices + 2e-5 * sites, megabytes)

    def simulate(self, n_trot: int) -> Demand:
        seconds, threads = self._simulation(self._share(n_trot))
        exact_seconds, exact_mb = 1e-7 * self.exact.cost * self._share(n_trot), 1e-4 * 2**self.exact.width
        if self._by_cones:
            exact_seconds = exact_mb = 0
        # A node's first job may have to compile the kernel, which takes 10 s and 300 MB.
        megabytes = max(350, self.sample(n_trot).megabytes + 100 + exact_mb + self._simulation_mb(threads))
        return Demand(15 + self.sample(n_trot).seconds + seconds + exact_seconds, megabytes, threads)

    def controls(self, control_set: str) -> Demand:
        controls = self.groups + 1 if control_set == "cv4" else 5
        moments, values = self._sites * controls, self._config.instances * controls
        seconds = sum(
            self.sample(n).seconds - 0.9 + 5e-8 * moments * controls + 2e-7 * values * (1 + self._hits)
            for n in self._depths
        )
        megabytes = 100 + 2e-4 * moments + 3e-5 * values * (2 + len(self._depths))
        return Demand(1 + seconds, self.sample(self._depths[-1]).megabytes + megabytes)

    def estimate(self) -> Demand:
        seconds = len(self._depths) * (self.sample(self._depths[-1]).seconds - 0.9 + self._analysis())
        seconds += len(self._depths) * 1e-8 * self.exact.cost * self._by_cones
        bases = max(map(len, self._experiment.runs.values()))
        megabytes = bases * self._outcome_mb + 1e-4 * 2**self.exact.width + self._surrogate_mb
        megabytes += 6e-5 * self._terms * self._config.instances + bases * self._fit_mb
        return Demand(15 + seconds, max(350, 2 * self.controls(self._largest_set).megabytes + megabytes))

    def forecast(self) -> Demand:
        """The pilots have a budget of their own."""
        each = 60 + 30 * self._fit_seconds  # a plan with checks takes some tens of trials
        return Demand(15 + each * len(self._depths), 1500 + self._surrogate_mb + self._fit_mb)

    def replicate(self) -> Demand:
        bases, series = len(self._experiment.bases), len(self._experiment.series)
        _, threads = self._simulation(1)
        simulation = bases * sum(self._simulation(self._share(n))[0] for n in self._depths)
        analysis = series * len(self._depths) * self._analysis() + self.controls(self._largest_set).seconds
        seconds = simulation + threads * analysis  # only the simulation uses the threads
        megabytes = self.estimate().megabytes + self._simulation_mb(threads) + series * self._surrogate_mb
        return Demand(15 + self._config.replicates_per_job * seconds, megabytes, threads)

    def _share(self, n_trot: int) -> float:
        return (len(self._experiment.at(n_trot).steps) + 1) / (self._gates + 1)

    def _simulation(self, share: float) -> tuple[float, int]:
        shots = self._config.instances * self._config.shots
        if self._config.engine == "aer":
            qubits = self.noisy.width
            gates = share * qubits * self._gates
            per_shot = 2e-6 + gates * (2e-7 + 2e-10 * 2**qubits) * (qubits > 5)
            seconds = 2e-4 * self._config.instances * gates + shots * per_shot
        else:
            speed = 3e-10 if self.noisy.width < 13 else 8e-10  # a wide state no longer fits in the cache
            seconds = speed * self.noisy.cost * share + shots * (4e-7 + 5e-8 * self._hits + self._per_qubit)
        threads = min(_MAX_THREADS, max(1, int(seconds / _SECONDS_PER_THREAD)))
        of_checks = (
            2e-7 * self._path_factors + 2e-8 * self._config.checks * self._config.shots * self._check_gates
        )
        return seconds + threads * share * of_checks, threads  # the checks use one thread

    def _simulation_mb(self, threads: int) -> float:
        state = (16 if self._config.engine == "aer" else BYTES_PER_AMPLITUDE) * 2**self.noisy.width
        of_checks = (
            8e-6 * self._path_factors
            + 3e-6 * self._config.checks * self._config.shots * self._experiment.qubits
        )
        return self._outcome_mb + threads * (20 + 1e-6 * state) + 100 + of_checks

    def _analysis(self) -> float:
        """Seconds for one task."""
        per_instance = 1e-7 * self._config.shots + 2e-7 * (50 + self.groups) + 2e-9 * self._mixes
        per_instance += self._terms * (2e-6 + 1e-9 * self._config.shots)
        plain = 0.02 + 2e-3 * self._terms + self._config.instances * per_instance + 1e-6 * self._mixes
        # With checks, each method is fitted before and after the correction, and without it.
        bases = max(map(len, self._experiment.runs.values()))
        return plain * (3 if self._config.checks else 1) + bases * self._fit_seconds
