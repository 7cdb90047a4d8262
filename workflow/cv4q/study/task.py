"""One observable of one circuit, and the values that its estimates are compared with."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cv4q.quantum.bases import shares
from cv4q.quantum.core import Core
from cv4q.quantum.native.exact import exact_values
from cv4q.quantum.observables import Observable, PauliSum, listed, named_observable, pauli_sum, shot_moments
from cv4q.statistics.validation import Floats
from cv4q.study.runs import restored
from cv4q.study.settings import Terms


class Task:
    """`bases` has the letters of each basis whose shots it uses, by name."""

    def __init__(self, core: Core, terms: Terms, bases: Mapping[str, str]) -> None:
        self._core, self.bases = core, bases
        if isinstance(terms, str):
            (letters,) = bases.values()
            self._whole = named_observable(terms, core.circuit.in_use(letters))
        else:
            self._whole = pauli_sum(terms, core.circuit.qubits)
        self.observable = listed(self._whole)

    def parts(self, factors: Floats | None = None) -> list[Observable]:
        """What each basis adds to the observable, with each term divided by its readout factor."""
        if factors is None and len(self.bases) == 1:
            return [self._whole]
        assert isinstance(self.observable, PauliSum)
        terms, constant = self.observable.varying, self.observable.coefficients.get((), 0.0)
        table = shares(list(terms), dict.fromkeys(self.bases.values(), 1.0)) * list(terms.values())
        return [
            PauliSum({(): constant / len(table)} | {p: c for p, c in zip(terms, row, strict=True) if c})
            for row in (table if factors is None else table / factors).tolist()
        ]

    def exact(self) -> tuple[float, str]:
        """The noiseless value from each term's light cone, or NaN and the reason."""
        if not isinstance(self.observable, PauliSum):
            return math.nan, "There is no exact value, since the observable has too many terms."
        terms = self.observable.varying
        values = exact_values(self._core.program, list(terms))
        if wide := int(np.isnan(values).sum()):
            return math.nan, f"There is no exact value: {wide} of {len(terms)} light cones are too wide."
        return self.observable.coefficients.get((), 0.0) + float(values @ list(terms.values())), ""

    def mean(self, distributions: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[float, Floats]:
        """From each basis's outcomes and their weights, the mean, and the population variances [basis]."""
        pairs = zip(self.parts(), distributions, strict=True)
        means, spreads = zip(
            *(_moments(part.values(o), weights) for part, (o, weights) in pairs), strict=True
        )
        return sum(means), np.array(spreads)

    def references(self, files: Sequence[dict[str, Any]]) -> dict[str, Any]:
        """From each basis's shots file: the exact value, and the runs without PEC with their variances."""
        found: dict[str, Any] = dict.fromkeys(("noiseless", "noiseless_variance"), math.nan)
        if "state" in files[0]:
            found["exact"], found["note"] = (
                self.mean([(f["state"], f["exact_probability"]) for f in files])[0],
                "",
            )
            found["noiseless"], spreads = self.mean([(f["state"], f["noiseless_count"]) for f in files])
            found["noiseless_variance"] = spreads.sum() / (files[0]["noiseless_count"].sum() - 1)
        else:
            found["exact"], found["note"] = self.exact()
        raw = [restored(data, "noisy_outcome", self._core.circuit.qubits) for data in files]
        if raw[0] is None:
            return found | {"noisy": math.nan, "noisy_variance": math.nan}
        mean, spread = np.sum([shot_moments([p], o[None]) for p, o in zip(self.parts(), raw, strict=True)], 0)
        return found | {"noisy": mean.item(), "noisy_variance": spread.item() / len(raw[0])}


def _moments(values: Floats, weights: np.ndarray) -> tuple[float, float]:
    """A constant comes out exactly."""
    mean = values[0] + np.average(values - values[0], weights=weights)
    return float(mean), float(np.average((values - mean) ** 2, weights=weights))
