"""Runs one job of a study: `python __main__.py NAME=PATH… threads=N log=PATH`.

Each NAME is that of an input or output in the job's rule. The input `settings` says which rule that is, and
the module of that name in this folder does the work. Most jobs are short, so starting and ending quickly
matters here.
"""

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
    options = defaultdict(list)
    for argument in arguments:
        name, _, value = argument.partition("=")
        options[name].append(value)
    threads = int(options.pop("threads")[0])
    log_path = options.pop("log")[0]
    settings_path = Path(options.pop("settings")[0])

    _limit_threads(threads)  # before NumPy is imported
    _import_package()
    from cv4q.study import settings
    from cv4q.study.jobs.job import FAILED, Job, log

    _log_to_file(log, log_path)
    start_time = time.monotonic()
    request = json.loads(settings_path.read_text("utf-8"))
    try:
        job_settings = getattr(settings, request["kind"])(**request["settings"])
        rule = importlib.import_module(f"cv4q.study.jobs.{request['rule']}")
        rule.run(Job(job_settings, options, threads))
        # Should the config return to other settings, their file must be newer than this result.
        for other in settings_path.parent.glob("*.json"):
            if other != settings_path:
                other.unlink(missing_ok=True)
    except (ValueError, OSError, MemoryError) as error:
        cause = getattr(error, "strerror", None) or str(error) or "Out of memory."
        log.error("Where it happened:", exc_info=error)
        log.error("%s%s", FAILED, cause)
        print(f"cv4q {request['rule']}: {cause}", file=sys.stderr)
        return 1
    except Exception as error:
        log.exception("Where it happened:")
        log.error("%s%r", FAILED, error)
        raise
    log.info("Done in %.2f s with threads=%d%s.", time.monotonic() - start_time, threads, _peak_memory_text())
    return 0


def _limit_threads(threads: int) -> None:
    """Give the job's threads to the engines alone, since sums in BLAS would depend on its thread count."""
    os.environ["OMP_NUM_THREADS"] = str(threads)
    for library in ("OPENBLAS", "MKL", "NUMBA", "RAYON"):
        os.environ[f"{library}_NUM_THREADS"] = "1"


def _import_package() -> None:
    """Import the cv4q that holds this file, without putting its neighbours on the path.

    A job in a conda environment must get that environment's NumPy, and not one that lies beside cv4q.
    """
    folder = Path(__file__).parents[3]
    spec = PathFinder.find_spec("cv4q", [str(folder)])
    if spec is None or spec.loader is None:
        raise ImportError(f"There is no package cv4q in {folder}.")
    sys.modules["cv4q"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["cv4q"])


def _log_to_file(log: logging.Logger, path: str) -> None:
    logging.raiseExceptions = False  # a full disk is reported by the write that matters
    handler = logging.FileHandler(path, "w", "utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)


def _keep_freed_memory() -> None:
    """Stop glibc from handing back each array of over 128 KiB, which makes the next pay for fresh pages."""
    if sys.platform != "linux":
        return
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt:
        mallopt(_MMAP_THRESHOLD, 2**23)
        mallopt(_TRIM_THRESHOLD, 2**25)


def _peak_memory_text() -> str:
    """Return the log's words on peak memory. They come from /proc, since getrusage counts the parent too."""
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return f" and at most {int(peak[1]) * 1024 / 1e6:.0f} MB" if peak else ""


if __name__ == "__main__":
    # Imports make many objects and little garbage, so the collector should run seldom.
    gc.set_threshold(100_000)
    _keep_freed_memory()
    status = main(sys.argv[1:])
    # All files are closed. Taking the modules apart would cost a small job a tenth of its time.
    atexit._run_exitfuncs()  # noqa: SLF001 (it has no public name)
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)
