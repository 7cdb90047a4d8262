"""The *response* of each term: its mean after PEC on a device whose rates have changed, and its slopes.

The *change* is the device's rates less the noise model's, with an entry for each of the *unknowns*. PEC
cancels the model's noise, so the change remains in the circuit. The means come from the *surrogate*, a Pauli
propagation that keeps at most a *budget* of Paulis, with one model for each *patch* of nearby terms.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cv4q.arrays import Booleans, Floats, sums_by
from cv4q.quantum.by_cones.build import ModelBuilder
from cv4q.quantum.by_cones.patches import find_patches
from cv4q.quantum.checks.unknowns import Unknowns
from cv4q.quantum.cones import LightCones
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.rotations import RotationProgram, Sites
from cv4q.quantum.surrogate.propagation import Propagation

# Means cost far less than slopes or instances, so they also come from a finer model, with this many times the
# budget. The poor surrogate of `benchmarks/run checks_coverage` measures the bias that is then left.
_FINER_BUDGET = 4
_CACHED_OBSERVABLES = 256  # bounds the memory of the models that are kept for later samples


class Response(NamedTuple):
    """The response of one observable's terms, with their coefficients included."""

    unchanged: Floats  # [model, term] the means under no change, from the finer model and then the usual one
    changed: Floats  # [model, term] the means under the change
    slopes: sparse.csr_array  # [term, unknown] the derivatives of `changed`
    is_complete: Booleans  # [term] whether its finer model dropped nothing


class Responses:
    """Computes the responses of one circuit's observables, for any number of samples.

    The light cones hold every site at which a rate may change, and the models rank Paulis without noise. So
    the same paths are kept whatever the change is.
    """

    def __init__(self, program: RotationProgram, unknowns: Unknowns, uncancelled: Sites) -> None:
        """`uncancelled` is the noise that PEC leaves on purpose, which does not count as a change."""
        self.unknowns = unknowns
        changing, site_unknowns = unknowns.sites(program)
        sites = Sites.joined([changing, uncancelled])
        order = np.argsort(sites.positions, kind="stable")
        self._uncancelled_rates = rates = sites.rates[order]  # [site]
        # The uncancelled sites get the number after the last unknown, which stands for no change.
        no_unknown = np.full(len(uncancelled.rates), unknowns.count)
        self._site_unknowns = np.r_[site_unknowns, no_unknown][order]  # [site]
        noiseless = Sites(sites.paulis[order], sites.positions[order], np.zeros(len(order)))
        # A cone leaves out a site whose rate and error are both 0, so every site is given an error.
        cones = LightCones(program, noiseless, errors=1.0)
        self._models = lru_cache(_CACHED_OBSERVABLES)(
            lambda observable, budget: _ObservableModels(cones, observable, budget, rates)
        )

    def remaining_rates(self, change: Floats) -> Floats:
        """Return the rate that PEC leaves at each site under `change[unknown]`."""
        return self._uncancelled_rates + np.append(change, 0)[self._site_unknowns]

    def respond(self, change: Floats, remaining: Floats, observable: PauliSum, budget: int) -> Response:
        """Return the observable's response to `change[unknown]`, whose `remaining_rates` are `remaining`."""
        models = self._models(observable, budget)
        unknown_count = self.unknowns.count
        means = np.zeros_like(models.unchanged)
        values, rows, columns = [], [], []  # the entries of the slopes
        for terms, builder in models.patches:
            finer, usual = _finer_and_usual_models(builder, remaining)
            means[:, terms] = finer.mean(), usual.mean()
            site_unknowns = self._site_unknowns[usual.cone.site_numbers]
            site_slopes = usual.slopes()
            outputs, sites = np.nonzero((site_slopes != 0) & (site_unknowns < unknown_count))
            values.append(site_slopes[outputs, sites])
            rows.append(terms[outputs])
            columns.append(site_unknowns[sites])

        # A readout flip is no site of the circuit. It damps each term that measures its qubit.
        readouts = self.unknowns.readout.start + models.factor_qubits
        values.append(-2 * means[0, models.factor_terms])
        rows.append(models.factor_terms)
        columns.append(readouts)
        readout_dampings = np.exp(-2 * sums_by(models.factor_terms, change[readouts], means.shape[1]))

        all_rows = np.concatenate(rows)
        slopes = sparse.csr_array(
            (np.concatenate(values) * readout_dampings[all_rows], (all_rows, np.concatenate(columns))),
            (means.shape[1], unknown_count),
        )
        return Response(models.unchanged, means * readout_dampings, slopes, models.is_complete)


class _ObservableModels:
    """The part of an observable's response that does not depend on the change."""

    def __init__(self, cones: LightCones, observable: PauliSum, budget: int, uncancelled: Floats) -> None:
        terms = list(observable.varying.items())
        # A factor is one qubit of one term.
        factors = [(number, qubit) for number, (pauli, _) in enumerate(terms) for qubit, _ in pauli]
        self.factor_terms, self.factor_qubits = np.transpose(factors)
        self.patches = [
            (patch.terms, ModelBuilder(cones, patch.reach, [terms[term] for term in patch.terms], budget))
            for patch in find_patches(cones, list(observable.varying))
        ]
        self.unchanged = np.zeros((2, len(terms)))
        self.is_complete = np.zeros(len(terms), dtype=bool)
        for numbers, builder in self.patches:
            finer, usual = _finer_and_usual_models(builder, uncancelled)
            self.unchanged[:, numbers] = finer.mean(), usual.mean()
            self.is_complete[numbers] = finer.is_complete


def _finer_and_usual_models(builder: ModelBuilder, remaining: Floats) -> tuple[Propagation, Propagation]:
    usual = builder.model(per_term=True, remaining=remaining)
    if usual.is_complete:
        return usual, usual
    return builder.model(per_term=True, remaining=remaining, budget_factor=_FINER_BUDGET), usual
