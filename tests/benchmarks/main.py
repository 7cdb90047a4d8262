"""Runs the named parts, or all of them. Each is a module here with a `main()` that prints a table."""

import importlib
import sys
import warnings
from pathlib import Path

import cv4q

PARTS = (
    "rivals",
    "engines",
    "propagation",
    "scaling",
    "wide",
    "terms",
    "pipeline",
    "against",
    "resources",
    "tables",
    "seeds",
    "beyond",
    "guards",
    "coverage_grid",
    "drift",
    "checks_coverage",
    "checks_wide",
    "checks_time",
    "plans",
    "reach",
    "estimator_precision",
    "estimator_time",
    "rounds",
    "partial",
    "shaded",
    "batches",
    "library",
    "matching",
    "trex",
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", cv4q.ReliabilityWarning)
    sys.path.append(str(Path(__file__).parents[1]))  # the tests' own cases
    parts = sys.argv[1:] or PARTS
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"Unknown part {min(unknown)}; the parts are {', '.join(PARTS)}.")
    for part in parts:
        print(f"\n## {part}\n", flush=True)
        importlib.import_module(part).main()
