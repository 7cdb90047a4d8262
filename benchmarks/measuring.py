"""The clocks, statistics and tables that the parts share."""

import time
import tracemalloc

import numpy as np
from tabulate import tabulate


def timed(function, repeats=1):
    """Call a function some times. Return the shortest time in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def median_seconds(functions, repeats):
    """Call the functions in turns, and return each one's median time.

    On a shared machine a core's speed varies. Shortest times would favour short runs and single threads,
    which more easily find a quiet moment.
    """
    times = [[timed(function)[0] for function in functions] for _ in range(repeats)]
    return np.median(times, axis=0)


def peak_megabytes(function):
    tracemalloc.start()
    function()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def coverage(errors, bars, axis=None):
    """Return the share of true errors that lie within the 95% interval of their error bars."""
    return np.mean(np.abs(errors) < 1.96 * np.asarray(bars), axis=axis)


def errors_and_bars(estimates, exact):
    """Return the estimates' true errors and their error bars, both [estimate] or [estimate, observable]."""
    values = np.array([estimate.value for estimate in estimates])
    return values - exact, np.array([estimate.stderr for estimate in estimates])


def print_table(rows):
    """Print a Markdown table. Each row is a dict from a column's name to its cell."""
    print(tabulate(list(rows), "keys", "github", disable_numparse=True), end="\n\n", flush=True)


def print_missing_peer(name):
    print(f"{name} is left out, since it is not installed. benchmarks/install-peers installs it.\n")
