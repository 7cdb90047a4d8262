"""What `Estimator.plan` returns, and how it prints. A *point* is a PUB at one set of parameter values."""

from dataclasses import dataclass
from typing import NamedTuple

from cv4q.formatting import counted, rough_seconds

_MOST_POINTS_SHOWN = 20


class PointPlan(NamedTuple):
    """What one point would take."""

    name: str
    method: str  # "pec" or "extrapolate"
    seconds: float  # of its circuits that have still to run
    precision: float  # the largest error bar to expect; more than was asked for if that is out of reach
    remark: str = ""

    def __str__(self) -> str:
        line = f"{self.name}: {self.method} to ±{self.precision:g} in {rough_seconds(self.seconds)}"
        return f"{line}. {self.remark}" if self.remark else line


@dataclass(frozen=True)
class CallPlan:
    """What a call of `Estimator.run` would take. Points whose observables are constants take nothing."""

    seconds: float  # of device time in all, with the learning and the start of each job
    learning_seconds: float
    points: tuple[PointPlan, ...]
    provisional: str  # what the plan goes by if the noise has still to be learned, and otherwise empty
    refusal: str  # why the call would be refused, or empty

    @property
    def is_provisional(self) -> bool:
        return bool(self.provisional)

    def __str__(self) -> str:
        heading = (
            f"About {rough_seconds(self.seconds)} on the device for {counted(len(self.points), 'point')}"
        )
        if self.learning_seconds:
            heading += f", of which {rough_seconds(self.learning_seconds)} to learn the noise"
        lines = [heading, *(f"  {point}" for point in self.points[:_MOST_POINTS_SHOWN])]
        if len(self.points) > _MOST_POINTS_SHOWN:
            lines.append(f"  and {len(self.points) - _MOST_POINTS_SHOWN:,} more")
        if self.provisional:
            lines.append(f"This is provisional. Until the noise is learned, it goes by {self.provisional}.")
        if self.refusal:
            lines.append(f"The call would be refused: {self.refusal}")
        return "\n".join(lines)
