"""Every case of Qiskit's library circuits on fake backends, from the learner's boxes to an estimate."""

import numpy as np
from tabulate import tabulate

from support.library_cases import CASES, TIMINGS, faults, run


def main():
    outcomes = {}
    for case in CASES:
        outcomes[case] = run(case)
        if wrong := faults(case, outcomes[case]):
            print(case, *wrong, outcomes[case], flush=True)
    rows = []
    for timing in TIMINGS:
        for is_measured in (False, True):
            group = {c: o for c, o in outcomes.items() if (c.timing, c.is_measured) == (timing, is_measured)}
            in_z = np.array([size for outcome in group.values() for size in outcome.deviations[:1]])
            turned = np.array([size for outcome in group.values() for size in outcome.deviations[1:]])
            rows.append(
                {
                    "circuits": timing + ", measured" * is_measured,
                    "cases": len(group),
                    "refused": sum(bool(outcome.refusal) for outcome in group.values()),
                    "warned": sum(bool(outcome.warnings) for outcome in group.values()),
                    "faults": sum(bool(faults(*pair)) for pair in group.items()),
                    "Z, most error bars off": abs(in_z).max(initial=0),
                    "X or Y": abs(turned).max(initial=0),
                }
            )
    print(tabulate(rows, "keys", "github", floatfmt=".1f"))
