"""The surrogate's mean of each term after PEC, on a device whose rates have changed, and its slopes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cv4q.arrays import Booleans, Floats, sums_by
from cv4q.quantum.by_cones.build import Modelling
from cv4q.quantum.by_cones.patches import find_patches
from cv4q.quantum.checks.unknowns import Unknowns
from cv4q.quantum.cones import LightCones
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.rotations import RotationProgram, Sites
from cv4q.quantum.surrogate.propagation import Propagation

# Means cost far less than slopes or instances, so they also come from a model with so many times the budget.
_FINER = 4
_KEPT = 256


class Responded(NamedTuple):
    """With the terms' coefficients. The means have the axes [the finer model or the usual one, term]."""

    unchanged: Floats
    changed: Floats
    slopes: sparse.csr_array  # [term, unknown]
    is_complete: Booleans  # [term] whether its finer model dropped nothing


class Responses:
    """Those of one circuit's observables. They serve any number of samples.

    Their light cones hold every site at which a rate may change, and their models rank paths without noise.
    """

    def __init__(self, program: RotationProgram, unknowns: Unknowns, left: Sites) -> None:
        """`left` is the noise that PEC leaves on purpose, which is no change."""
        changing, numbers = unknowns.sites(program)
        sites = Sites.joined([changing, left])
        order = np.argsort(sites.positions, kind="stable")
        self.unknowns, self._left = unknowns, sites.rates[order]  # [site]
        # [site] its unknown. Those of the noise that is left on purpose have one more, which never changes.
        self._numbers = np.r_[numbers, np.full(len(left.rates), unknowns.count)][order]
        noiseless = Sites(sites.paulis[order], sites.positions[order], np.zeros(len(order)))
        cones, rates = LightCones(program, noiseless, errors=1.0), self._left
        self._models = lru_cache(_KEPT)(lambda observable, budget: _Models(cones, observable, budget, rates))

    def remaining(self, change: Floats) -> Floats:
        """[site] the rate that PEC then leaves."""
        return self._left + np.append(change, 0)[self._numbers]

    def under(self, change: Floats, remaining: Floats, observable: PauliSum, budget: int) -> Responded:
        """`remaining` is that of this change. The same paths are kept whatever it is."""
        models, count = self._models(observable, budget), self.unknowns.count
        means, entries = np.zeros_like(models.unchanged), []
        for terms, modelling in models.patches:
            finer, model = _finer_and_usual(modelling, remaining)
            means[:, terms] = finer.mean(), model.mean()
            numbers, slopes = self._numbers[model.cone.site_numbers], model.slopes()
            rows, sites = np.nonzero(slopes * (numbers < count))
            entries.append((slopes[rows, sites], terms[rows], numbers[sites]))
        rows, readouts = models.measured[0], self.unknowns.readout.start + models.measured[1]
        entries.append((-2 * means[0, rows], rows, readouts))
        read = np.exp(-2 * sums_by(rows, change[readouts], means.shape[1]))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        slopes = sparse.csr_array((values * read[rows], (rows, columns)), (len(read), count))
        return Responded(models.unchanged, means * read, slopes, models.is_complete)


class _Models:
    """What an observable's responses share."""

    def __init__(self, cones: LightCones, observable: PauliSum, budget: int, left: Floats) -> None:
        listed = list(observable.varying.items())
        # [term or qubit, factor of any term]
        self.measured = np.transpose(
            [(n, qubit) for n, (pauli, _) in enumerate(listed) for qubit, _ in pauli]
        )
        self.patches = [
            (patch.terms, Modelling(cones, patch.reach, [listed[term] for term in patch.terms], budget))
            for patch in find_patches(cones, list(observable.varying))
        ]
        self.unchanged, self.is_complete = np.zeros((2, len(listed))), np.zeros(len(listed), dtype=bool)
        for terms, modelling in self.patches:
            finer, model = _finer_and_usual(modelling, left)
            self.unchanged[:, terms] = finer.mean(), model.mean()
            self.is_complete[terms] = finer.is_complete


def _finer_and_usual(modelling: Modelling, remaining: Floats) -> tuple[Propagation, Propagation]:
    usual = modelling.model(apart=True, remaining=remaining)
    if usual.is_complete:
        return usual, usual
    return modelling.model(apart=True, remaining=remaining, times=_FINER), usual
