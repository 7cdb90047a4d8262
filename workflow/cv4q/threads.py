"""Shares work among the cores. Threads suffice, since the compiled kernels release Python's lock."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
_THREAD_NAME = "cv4q-worker"
_LEAST_BUDGET = 2048  # a smaller surrogate spends most of its time in Python


def all_cores() -> int:
    """Return the number of cores that the process may use, or `OMP_NUM_THREADS` if that is less.

    Snakemake sets that variable to a job's threads.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, max(int(limit), 1)) if limit.isdecimal() else cores


def threads_for_budget(budget: int | None) -> int:
    """Return how many threads are worth using for surrogates that keep so many Paulis."""
    return all_cores() if budget and budget >= _LEAST_BUDGET else 1


def in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None
) -> list[Result]:
    """Do the work for each item, on so many threads or else on all cores. A worker starts no more threads."""
    threads = min(threads or all_cores(), len(items))
    if threads < 2 or threading.current_thread().name.startswith(_THREAD_NAME):
        return list(map(work, items))
    pool = ThreadPoolExecutor(threads, _THREAD_NAME)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)  # after an error or Ctrl-C, the waiting items are not worked on
