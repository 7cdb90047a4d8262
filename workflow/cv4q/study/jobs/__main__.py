"""Runs one job: `python __main__.py NAME=PATH… threads=N log=PATH`, where one NAME is `settings`."""

import atexit
import ctypes
import gc
import importlib.util
import json
import logging
import os
import re
import sys
import time
from collections import defaultdict
from importlib.machinery import PathFinder
from pathlib import Path

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # as malloc.h numbers them


def main(arguments: list[str]) -> int:
    named = defaultdict(list)
    for argument in arguments:
        name, _, value = argument.partition("=")
        named[name].append(value)
    threads = int(named.pop("threads")[0])
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON"):
        # Sums in BLAS would depend on its thread count, so only the engines use the job's threads.
        os.environ[f"{library}_NUM_THREADS"] = str(threads if library == "OMP" else 1)
    _import_package()
    from cv4q.study import settings
    from cv4q.study.jobs.job import FAILED, Job, log

    logging.raiseExceptions = False  # a full disk is reported by the write that matters
    log.addHandler(handler := logging.FileHandler(named.pop("log")[0], "w", "utf-8"))
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    log.setLevel(logging.INFO)
    started = time.monotonic()
    source = Path(named.pop("settings")[0])
    content = json.loads(source.read_text("utf-8"))
    try:
        job = Job(getattr(settings, content["kind"])(**content["settings"]), named, threads)
        importlib.import_module(f"cv4q.study.jobs.{content['rule']}").run(job)
        # Should the config return to other settings, their file must be newer than this result.
        for other in set(source.parent.glob("*.json")) - {source}:
            other.unlink(missing_ok=True)
    except (ValueError, OSError, MemoryError) as error:
        cause = getattr(error, "strerror", None) or str(error) or "Out of memory."
        log.error("Where it happened:", exc_info=error)
        log.error("%s%s", FAILED, cause)
        print(f"cv4q {content['rule']}: {cause}", file=sys.stderr)
        return 1
    except Exception as error:
        log.exception("Where it happened:")
        log.error("%s%r", FAILED, error)
        raise
    log.info("Done in %.2f s with threads=%d%s.", time.monotonic() - started, threads, _peak_memory())
    return 0


def _import_package() -> None:
    """This very cv4q, but not its neighbours on the path: a conda environment brings its own NumPy."""
    spec = PathFinder.find_spec("cv4q", [str(Path(__file__).parents[3])])
    assert spec and spec.loader
    sys.modules["cv4q"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["cv4q"])


def _keep_freed_memory() -> None:
    """Otherwise glibc hands each array of over 128 KiB back, and the next one pays for fresh pages."""
    if sys.platform == "linux" and (configure := getattr(ctypes.CDLL(None), "mallopt", None)):
        configure(_MMAP_THRESHOLD, 2**23)
        configure(_TRIM_THRESHOLD, 2**25)


def _peak_memory() -> str:
    """From Linux's own record, since getrusage would count the parent's memory too."""
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return f" and at most {int(peak[1]) * 1024 / 1e6:.0f} MB" if peak else ""


if __name__ == "__main__":
    # Imports make many objects and little garbage, so search them seldom.
    gc.set_threshold(100_000)
    _keep_freed_memory()
    status = main(sys.argv[1:])
    # All files are closed. Taking the modules apart would cost a small job a tenth of its time.
    atexit._run_exitfuncs()  # noqa: SLF001 (it has no public name)
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)
