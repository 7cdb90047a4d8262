"""The list of the benchmarks' parts, and the command that runs them."""

import argparse
import importlib
import warnings

import cv4q

PARTS = (
    "rivals",
    "engines",
    "propagation",
    "features",
    "scaling",
    "wide",
    "terms",
    "pipeline",
    "against",
    "resources",
    "tables",
    "seeds",
    "guards",
    "coverage_grid",
    "drift",
    "checks_coverage",
    "checks_wide",
    "checks_time",
    "plans",
    "gain_plans",
    "reach",
    "deep",
    "deep_budgets",
    "deep_wide",
    "hardware",
    "learned_deep",
    "learned_wide",
    "one_line",
    "ibm_programs",
    "rounds",
    "partial",
    "shaded",
    "batches",
    "library",
    "matching",
    "trex",
    "gains_lindblad",
    "gains_executor",
    "gains_mitiq",
    "gains_cutting",
)


def main(arguments=None):
    parser = argparse.ArgumentParser("benchmarks/run", description="Run every benchmark, or the named parts.")
    parser.add_argument("--tiny", action="store_true", help="use sizes that only show that the code works")
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    options = parser.parse_args(arguments)
    for part in options.parts:
        if part not in PARTS:
            parser.error(f"unknown part {part}; the parts are {', '.join(PARTS)}")
    for part in options.parts or PARTS:
        print(f"\n## {part}\n", flush=True)
        # The parts measure coverage, so warnings that guess at it add nothing.
        with warnings.catch_warnings(action="ignore", category=cv4q.ReliabilityWarning):
            importlib.import_module(f"benchmarks.{part}").main(options.tiny)


if __name__ == "__main__":
    main()
