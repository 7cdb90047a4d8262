"""The surrogate's mean of each term after PEC, on a device whose rates have changed, and its slopes."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cv4q.arrays import Floats
from cv4q.quantum.by_cones.build import Modelling
from cv4q.quantum.by_cones.patches import find_patches
from cv4q.quantum.checks.paths import as_table
from cv4q.quantum.checks.unknowns import Unknowns
from cv4q.quantum.cones import LightCones
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.rotations import RotationProgram, Sites


class Responded(NamedTuple):
    """With the terms' coefficients."""

    means: Floats  # [term]
    slopes: sparse.csr_array  # [term, unknown]


class ChangeCones:
    """The light cones among all sites at which a rate may change. Their models rank paths without noise."""

    def __init__(self, program: RotationProgram, unknowns: Unknowns, left: Sites) -> None:
        """`left` is the noise that PEC leaves on purpose."""
        changing, numbers = unknowns.sites(program)
        sites = Sites.joined([changing, left])
        order = np.argsort(sites.positions, kind="stable")
        self.unknowns, self.left = unknowns, sites.rates[order]  # [site]
        entries = np.ones(len(numbers)), (np.arange(len(numbers)), numbers)
        self.sources = sparse.csr_array(entries, (len(order), unknowns.count))[order]  # [site, unknown]
        noiseless = Sites(sites.paulis[order], sites.positions[order], np.zeros(len(order)))
        self.cones = LightCones(program, noiseless, errors=1.0)


class Response:
    """That of one observable. The same paths are kept whatever the change."""

    def __init__(self, among: ChangeCones, observable: PauliSum, budget: int) -> None:
        self._among, listed = among, list(observable.varying.items())
        self._measured = as_table(list(observable.varying), among.unknowns.circuit.qubits) != 0
        self._patches = [
            (patch.terms, Modelling(among.cones, patch.reach, [listed[t] for t in patch.terms], budget))
            for patch in find_patches(among.cones, list(observable.varying))
        ]
        self.unchanged = np.zeros(len(listed))  # [term]
        for terms, modelling in self._patches:
            self.unchanged[terms] = modelling.model(apart=True, remaining=among.left).mean()

    def under(self, change: Floats) -> Responded:
        among, readout = self._among, self._among.unknowns.readout
        remaining, means, parts = among.left + among.sources @ change, np.zeros(len(self.unchanged)), []
        for terms, modelling in self._patches:
            model = modelling.model(apart=True, remaining=remaining)
            means[terms] = model.mean()
            parts.append(sparse.csr_array(model.slopes()) @ among.sources[model.cone.site_numbers])
        order = np.argsort(np.concatenate([terms for terms, _ in self._patches]))
        of_gates = sparse.vstack(parts, format="csr")[order][:, : readout.start]
        slopes = sparse.hstack([of_gates, self._measured * (-2 * means[:, None])], format="csr")
        read = np.exp(-2 * (self._measured @ change[readout]))
        return Responded(means * read, (slopes * read[:, None]).tocsr())
