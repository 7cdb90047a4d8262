"""Times clifft on the circuit at standard input. `clifft_peer.py` runs it in clifft's environment.

Compiling is not counted, and each call has so many shots that its overhead does not count either.
"""

import json
import sys
import time

_LEAST_SECONDS = 0.1
_MOST_RETURNED = 20_000  # shots
_WIDTHS_APART = 3  # a program with so many more active qubits than the narrowest is not tried


def programs(text):
    import clifft

    found = {"default passes": []}
    for beam, budget in ((8, 16.0), (32, 64.0)):
        found[f"beam {beam}"] = [clifft.ActiveWidthSchedulePass(beam_width=beam, search_budget=budget)]
    for name, extra in found.items():
        passes = clifft.default_hir_pass_manager()
        for added in extra:
            passes.add(added)
        try:
            yield name, clifft.compile(text, hir_passes=passes)
        except (ValueError, RuntimeError, OverflowError):  # too wide without the schedule
            continue


def per_shot(program, batch_size, shots=16):
    """Seconds, and the shots."""
    import clifft

    while True:
        start = time.perf_counter()
        bits = clifft.sample(program, shots, seed=1, threads=1, batch_size=batch_size).measurements
        if (seconds := time.perf_counter() - start) > _LEAST_SECONDS:
            return seconds / shots, bits
        shots *= 2


def main():
    compiled = dict(programs(sys.stdin.read()))
    widths = {name: program.peak_active_width for name, program in compiled.items()}
    settings = {
        f"{name}, batches of {size}": (program, size)
        for name, program in compiled.items()
        if widths[name] < min(widths.values()) + _WIDTHS_APART
        for size in ("auto", 1, *[64, 256, 1024] * (widths[name] <= 10))
    }
    fastest = min(settings, key=lambda name: per_shot(*settings[name])[0])
    bits = per_shot(*settings[fastest], shots=1024 if widths[fastest.split(",")[0]] < 16 else 16)[1]
    seconds = min(per_shot(*settings[fastest])[0] for _ in range(3))
    json.dump([fastest, seconds, bits[:_MOST_RETURNED].tolist()], sys.stdout)


if __name__ == "__main__":
    main()
