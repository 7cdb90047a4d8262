"""Circuits of Qiskit's library on fake backends, all the way from the learner's boxes to an estimate."""

from collections import defaultdict

from benchmarks.measuring import print_table
from support.library_cases import CASES, Case, faults, run


def largest_size(deviations):
    return f"{max(map(abs, deviations), default=0):.1f}"


def row(name, outcomes):
    """Summarise a group of cases. An outcome's first deviation is of a term in Z, its second of X or Y."""
    in_z = [deviation for outcome in outcomes.values() for deviation in outcome.deviations[:1]]
    in_x_or_y = [deviation for outcome in outcomes.values() for deviation in outcome.deviations[1:]]
    return {
        "circuits": name,
        "cases": len(outcomes),
        "refused": sum(bool(outcome.refusal) for outcome in outcomes.values()),
        "warned": sum(bool(outcome.warnings) for outcome in outcomes.values()),
        "faults": sum(bool(faults(case, outcome)) for case, outcome in outcomes.items()),
        "Z, most error bars off": largest_size(in_z),
        "X or Y": largest_size(in_x_or_y),
    }


def main(tiny):
    cases = [Case("ghz", "CZ", level=0, timing="plain", is_measured=True)] if tiny else CASES
    groups = defaultdict(dict)
    for case in cases:
        outcome = run(case)
        if case_faults := faults(case, outcome):
            print(case, *case_faults, outcome, flush=True)
        group = f"{case.timing}, measured" if case.is_measured else case.timing
        groups[group][case] = outcome
    print_table(row(name, outcomes) for name, outcomes in groups.items())
