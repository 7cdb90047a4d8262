"""What one insertion does to an observable, at each site, according to its models."""

from collections.abc import Sequence

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.by_cones.patches import Part
from cv4q.statistics.rare_events import Events


class SingleInsertions:
    """Each result is set against that of the instance without any insertion."""

    def __init__(self, parts: Sequence[Part], chances: Floats) -> None:
        """All parts have models. `chances[site]` is that of an insertion."""
        terms = sum(len(part.means) for part in parts)
        self.usual = 0.0  # the result without an insertion
        self.changes = np.zeros(len(chances))  # [site] of the result
        weighted, second, fourth = np.zeros(len(chances)), np.zeros(terms), np.zeros(terms)
        for part in parts:
            assert part.model
            patch, values = part.patch, part.model.single_values()
            inserted, usual = values[:, :-1], values[:, -1:]
            self.usual += float(usual.sum())
            self.changes[patch.sites] += (inserted - usual).sum(axis=0)
            sizes = (part.gammas[:, None] * patch.inside)[patch.groups] * (inserted + usual)
            weighted[patch.sites] += sizes.sum(axis=0)
            events = Events.of(chances[patch.sites], sizes)
            second[patch.terms], fourth[patch.terms] = events.second, events.fourth
        # As `lightcone` meets them: each also negates the weights of the cones that it lies in.
        self.in_sum, self.in_terms = Events.of(chances, weighted), Events(second, fourth)
