"""The sampled instances as the methods see them."""

from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from cv4q.statistics.control_sets import control_set
from cv4q.statistics.controls import Whitened
from cv4q.statistics.qpd import QPD
from cv4q.statistics.validation import Floats, Seed


@dataclass
class Sample:
    """Checked indices, their weights, and the named control sets, each computed when first asked for.

    A caller that has a control set already, as the workflow does, puts it in `control_sets`.
    """

    qpd: QPD
    k: ArrayLike
    seed: Seed = 0
    control_sets: dict[str, Whitened] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.draws = self.qpd._draws(self.k)
        self.w: Floats = self.qpd._weights(self.draws)

    def controls(self, name: str) -> Whitened:
        if name not in self.control_sets:
            self.control_sets[name] = control_set(self.qpd, name, self.seed)._whitened(self.draws)
        return self.control_sets[name]
