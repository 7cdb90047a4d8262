"""The surrogate's mean of each term after PEC, on a device whose rates have changed, and its slopes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cv4q.arrays import Booleans, Floats
from cv4q.quantum.by_cones.build import Modelling
from cv4q.quantum.by_cones.patches import find_patches
from cv4q.quantum.checks.paths import as_table
from cv4q.quantum.checks.unknowns import Unknowns
from cv4q.quantum.cones import LightCones
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.rotations import RotationProgram, Sites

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
        entries = np.ones(len(numbers)), (np.arange(len(numbers)), numbers)
        self._sources = sparse.csr_array(entries, (len(order), unknowns.count))[order]  # [site, unknown]
        noiseless = Sites(sites.paulis[order], sites.positions[order], np.zeros(len(order)))
        cones, rates = LightCones(program, noiseless, errors=1.0), self._left
        self._models = lru_cache(_KEPT)(lambda observable, budget: _Models(cones, observable, budget, rates))

    def under(self, change: Floats, observable: PauliSum, budget: int) -> Responded:
        """The same paths are kept whatever the change."""
        models, readout = self._models(observable, budget), self.unknowns.readout
        remaining, parts = self._left + self._sources @ change, []
        means = np.zeros_like(models.unchanged)
        for terms, modelling in models.patches:
            model = modelling.model(apart=True, remaining=remaining)
            finer = (
                model if model.is_complete else modelling.model(apart=True, remaining=remaining, times=_FINER)
            )
            means[:, terms] = finer.mean(), model.mean()
            parts.append(sparse.csr_array(model.slopes()) @ self._sources[model.cone.site_numbers])
        order = np.argsort(np.concatenate([terms for terms, _ in models.patches]))
        of_gates = sparse.vstack(parts, format="csr")[order][:, : readout.start]
        measured = as_table(list(observable.varying), self.unknowns.circuit.qubits) != 0
        slopes = sparse.hstack([of_gates, measured * (-2 * means[0, :, None])], format="csr")
        read = np.exp(-2 * (measured @ change[readout]))
        return Responded(models.unchanged, means * read, (slopes * read[:, None]).tocsr(), models.is_complete)


class _Models:
    """What an observable's responses share."""

    def __init__(self, cones: LightCones, observable: PauliSum, budget: int, left: Floats) -> None:
        listed = list(observable.varying.items())
        self.patches = [
            (patch.terms, Modelling(cones, patch.reach, [listed[term] for term in patch.terms], budget))
            for patch in find_patches(cones, list(observable.varying))
        ]
        self.unchanged, self.is_complete = np.zeros((2, len(listed))), np.zeros(len(listed), dtype=bool)
        for terms, modelling in self.patches:
            model = modelling.model(apart=True, remaining=left)
            finer = model if model.is_complete else modelling.model(apart=True, remaining=left, times=_FINER)
            self.unchanged[:, terms], self.is_complete[terms] = (
                (finer.mean(), model.mean()),
                finer.is_complete,
            )
