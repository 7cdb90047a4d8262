"""The corrected estimate over replicates, each with new instances and checks, and a new device."""

from tabulate import tabulate

from support import departing_devices as devices

CASES = {
    "parity of a tilted GHZ state": devices.parity,
    "the paper's 10 qubits": devices.paper,
    "ansatz with random angles": devices.ansatz,
    "energy in two bases": devices.energy,
    "poor surrogate": devices.poor_surrogate,
}


def row(case, device, replicates):
    runs = [devices.replicate(case, [seed, len(device)], device) for seed in range(replicates)]
    whole, terms = devices.scores([found for found, _ in runs], *case.exact())
    correction = sum(found.correction for found, _ in runs) / replicates
    return (
        *(whole.bias - correction, whole.bias, whole.error, whole.bar / whole.error, whole.covered),
        *(terms.bar / terms.error, terms.covered, sum(bool(warnings) for _, warnings in runs)),
    )


def main(replicates=500):
    headers = ["case", "bias before", "after", "true error", "bar / error", "covered"]
    headers += ["terms: bar / error", "covered", "runs that warn"]
    for device in ("departed", "changes", "keeps"):
        rows = [(name, *row(case(), device, replicates)) for name, case in CASES.items()]
        formats = ["", "+.4f", "+.4f", ".4f", ".2f", ".3f", ".2f", ".3f", ""]
        print(f"{device}:\n{tabulate(rows, headers, 'github', floatfmt=formats)}\n", flush=True)
