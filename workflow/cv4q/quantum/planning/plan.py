"""The result of `cv4q.plan`, and how it prints."""

from dataclasses import dataclass

from cv4q.formatting import beside_the_error_bar


@dataclass(frozen=True)
class Plan:
    """How to reach a standard error in the least device time.

    One instance has the variance `instance_variance + shot_variance / shots`. For several observables, this
    and the other figures describe the one that costs most.
    """

    method: str
    precision: float  # as it was asked for, unless a note says that checks cannot reach it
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
    noise_shift: float  # how far errors in the noise model would move the value; NaN with checks
    bias_bound: float  # the most that the noise which the scales leave can move the value
    notes: tuple[str, ...]
    checks: int = 0  # in each basis, each of `shots` shots
    # Only a plan to extrapolate has the rest.
    gains: tuple[float, ...] | None = None  # None for PEC, as `Batch` takes it
    shares: tuple[float, ...] = ()  # [gain] of the instances, and of the checks
    extrapolation_stderr: float = 0.0  # the error that no number of shots removes; the largest of a list

    @property
    def is_upper_bound(self) -> bool:
        return self.source == "cones"

    def __str__(self) -> str:
        if self.is_upper_bound:
            cost = f"at most {self.seconds:.3g} s"
        else:
            cost = f"{self.seconds:.3g} s ± {self.uncertainty:.0%}"
        sizes = f"{self.instances:,} instances" if self.instances < 1e9 else f"{self.instances:.2g} instances"
        if self.checks:
            sizes = f"({sizes} + {self.checks:,} checks)"
        sizes += f" × {self.shots:,} {'shot' if self.shots == 1 else 'shots'}"
        if len(self.bases) > 1:
            sizes += f" × {len(self.bases)} bases"
        if self.calibration:
            sizes += f", and {self.calibration:,} randomizations to calibrate the readout"
        other_errors = beside_the_error_bar(self.bias_bound, self.noise_shift)
        lines = [f"{self.method} to ±{self.precision:g}{other_errors}: {cost}, from the {self.source}", sizes]
        if self.gains:
            pairs = zip(self.shares, self.gains, strict=True)
            shares = ", ".join(f"{share:.0%} at the gain {gain:g}" for share, gain in pairs)
            lines.append(f"{shares}; no number of shots removes about ±{self.extrapolation_stderr:.2g}")
        if len(self.ruling_terms) > 1:
            ruling = ", ".join(f"{pauli} {share:.0%}" for pauli, share in self.ruling_terms)
            lines.append(f"Largest shares of the variance: {ruling}")
        return "\n".join([*lines, *self.notes])
