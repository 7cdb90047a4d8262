"""The bias and the coverage of estimates that checks have corrected, on devices that leave their model.

Each replicate has new instances, new checks and a new device. The device has "departed" from the noise
model, "changes" during the job, or "keeps" to the model.
"""

import numpy as np

from benchmarks.measuring import print_table
from support import departing_devices as devices

CASES = {
    "parity of a tilted GHZ state": devices.parity,
    "the paper's 10 qubits": devices.paper,
    "ansatz with random angles": devices.ansatz,
    "energy in two bases": devices.energy,
    "poor surrogate": devices.poor_surrogate,
}


def row(name, case, device, replicates, sizes):
    runs = [devices.replicate(case, [seed, len(device)], device, **sizes) for seed in range(replicates)]
    estimates = [estimate for estimate, _ in runs]
    whole, terms = devices.scores(estimates, *case.exact())
    correction = np.mean([estimate.correction for estimate in estimates])
    return {
        "case": name,
        "bias before": f"{whole.bias - correction:+.4f}",
        "after": f"{whole.bias:+.4f}",
        "true error": f"{whole.error:.4f}",
        "bar / error": f"{whole.bar / whole.error:.2f}",
        "covered": f"{whole.covered:.3f}",
        "terms: bar / error": f"{terms.bar / terms.error:.2f}",
        "terms covered": f"{terms.covered:.3f}",
        "runs that warn": sum(bool(warnings) for _, warnings in runs),
    }


def main(tiny):
    if tiny:
        cases = {"parity of two qubits": devices.parity(qubits=2)}
        replicates, sizes = 1, {"instances": 60, "checks": 40}
    else:
        cases = {name: build() for name, build in CASES.items()}
        replicates, sizes = 500, {"instances": 1000, "checks": 250}
    for device in ("departed", "changes", "keeps"):
        print(f"{device}:\n")
        print_table(row(name, case, device, replicates, sizes) for name, case in cases.items())
