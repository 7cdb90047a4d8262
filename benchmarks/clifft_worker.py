"""Times clifft on the circuit at standard input. rivals.py runs this script in clifft's environment.

Compiling is not counted, and each call has so many shots that its overhead does not count either. The output
is JSON: the fastest setting, its seconds per shot, and some of its shots.
"""

import json
import sys
import time

import clifft

_MIN_SECONDS = 0.1
_MAX_SHOTS_RETURNED = 20_000
_WIDTHS_APART = 3  # a program with so many more active qubits than the narrowest is not tried


def compile_programs(text):
    """Return the circuit compiled with the default passes, and with two searches for a narrow schedule."""
    extra_passes = {"default passes": []}
    for beam, budget in ((8, 16.0), (32, 64.0)):
        extra_passes[f"beam {beam}"] = [clifft.ActiveWidthSchedulePass(beam_width=beam, search_budget=budget)]
    programs = {}
    for name, extras in extra_passes.items():
        passes = clifft.default_hir_pass_manager()
        for extra in extras:
            passes.add(extra)
        try:
            programs[name] = clifft.compile(text, hir_passes=passes)
        except (ValueError, RuntimeError, OverflowError):  # too wide without the schedule
            continue
    return programs


def settings_to_try(programs):
    """Return pairs of a program and a batch size, by their names."""
    narrowest = min(program.peak_active_width for program in programs.values())
    settings = {}
    for name, program in programs.items():
        if program.peak_active_width >= narrowest + _WIDTHS_APART:
            continue
        batch_sizes = ["auto", 1]
        if program.peak_active_width <= 10:
            batch_sizes += [64, 256, 1024]
        for size in batch_sizes:
            settings[f"{name}, batches of {size}"] = (program, size)
    return settings


def time_shots(program, batch_size, shots=16):
    """Double the shots until a call is long enough to time. Return its seconds per shot, and its bits."""
    while True:
        start = time.perf_counter()
        bits = clifft.sample(program, shots, seed=1, threads=1, batch_size=batch_size).measurements
        seconds = time.perf_counter() - start
        if seconds > _MIN_SECONDS:
            return seconds / shots, bits
        shots *= 2


if __name__ == "__main__":
    settings = settings_to_try(compile_programs(sys.stdin.read()))
    fastest = min(settings, key=lambda name: time_shots(*settings[name])[0])
    program, batch_size = settings[fastest]
    _, bits = time_shots(program, batch_size, shots=1024 if program.peak_active_width < 16 else 16)
    seconds = min(time_shots(program, batch_size)[0] for _ in range(3))
    json.dump([fastest, seconds, bits[:_MAX_SHOTS_RETURNED].tolist()], sys.stdout)
