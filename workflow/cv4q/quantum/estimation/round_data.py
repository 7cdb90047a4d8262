"""One sample of instances with its results, and their fit by any method."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from itertools import compress
from typing import TYPE_CHECKING, Self

import numpy as np

from cv4q.arrays import Booleans, Floats, Integers
from cv4q.quantum.by_cones.floors import Floors
from cv4q.quantum.by_cones.leaks import WholeWeight, leak_diagnostic
from cv4q.quantum.by_cones.patches import Insertions
from cv4q.quantum.checks.diagnostics import named_terms, unreadable
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.labels import sparse_label
from cv4q.quantum.paulis.observables import Observable, PauliSum
from cv4q.quantum.shots.drift import drift_diagnostics
from cv4q.quantum.shots.means import readout_diagnostics, selection_is_biased, term_means
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.fits import ErrorSource, Fit
from cv4q.statistics.folds import Folds
from cv4q.statistics.methods import NAMED_METHODS, CustomMethod, method_name
from cv4q.statistics.qpd import MAX_LOG10_WEIGHT
from cv4q.statistics.result import Departure
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import (
    CONE_METHODS,
    MIN_OF_EACH_SIGN,
    Weights,
    index_diagnostics,
    sample_weights,
    weight_diagnostics,
)
from cv4q.statistics.term_means import LOST_ERROR, TermMeans, fit_with_whole_weight

if TYPE_CHECKING:
    from cv4q.quantum.checks.correction import Offsets, TermCorrections

METHODS = (*NAMED_METHODS, *CONE_METHODS)
FLOORS_SUFFICE = 200  # instances
_CORRECTING_BUDGET = 256  # of the correction's surrogate, unless one is given
# Errors that no spread shows. They may have one cause in all terms, so they add up in a sum as they are.
_LOST = ErrorSource("lost terms", persists=True, is_of_each_term=True)
_SELECTION = ErrorSource("biased selection", persists=True, is_of_each_term=True)


@dataclass(frozen=True, eq=False)
class RoundData:
    """One sample of instances and what they read. It keeps what all methods have in common."""

    noisy_circuit: NoisyCircuit | None  # only the cone methods and the bias bound need the circuit
    sample: Sample
    observables: Sequence[Observable]
    means: Sequence[TermMeans]  # [observable]
    # [observable] those behind the means, unless they are a model's
    measurements: Sequence[Measurements] = ()
    relearned: Sequence[Channel] | None = None  # [layer type] a later noise model than `noisy_circuit`'s
    # From an observable's number to whether each of its terms leaks; None if the means are not to be tested
    leak_test: Callable[[int], Booleans] | None = None
    _offsets: "dict[tuple[str, int], list[Offsets | None]]" = field(default_factory=dict, init=False)

    @classmethod
    def from_shots(
        cls,
        noisy_circuit: NoisyCircuit | None,
        sample: Sample,
        observables: Sequence[Observable],
        measurements: Measurements | Sequence[Measurements],
        relearned: Sequence[Channel] | None = None,
    ) -> Self:
        """`measurements` serve all observables, or there are some for each."""
        if isinstance(measurements, Measurements):
            measurements = [measurements] * len(observables)
        means = [term_means(*pair) for pair in zip(observables, measurements, strict=True)]
        insertions = cache(partial(Insertions, sample.k))

        @cache
        def leak_test(number: int) -> Booleans:
            assert noisy_circuit
            return noisy_circuit.cone_sum(observables[number], None).leaking_terms(
                insertions(), means[number]
            )

        return cls(
            noisy_circuit,
            sample,
            observables,
            means,
            measurements,
            relearned,
            leak_test if noisy_circuit else None,
        )

    @cached_property
    def basic_fits(self) -> list[Fit] | None:
        """None if the whole weight is past its limit."""
        if self._weights.rms < 10.0**MAX_LOG10_WEIGHT:
            return fit_with_whole_weight("basic", self.sample, self.means)
        return None

    def fits(self, method: str | CustomMethod, terms: int) -> list[Fit]:
        """One for each observable, with its floors. `terms` is the surrogate's budget."""
        if method in CONE_METHODS:
            budget = terms if method == "surrogate" else None
            fits = [self._by_cones(number, budget) for number in range(len(self.observables))]
        elif method == "basic" and self.baseline:
            return self.baseline
        else:
            fits = fit_with_whole_weight(method, self.sample, self.means)
        if isinstance(method, CustomMethod) and method.name in CONE_METHODS:  # it has seen to its floors
            return fits
        return self._raised(fits, method_name(method), terms)

    @cached_property
    def baseline(self) -> list[Fit] | None:
        """The basic fits with their floors."""
        return self.basic_fits and self._raised(self.basic_fits, "basic", 0)

    @property
    def jobs(self) -> Integers | None:
        """[instance] the job that ran it, if it is a batch's."""
        return next((measured.jobs.of_instances for measured in self.measurements if measured.jobs), None)

    @property
    def departures(self) -> tuple[Departure, ...]:
        """As the first observable that is corrected finds them."""
        return next((correction.device.departures for correction in self.corrections if correction), ())

    @cached_property
    def corrections(self) -> "list[TermCorrections | None]":
        """For each observable whose measurements have checks, or for all if the noise was learned again."""
        pairs = zip(self.observables, self.measurements, strict=False)
        wanted = {
            number: (observable, measured)
            for number, (observable, measured) in enumerate(pairs)
            if isinstance(observable, PauliSum)
            and observable.varying
            and (measured.checks or self.relearned is not None)
        }
        is_rough = any(channel.is_rough for channel in self.relearned or ())
        if is_rough and not all(measured.checks for _, measured in wanted.values()):
            raise ValueError(
                "The later noise model is from Noise.from_backend, which is too rough to correct by: without "
                "checks the value would be biased, and the error bar would not show it. Give a noise model "
                "that was learned, or estimate without one."
            )
        found = {}
        if self.noisy_circuit and wanted:
            from cv4q.quantum.checks.correction import correct_each

            found = dict(
                zip(
                    wanted,
                    correct_each(list(wanted.values()), self.noisy_circuit.responses(self.relearned)),
                    strict=True,
                )
            )
        return [found.get(number) for number in range(len(self.observables))]

    def corrected(
        self, method: str | CustomMethod, terms: int, fits: Sequence[Fit]
    ) -> tuple[list[Fit], list[Fit] | None]:
        """The method's `fits` with the `corrections`, and likewise the baseline."""
        assert self.noisy_circuit
        # The errors need each term's value, but roughly, and only the cone methods have those.
        key = source, budget = (
            "surrogate" if method == "surrogate" else "lightcone",
            self.noisy_circuit.budget(terms or _CORRECTING_BUDGET),
        )
        if key not in self._offsets:
            from cv4q.quantum.checks.correction import offsets_of

            pairs = zip(self.corrections, fits if method == source else self.fits(source, terms), strict=True)
            wanted = {c: fit.terms.values for c, fit in pairs if c and fit.terms}
            found = dict(zip(wanted, offsets_of([*wanted], [*wanted.values()], budget), strict=True))
            self._offsets[key] = [found[c] if c else None for c in self.corrections]

        def applied(plain: Sequence[Fit], divided: Sequence[Fit]) -> list[Fit]:
            rows = zip(self.corrections, plain, divided, self._offsets[key], strict=True)
            return [
                c.applied(fit, other, offsets) if c and offsets else fit for c, fit, other, offsets in rows
            ]

        baseline = self.baseline and applied(self.baseline, self._divided.baseline or ())
        return applied(fits, self._divided.fits(method, terms)), baseline

    def plain_runs(self, number: int) -> Booleans:
        """Return whether no insertion can reach each term of one observable, [term, instance]."""
        assert self.noisy_circuit
        is_plain = self.noisy_circuit.cone_sum(self.observables[number], None).untouched(self._insertions)
        is_plain[self._leaking(number)] = self._insertions.totals == 0
        return is_plain

    def unseen_errors(self, number: int, *, is_by_cones: bool) -> dict[ErrorSource, Floats]:
        """Return the errors of one observable's terms that the instances' spread cannot show, each [term].

        They are those of terms that were not measured, and the bias of a post-selection.
        """
        means, errors = self.means[number], dict[ErrorSource, Floats]()
        is_lost = self._for_cones(number)[0].is_lost if is_by_cones else means.is_lost
        sizes = means.resolution.sizes if means.resolution else np.ones(len(means.terms))
        if is_lost is not None:
            errors[_LOST] = LOST_ERROR * sizes * is_lost
        if means.kept is not None and self.measurements and self._is_biased[self.measurements[number]]:
            # The weights average 1, and the kept shots' weights do not. A term's results are off by as much.
            shares = np.ones(len(sizes))
            if self._whole_weight_serves:
                shares = np.abs((means.kept - 1) @ self.sample.w) / len(self.sample.k)
            errors[_SELECTION] = shares * sizes
        return errors

    def diagnostics(self, method: str) -> list[Diagnostic]:
        """Those that need no fit."""
        of_weights = weight_diagnostics(self.sample, self._weights, method)
        if method in NAMED_METHODS:
            of_weights = self._unless_floored(of_weights, self._weights)
        return [*self._circuit_diagnostics, *self._index_diagnostics, *of_weights, *self._readout_diagnostics]

    @cached_property
    def leak_diagnostics(self) -> list[Diagnostic]:
        """Those that both cone methods have if results depend on insertions outside their cones."""
        diagnostics = []
        for number, observable in enumerate(self.observables):
            if (is_leaking := self._leaking(number)).any():
                terms = list(compress(getattr(observable, "varying", ()), is_leaking))
                diagnostic = leak_diagnostic(
                    named_terms(terms) if terms else "", is_lost=not self._whole_weight_serves
                )
                diagnostics.append(replace(diagnostic, observable=number))
        return diagnostics

    def _leaking(self, number: int) -> Booleans:
        """Return whether each term of one observable depends on insertions outside its cone."""
        return self.leak_test(number) if self.leak_test else np.zeros(len(self.means[number].terms), bool)

    def _for_cones(self, number: int) -> tuple[TermMeans, WholeWeight | None]:
        """Return what the cone methods fit. A term that leaks takes the whole weight, or else is lost."""
        means, is_leaking = self.means[number], self._leaking(number)
        if not is_leaking.any():
            return means, None
        if self._whole_weight_serves:
            return means, WholeWeight(is_leaking, self.sample.w, self._weights.rms)
        return replace(
            means, is_lost=is_leaking if means.is_lost is None else is_leaking | means.is_lost
        ), None

    @property
    def _whole_weight_serves(self) -> bool:
        """Whether results of ±1 under the whole weight would say more than no measurement does."""
        return self._weights.rms < LOST_ERROR * math.sqrt(len(self.sample.k))

    @cached_property
    def _is_biased(self) -> dict[Measurements, bool]:
        """Whether post-selection kept a number of shots that depends on the insertions."""
        return {measured: selection_is_biased(self.sample, measured) for measured in set(self.measurements)}

    def _unless_floored(self, diagnostics: Sequence[Diagnostic], weights: Weights) -> list[Diagnostic]:
        """The floors allow for a sample with too few weights of one sign, so no doubt depends on that luck.

        With the circuit and many instances they do even where few are expected, as under weak noise.
        """
        n = len(self.sample.k)
        is_enough = n * weights.rarer >= MIN_OF_EACH_SIGN or (self.noisy_circuit and n >= FLOORS_SUFFICE)
        if not (is_enough and all(self._floors)):
            return list(diagnostics)
        return [diagnostic for diagnostic in diagnostics if diagnostic.kind != DiagnosticKind.RARE_SIGN]

    def _raised(self, fits: Sequence[Fit], method: str, terms: int) -> list[Fit]:
        pairs = zip(fits, self._floors, strict=True)
        return [floors.raised(fit, method, terms) if floors else fit for fit, floors in pairs]

    @cached_property
    def _divided(self) -> "RoundData":
        """With each term's results divided by its signal."""
        pairs = zip(self.means, self.corrections, strict=True)
        means = [plain.divided(correction.divisors) if correction else plain for plain, correction in pairs]
        return RoundData(self.noisy_circuit, self.sample, self.observables, means, leak_test=self.leak_test)

    @cached_property
    def _floors(self) -> list[Floors | None]:
        """None for means that are a model's, or those of an observable with too many terms to list."""
        floors: list[Floors | None] = []
        for observable, means in zip(self.observables, self.means, strict=True):
            cone_sum = partial(self.noisy_circuit.cone_sum, observable) if self.noisy_circuit else None
            resolution = means.resolution
            floors.append(
                Floors(self.sample, self._weights, means, resolution, cone_sum) if resolution else None
            )
        return floors

    @cached_property
    def _weights(self) -> Weights:
        return sample_weights(self.sample.qpd)

    def _by_cones(self, number: int, budget: int | None) -> Fit:
        assert self.noisy_circuit
        observable = self.observables[number]
        cones = self.noisy_circuit.cone_sum(observable, budget)
        fit = cones.fit(self._folds, self._insertions, *self._for_cones(number))
        diagnostics = (
            _naming_the_costliest(d, observable, fit)
            for d in self._unless_floored(fit.diagnostics, cones.weights)
        )
        return replace(
            fit, diagnostics=[replace(diagnostic, observable=number) for diagnostic in diagnostics]
        )

    @cached_property
    def _folds(self) -> Folds:
        return Folds(self.sample.draws)

    @cached_property
    def _insertions(self) -> Insertions:
        return Insertions(self.sample.k)

    @cached_property
    def _circuit_diagnostics(self) -> list[Diagnostic]:
        return self.noisy_circuit.circuit_diagnostics(self.observables) if self.noisy_circuit else []

    @cached_property
    def _index_diagnostics(self) -> list[Diagnostic]:
        return index_diagnostics(self.sample)

    @cached_property
    def _readout_diagnostics(self) -> list[Diagnostic]:
        if not self.measurements:
            return []
        distinct = list(dict.fromkeys(self.measurements))
        diagnostics = [
            diagnostic for measured in distinct for diagnostic in readout_diagnostics(self.sample, measured)
        ]
        lost = [
            pauli
            for observable, means in zip(self.observables, self.means, strict=True)
            if isinstance(observable, PauliSum) and means.is_lost is not None
            for pauli in compress(observable.varying, means.is_lost)
        ]
        if lost:
            diagnostics.append(unreadable(list(dict.fromkeys(lost))))
        return diagnostics + drift_diagnostics(self.sample, self.means, distinct)


def by_round(
    noisy_circuit: NoisyCircuit,
    sample: Sample,
    observables: Sequence[Observable],
    measurements: Measurements | Sequence[Measurements],
    relearned: Sequence[Channel] | None = None,
    jobs: Collection[int] | None = None,
) -> list[RoundData]:
    """As `RoundData.from_shots` for each round of a batch, from all its jobs or from some."""
    listed = [measurements] * len(observables) if isinstance(measurements, Measurements) else measurements
    split = {measured: measured.rounds(jobs) for measured in dict.fromkeys(listed)}
    return [
        RoundData.from_shots(
            noisy_circuit, sample.part(rows), observables, [split[m][n][1] for m in listed], relearned
        )
        for n, (rows, _) in enumerate(split[listed[0]])
    ]


def _naming_the_costliest(diagnostic: Diagnostic, observable: Observable, fit: Fit) -> Diagnostic:
    if diagnostic.kind != DiagnosticKind.USELESS_WEIGHTS or not isinstance(observable, PauliSum):
        return diagnostic
    if not fit.terms or len(observable.varying) < 2:
        return diagnostic
    worst = int((np.abs(list(observable.varying.values())) * fit.terms.gammas).argmax())
    label, gamma = sparse_label(list(observable.varying)[worst]), fit.terms.gammas[worst]
    return replace(diagnostic, remedy=f"The costliest term is {label}, whose cone has γ = {gamma:.3g}.")
