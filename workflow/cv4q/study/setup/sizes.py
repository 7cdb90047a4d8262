"""Refuses an experiment that is past the limits, and bounds the time and memory that its jobs need.

A cluster ends a job that takes more than it asked for, so the bounds are coarse and generous. Each counts
the items that a job handles in the experiment's deepest circuit, and charges a fixed cost for each. The
benchmark `resources` compares the bounds with what jobs use.

A site is a place in the circuit at which PEC may insert a Pauli, and an index is one instance's choice at
one site. Checks are Clifford circuits that measure how a device differs from its noise model.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cv4q.public import inner
from cv4q.quantum.engines.device import preparation_channel
from cv4q.quantum.engines.native.engine import BYTES_PER_AMPLITUDE, Engine
from cv4q.quantum.engines.native.exact import exact_schedule, exact_size
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.labels import parse_pauli
from cv4q.quantum.paulis.observables import MAX_LISTED
from cv4q.quantum.rotations import Sites
from cv4q.quantum.shots.bits import check_size, outcome_type
from cv4q.statistics.controls import CONTROL_SETS, MAX_CONTROLS
from cv4q.statistics.methods import CV4, METHODS
from cv4q.store.job_shots import MAX_BITS
from cv4q.study.setup.config import Config
from cv4q.study.setup.experiment import Experiment
from cv4q.study.setup.messages import errors_in

MAX_INDICES = 2**31
_MAX_THREADS = 8
_SECONDS_PER_THREAD = 30
# An extrapolation gets threads sooner, since one such job goes through all depths and has few beside it.
_SURROGATE_SECONDS_PER_THREAD = 6
_SMALL_SECONDS, _SMALL_MB = 60, 750
# A cluster job runs under up to three Snakemake processes, each of which reads the config.
_LAUNCH_MB, _LAUNCH_SECONDS, _LAUNCHERS = 700, 30, 3
_SLOWER_NODE = 3  # how much slower than the benchmark's machine a node may be


@dataclass(frozen=True)
class Demand:
    """The time and memory that a job's own process needs. `seconds` is the sum over its threads."""

    seconds: float
    megabytes: float
    threads: int = 1

    def __add__(self, other: "Demand") -> "Demand":
        """Return the demand of doing both. The part with fewer threads leaves the others idle."""
        threads = max(self.threads, other.threads)
        wall_seconds = self.seconds / self.threads + other.seconds / other.threads
        return Demand(threads * wall_seconds, self.megabytes + other.megabytes, threads)

    def __mul__(self, count: float) -> "Demand":
        """Return the demand of `count` such items, all held in memory at once."""
        return Demand(count * self.seconds, count * self.megabytes, self.threads)

    def repeated(self, count: float) -> "Demand":
        """Return the demand of doing this work `count` times, one after the other."""
        return replace(self, seconds=count * self.seconds)

    @property
    def is_small(self) -> bool:
        """Whether the job should share a cluster job with others."""
        return self.seconds <= _SMALL_SECONDS and self.megabytes <= _SMALL_MB and self.threads == 1

    def mem_mb(self, attempt: int) -> int:
        return math.ceil(_LAUNCH_MB + self.megabytes) * 2 ** (attempt - 1)

    def minutes(self, attempt: int, threads: int) -> int:
        seconds = _LAUNCH_SECONDS + _SLOWER_NODE * self.seconds / threads
        return math.ceil(seconds / 60) * 2 ** (attempt - 1)


NOTHING = Demand(0, 0)
SMALL_JOB = Demand(30, 500)  # for a job whose work hardly depends on the study's size
_START = Demand(15, 400)  # imports, and the kernel that a node's first job may have to compile
_GATHERING_START = Demand(25, 500)  # with xarray and Matplotlib
_PILOT = Demand(60, 1500)  # a plan's pilot at one depth has a budget of its own
_PLAN_FITS = 30  # a plan with checks fits the device to some tens of trials
_FIT_START = Demand(1, 150)
# The cost of one item of each kind.
_INDEX = Demand(5e-8, 6e-6)
_SITE = Demand(2e-5, 2e-3)
_VALUE = Demand(2e-6, 1e-4)  # of a control or a term, for one instance
_SURROGATE_TERM = Demand(1e-6, 1e-4)  # of one model, at one rotation
_PATH_FACTOR = Demand(3e-7, 1.5e-5)  # of a Pauli that a check takes back through one layer, on one qubit
_EXTRAPOLATION_TERM = Demand(1e-6, 7e-5)  # of one Pauli's surrogates at all their budgets, at one rotation
_FITTED_QUBIT = Demand(0.03, 1)
_GATHERED_FILE = Demand(0.03, 0.3)


def gathering(files: int) -> Demand:
    """Return the demand of a job that joins this many observables' files, and perhaps draws them."""
    return _GATHERING_START + _GATHERED_FILE * files


class _EngineWork(NamedTuple):
    """The work of a state-vector engine, in the basis that costs it most."""

    cost: float  # in the engine's own count of operations
    width: int  # qubits that are live at once


class Sizes:
    """The demands of one experiment's jobs. Making it refuses an experiment that is past the limits.

    Args:
        gains: By depth, its noise gains, or None if it has PEC.

    Attributes:
        control_sets: The paper's CV sets that the experiment's methods evaluate.
    """

    def __init__(
        self, experiment: Experiment, config: Config, gains: Mapping[int, Sequence[float] | None]
    ) -> None:
        self._experiment = experiment
        self._pec_depths = [n_trot for n_trot in gains if not gains[n_trot]]
        self._config = config
        circuit = experiment.deepest.circuit
        self._gates = len(circuit.steps)
        self._layers = len(circuit.layer_types)
        self._used_qubits = len(circuit.used) or 1
        self._sites = sum(len(experiment.channels[number].rates) for number in circuit.layer_types)
        self._check_gates = config.checks * (self._layers + 1) * experiment.qubits  # in one basis
        self._check_bits = config.checks * config.shots * experiment.qubits
        self._check_limits()

        # cv4 has the weight as a control, and one more for each group of sites. The other sets have five.
        groups = int(inner(experiment.deepest.qpd).groups.max(initial=-1)) + 1
        methods = config.chosen_methods if self._pec_depths else []
        wanted = {name for method in methods for name in method.control_sets}
        if groups >= MAX_CONTROLS:
            if CV4 in methods:
                raise ValueError(
                    f"{CV4.name} would need {groups:,} controls; the limit is {MAX_CONTROLS}. Leave it out."
                )
            wanted.discard(CV4.name)
        self.control_sets = [name for name in CONTROL_SETS if name in wanted]
        self._controls = max(5, groups + 1) if CV4.name in wanted else 5

        self._terms = max(  # of the longest observable
            len(spec) if isinstance(spec, dict) else min(2**self._used_qubits, MAX_LISTED)
            for spec in experiment.observable_specs()
        )
        # Paulis that strike in one shot, whether PEC inserts them or the simulated device does.
        self._error_sites = self._simulated_errors()
        mean_spread = math.exp(experiment.config.rate_spread**2 / 2)
        highest_gain = max(experiment.config.gains or [1])
        inserted_rates = max(1, highest_gain - 1) * experiment.deepest.sites.rates.sum()
        self._hits = float(inserted_rates + mean_spread * self._error_sites.rates.sum())

    def reading(self) -> Demand:
        """Return what a cluster job's Snakemake processes spend on reading this experiment."""
        return (Demand(0.01, 0.2) + Demand(1.2e-5, 4e-4) * (self._sites + self._gates)) * _LAUNCHERS

    def sample(self) -> Demand:
        return _START + self._instances()

    def simulate(self, n_trot: int) -> Demand:
        """Return a simulation's demand. A circuit that is out of the engine's reach is refused."""
        demand = self.sample() + self._simulation(n_trot).repeated(2) + self._outcomes()  # with the raw run
        if not self._estimates_find_exact_values:
            demand += self._exact_values()
        return demand

    def controls(self) -> Demand:
        return _START + (self._instances() + self._control_values()).repeated(len(self._experiment.depths))

    def estimate(self) -> Demand:
        depths = len(self._experiment.depths)
        if len(self._pec_depths) == depths:
            return self.controls() + self._analysis().repeated(depths)
        extrapolations = (self._instances() + self._extrapolation()).repeated(depths - len(self._pec_depths))
        if not self._pec_depths:
            return _START + extrapolations
        return self.controls() + self._analysis().repeated(len(self._pec_depths)) + extrapolations

    def forecast(self) -> Demand:
        surrogate = self._extrapolation_surrogates() if self._experiment.config.gains else self._surrogate()
        one_depth = _PILOT + surrogate + self._checks().repeated(_PLAN_FITS)
        return _START + one_depth.repeated(len(self._experiment.depths))

    def replicate(self) -> Demand:
        """Return the demand of a job that repeats the whole experiment `replicates_per_job` times."""
        experiment = self._experiment
        simulations = self._simulation(experiment.depths[-1]).repeated(len(experiment.bases))
        if experiment.config.gains:
            one_depth = (
                self._instances() + simulations + self._extrapolation().repeated(len(experiment.series))
            )
        else:
            analyses = self._analysis().repeated(len(experiment.series))
            kept_models = Demand(0, self._surrogate().megabytes) * len(experiment.series)
            one_depth = self._instances() + self._control_values() + simulations + analyses + kept_models
        return _START + one_depth.repeated(len(experiment.depths) * self._config.replicates_per_job)

    def _check_limits(self) -> None:
        experiment, config = self._experiment, self._config
        check_size(config.instances, config.shots, experiment.qubits)
        if experiment.readout and not experiment.config.device:
            with errors_in("readout_calibration"):
                check_size(config.calibration_circuits, config.shots, experiment.qubits)
        if config.checks:
            from cv4q.quantum.checks.drawing import MAX_GATES

            if self._check_bits > MAX_BITS or self._check_gates > MAX_GATES:
                raise ValueError(
                    f"checks: {config.checks:,} checks would have {self._check_gates:,} gates and read "
                    f"{self._check_bits:,} bits in each basis; the limits are {MAX_GATES:,} and "
                    f"{MAX_BITS:,}. Set checks to a lower number."
                )
        indices = max(config.instances, 100) * self._sites
        if indices > MAX_INDICES:
            raise ValueError(
                f"{config.instances:,} instances of {self._sites:,} sites would need "
                f"{3 * indices / 2**30:,.0f} GiB; the limit is {MAX_INDICES:,} indices."
            )
        whole_weight = [method.name for method in config.chosen_methods if not method.uses_cones]
        if whole_weight and self._pec_depths:
            cone_methods = " and ".join(method.name for method in METHODS.values() if method.uses_cones)
            n_trot = self._pec_depths[-1]
            is_deepest = n_trot == experiment.depths[-1]
            qpd = experiment.deepest.qpd if is_deepest else experiment.noisy_circuit(n_trot).qpd
            with errors_in(f"{whole_weight[0]} uses the whole circuit's weight, unlike {cone_methods}"):
                qpd.weights(qpd.sample(1, seed=0))  # refuses a γ that overflows

    def _instances(self) -> Demand:
        return (_SITE + _INDEX * self._config.instances) * self._sites + _VALUE * self._config.instances

    def _control_values(self) -> Demand:
        """Return the demand of one depth's control variates. The values of all depths stay in memory."""
        moments = Demand(5e-8 * self._controls, 4e-4) * (self._sites * self._controls)
        value = Demand(2e-7 * (1 + self._hits), 6e-5 * (2 + len(self._experiment.depths)))
        return moments + value * (self._config.instances * self._controls)

    def _outcomes(self) -> Demand:
        """Return the demand of one basis's shots: their array, the library's copy and the file's image."""
        megabytes = 3e-6 * outcome_type(self._experiment.qubits).itemsize
        return Demand(1e-7, megabytes) * (self._config.instances * self._config.shots)

    def _checks(self) -> Demand:
        """Return the demand of simulating one basis's checks, or of fitting the device to them."""
        if not self._config.checks:
            return NOTHING
        # Each check takes some terms back through every layer, on ever more qubits.
        paths = min(len(self._experiment.series) * self._terms, 3 * self._used_qubits + 32)
        factors = self._config.checks * paths * self._layers * min(self._used_qubits, self._layers)
        return _FIT_START + _FITTED_QUBIT * self._used_qubits + _PATH_FACTOR * factors

    def _surrogate(self) -> Demand:
        """Return the demand of building one observable's surrogate, and evaluating it on the instances."""
        config, used = self._config, self._used_qubits
        if not config.checks and not any(method.uses_surrogate for method in config.chosen_methods):
            return NOTHING
        # Terms share models, and in a wide circuit each model sees the rotations of about 30 qubits.
        models = max(1, min(self._terms, 2 * used) * min(1 / 4, 30 / used))
        rotations = len(self._experiment.deepest.program.angles)
        one_term = _SURROGATE_TERM + Demand(2e-9, 0) * config.instances
        return one_term * (self._experiment.config.surrogate_terms * rotations * models)

    def _analysis(self) -> Demand:
        """Return the demand of estimating one observable at one depth."""
        config = self._config
        one_term = Demand(2e-3 + 1e-9 * config.instances * config.shots, 0) + _VALUE * config.instances
        fits = one_term * self._terms + Demand(2e-5, 0) * config.instances + self._surrogate()
        bases = max(len(names) for names in self._experiment.bases_by_label.values())
        demand = fits + self._outcomes() * (2 * bases)  # with the raw run's
        if config.checks:  # each method is fitted before and after the correction, and without it
            demand = demand.repeated(3) + self._checks() * bases
        return demand + self._references()

    def _extrapolation_surrogates(self) -> Demand:
        """Return the demand of one observable's surrogates with gains. Each thread holds one term's."""
        from cv4q.quantum.by_cones.build import MAX_MIXES
        from cv4q.quantum.extrapolation.curves import DEFAULT_BUDGET

        experiment = self._experiment
        budget = min(experiment.config.extrapolation_terms or DEFAULT_BUDGET, 4**self._used_qubits)
        # A term's light cone gains at most two qubits with each layer on a chain, and more on a lattice.
        cone_share = min(1, (self._layers + 1) ** 2 / self._used_qubits)
        rotations = cone_share * len(experiment.deepest.program.angles)
        on_instances = Demand(2e-9, 0) * (self._config.instances * min(budget, 512) * rotations)
        one_term = Demand(0.05, 5) + _EXTRAPOLATION_TERM * min(budget * rotations, MAX_MIXES) + on_instances
        seconds = self._terms * one_term.seconds
        threads = min(_MAX_THREADS, self._terms, max(1, int(seconds / _SURROGATE_SECONDS_PER_THREAD)))
        # The threads' last terms do not end together.
        return Demand(seconds + (threads - 1) * one_term.seconds, threads * one_term.megabytes, threads)

    def _extrapolation(self) -> Demand:
        """Return the demand of extrapolating one observable at one depth."""
        config = self._config
        means = Demand(0.02 + 1e-9 * config.instances * config.shots, 0.5)
        one_term = means + _VALUE * (3 * config.instances)
        bases = max(len(names) for names in self._experiment.bases_by_label.values())
        readings = _FIT_START + (self._outcomes() + self._checks()) * bases
        return one_term * self._terms + readings + self._extrapolation_surrogates() + self._references()

    def _references(self) -> Demand:
        """Return what an estimate spends on finding the exact values, or on reading a simulation's."""
        exact = self._exact_values()
        return exact if self._estimates_find_exact_values else Demand(0, exact.megabytes)

    def _simulation(self, n_trot: int) -> Demand:
        """Return the demand of one basis's shots and checks. A shallower circuit costs its gates' share."""
        experiment, config = self._experiment, self._config
        share = (len(experiment.circuit_at(n_trot).steps) + 1) / (self._gates + 1)
        shots = config.instances * config.shots
        cost, width = self._noisy_work
        if config.engine == "aer":
            gates = share * width * self._gates
            seconds = 2e-4 * config.instances * gates + 2e-6 * shots
            if width > 5:  # Aer then runs each shot on its own
                seconds += shots * gates * 2e-10 * (1000 + 2**width)
            state_bytes = 16 * 2**width
        else:
            seconds = 8e-10 * cost * share + 1e-7 * shots * (4 + self._hits + experiment.qubits)
            state_bytes = BYTES_PER_AMPLITUDE * 2**width
        threads = min(_MAX_THREADS, max(1, int(seconds / _SECONDS_PER_THREAD)))
        engine = Demand(seconds, threads * (20 + 1e-6 * state_bytes), threads)
        check_shots = Demand(2e-8 * self._check_gates * config.shots, 3e-6 * self._check_bits)
        return engine + self._outcomes() + (self._checks() + check_shots).repeated(share)

    @property
    def _estimates_find_exact_values(self) -> bool:
        """Whether the noiseless values come from each term's light cone, and not from a simulation job."""
        return self._experiment.is_wide or self._experiment.config.device

    def _exact_values(self) -> Demand:
        cost, width = self._exact_work
        seconds_per_operation = 1e-8 if self._estimates_find_exact_values else 1e-7
        return Demand(seconds_per_operation * cost, 1e-4 * 2**width)

    @cached_property
    def _exact_work(self) -> _EngineWork:
        experiment = self._experiment
        program = experiment.deepest.program
        if self._estimates_find_exact_values:
            sums = [spec for spec in experiment.observable_specs() if isinstance(spec, dict)]
            labels = dict.fromkeys(label for terms in sums for label in terms)
            paulis = [parse_pauli(label)[0] for label in labels]
            width, cost, _ = exact_size(program, [pauli for pauli in paulis if pauli])
            return _EngineWork(cost, width)
        schedules = [exact_schedule(program, letters) for letters in experiment.bases.values()]
        return _EngineWork(
            max(schedule.cost for schedule in schedules), max(schedule.width for schedule in schedules)
        )

    @cached_property
    def _noisy_work(self) -> _EngineWork:
        """The simulation's work. One that is out of reach is refused, so plans and devices do not ask."""
        experiment, config, deepest = self._experiment, self._config, self._experiment.deepest
        costs, widths = [], []
        for letters in experiment.bases.values():
            engine = Engine(deepest.program, deepest.sites, self._error_sites, letters)
            schedule, cost = engine.choose(config.instances, config.shots)
            costs.append(cost)
            widths.append(schedule.width)
        if config.engine == "aer":
            from cv4q.quantum.engines.aer import aer_qubits

            channels = [*experiment.channels, *experiment.errors, self._preparation_errors()]
            widths = [
                len(aer_qubits(deepest.circuit, channels, letters)) for letters in experiment.bases.values()
            ]
        return _EngineWork(max(costs), max(widths))

    def _preparation_errors(self) -> Channel:
        chances = self._experiment.preparation
        return preparation_channel(np.array(chances) if chances else None)

    def _simulated_errors(self) -> Sites:
        """Return the sites at which the simulated device errs, those of its preparation included."""
        program = self._experiment.deepest.program
        sites = program.sites(self._experiment.errors)
        rates = self._preparation_errors().rates
        return program.with_preparation_sites(np.array(rates), sites) if rates else sites
