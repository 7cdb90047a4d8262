"""What `cv4q.plan` returns."""

from dataclasses import dataclass

from cv4q.formatting import beside_the_error_bar


@dataclass(frozen=True)
class Plan:
    """How to reach a standard error in the least device time.

    One instance has the variance `instance_variance + shot_variance / shots`. Of several observables, that
    and the other figures are those of the one that costs most.
    """

    method: str
    precision: float  # the one that was asked for, unless a note says that checks cannot reach it
    instances: int
    shots: int  # per instance and basis
    seconds: float
    bases: tuple[str, ...]
    calibration: int  # randomizations of the readout calibration, each of `shots` shots
    instance_variance: float
    shot_variance: float
    source: str  # "simulation", "models" or, for an upper bound, "cones"
    uncertainty: float  # the relative error of `seconds`, if the noise model is right; NaN for a bound
    ruling_terms: tuple[tuple[str, float], ...]  # the largest shares of the variance, for the cone methods
    noise_shift: float  # as in `Estimate`
    bias_bound: float  # likewise
    notes: tuple[str, ...]
    checks: int = 0  # in each basis, each of `shots` shots

    @property
    def is_upper_bound(self) -> bool:
        return self.source == "cones"

    def __str__(self) -> str:
        cost = (
            f"at most {self.seconds:.3g} s"
            if self.is_upper_bound
            else f"{self.seconds:.3g} s ± {self.uncertainty:.0%}"
        )
        instances = f"{self.instances:,}" if self.instances < 1e9 else f"{self.instances:.2g}"
        runs = (
            f"({instances} instances + {self.checks:,} checks)" if self.checks else f"{instances} instances"
        )
        lines = [
            f"{self.method} to ±{self.precision:g}{beside_the_error_bar(self.bias_bound, self.noise_shift)}: "
            f"{cost}, from the {self.source}",
            f"{runs} × {self.shots:,} {'shot' if self.shots == 1 else 'shots'}"
            + f" × {len(self.bases)} bases" * (len(self.bases) > 1)
            + f", and {self.calibration:,} randomizations to calibrate the readout" * bool(self.calibration),
        ]
        if len(self.ruling_terms) > 1:
            ruling = ", ".join(f"{pauli} {share:.0%}" for pauli, share in self.ruling_terms)
            lines.append(f"Largest shares of the variance: {ruling}")
        return "\n".join([*lines, *self.notes])
