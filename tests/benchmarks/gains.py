"""Each source's true variance gain over its own estimator, at equal circuits and shots.

    ./run python tests/benchmarks/gains.py [lindblad] [executor] [mitiq] [cutting]

The figures are statistical and seeded, so they do not depend on the machine or its load.
"""

import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
SOURCES = ("lindblad", "executor", "mitiq", "cutting")
MITIQ_PYTHON = HERE.parents[1] / ".venv-mitiq/bin/python"


def main(sources):
    if unknown := set(sources) - set(SOURCES):
        sys.exit(f"Unknown source {', '.join(sorted(unknown))}. Choose from {', '.join(SOURCES)}.")
    for source in sources:
        print(f"\n## {source}\n", flush=True)
        python = MITIQ_PYTHON if source == "mitiq" else Path(sys.executable)
        if python.exists():
            subprocess.run([python, HERE / f"gains_{source}.py"], check=True)
        else:
            print("Skipped: build .venv-mitiq as docs/sources/mitiq.md describes.")


if __name__ == "__main__":
    main(sys.argv[1:] or SOURCES)
