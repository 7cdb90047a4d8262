"""The error and the coverage of extrapolation on deep circuits, beside qiskit-mitigation's fit.

Both sides run real instances on the simulated device, with readout errors, and have the same number of shots
in all. The peer is given the best of several sets of gains, judged by the very errors that are reported. The
surrogate's budget is capped so that it alone is at least 0.08 off; a circuit on which no budget is that poor
is drawn again.
"""

import importlib.util
import itertools
import warnings

import numpy as np
import pandas as pd

import cv4q
from benchmarks import deep_circuits
from benchmarks.measuring import coverage, print_missing_peer, print_table, rms
from cv4q.public import inner
from cv4q.quantum.engines.device import CalibrationCircuits, InstanceCircuits, SimulatedDevice
from cv4q.quantum.extrapolation.gains import amplifying_qpd
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.paulis.observables import pauli_sum
from cv4q.quantum.shots.means import term_means

FIRST_SEED = 400  # the prior was tuned on lower seeds
READOUT = (0.01, 0.03)
SHOTS = 32  # of each circuit
INSTANCE_SHARE, CHECK_SHARE, CALIBRATION_SHARE = 0.64, 0.32, 0.04
PEER_GAINS = [(1, 1.5), (1, 2), (1, 3), (1, 1.5, 2), (1, 2, 3)]


def weights_of_sums(count):
    """Return the coefficients of three sums: the mean, the alternating mean, and that of the first half."""
    places = np.arange(count)
    return np.array([places >= 0, (-1) ** places, 2 * (places < count // 2)]) / count


def cases(family, count, qubits):
    """Yield so many of a family's cases, each with its capped budget and its seed."""
    drawn = ((deep_circuits.make_case(family, seed, qubits), seed) for seed in itertools.count(FIRST_SEED))
    capped = ((case, deep_circuits.capped_budget(case), seed) for case, seed in drawn)
    return itertools.islice(((case, terms, seed) for case, terms, seed in capped if terms), count)


def our_rows(case, terms, channels, all_shots, rng, model=None):
    """Extrapolate on a device with these channels. The batch has the case's own noise, or else `model`."""
    sums = weights_of_sums(len(case.labels))
    observables = [
        *case.labels,
        *({n: c for n, c in zip(case.labels, row, strict=True) if c} for row in sums),
    ]
    circuits = all_shots // SHOTS
    batch = cv4q.Batch(
        case.pec if model is None else cv4q.PEC(case.circuit, model),
        observables,
        int(INSTANCE_SHARE * circuits),
        SHOTS,
        rng,
        gains=(1, 2),
        checks=int(CHECK_SHARE * circuits),
        calibration=int(CALIBRATION_SHARE * circuits),
    )
    estimate = batch.estimate(
        batch.simulate(deep_circuits.as_noise(channels), READOUT, seed=rng), terms=terms
    )
    truth = np.r_[case.truth, sums @ case.truth]
    return pd.DataFrame(
        {
            "kind": ["term"] * len(case.labels) + ["mean", "sum", "sum"],
            "error": estimate.value - truth,
            "bar": estimate.stderr,
            "classical": estimate.classical - truth,
        }
    )


def peer_rows(case, channels, all_shots, rng):
    """Fit the plain means at each set of gains. The sets share one simulation of each gain."""
    from qiskit_mitigation.zne.extrapolation import _process_extrapolated_expectation_values as peer_fit

    noisy_circuit = inner(case.pec)
    qubits = noisy_circuit.circuit.qubits
    device = SimulatedDevice(noisy_circuit, channels, ReadoutErrors.checked(READOUT, qubits))
    calibration = int(CALIBRATION_SHARE * all_shots / SHOTS)
    instances = all_shots // SHOTS - calibration
    gains = sorted({gain for chosen in PEER_GAINS for gain in chosen})
    k = np.vstack([amplifying_qpd(noisy_circuit, gain).sample(instances // 2, rng) for gain in gains])
    requests = [InstanceCircuits(k, "Z" * qubits, rng), CalibrationCircuits(calibration, "Z" * qubits, rng)]
    measurements = device.run(requests, SHOTS)
    results = np.vstack([term_means(pauli_sum(label, qubits), measurements).terms for label in case.labels])
    by_gain = dict(zip(gains, np.split(results, len(gains), axis=1), strict=True))

    for chosen in PEER_GAINS:
        count = instances // len(chosen)
        samples = np.stack([by_gain[gain][:, :count] for gain in chosen], axis=1)  # [term, gain, instance]
        with warnings.catch_warnings(action="ignore"):  # two gains leave its fit no error bar
            fits = [
                peer_fit(
                    table.mean(axis=1),
                    table.std(axis=1) / np.sqrt(count),
                    "Z",
                    chosen,
                    ["exponential", "linear"],
                )
                for table in samples
            ]
        values, bars = np.transpose([fit[:2] for fit in fits])
        # A fit that failed gives no number. The peer then gets a straight line, and never leaves ±1.
        lines = np.polyfit(chosen, samples.mean(axis=2).T, 1)[1]
        errors = np.clip(np.where(np.abs(values) < 1e6, values, lines), -1, 1) - case.truth
        yield pd.DataFrame(
            {
                "gains": str(chosen),
                "kind": ["term"] * len(errors) + ["mean"],
                "error": [*errors, errors.mean()],
                "bar": [*bars, rms(bars) / np.sqrt(len(bars))],
            }
        )


def measure(families, sizes, peer_shots, qubits):
    """Return our runs and the peer's. `sizes` gives each total of shots its number of a family's cases."""
    ours, peers = [], []
    for family in families:
        for number, (case, terms, seed) in enumerate(cases(family, max(sizes.values()), qubits)):
            devices = {False: inner(case.pec).channels, True: case.drifted_channels}
            for drift, shots in itertools.product(devices, sizes):
                if number >= sizes[shots]:
                    continue
                rng = np.random.default_rng([seed, len(family.__name__), drift, shots])
                run = {"family": family.__name__, "drift": drift, "shots": shots, "signal": case.signal}
                ours.append(our_rows(case, terms, devices[drift], shots, rng).assign(**run, terms=terms))
                if shots == peer_shots:
                    peers += [rows.assign(**run) for rows in peer_rows(case, devices[drift], shots, rng)]
    return pd.concat(ours), pd.concat(peers) if peers else None


def coverage_row(runs):
    terms, sums, means = runs[runs.kind == "term"], runs[runs.kind != "term"], runs[runs.kind == "mean"]
    row = {"runs": len(means), "surrogate alone": f"{rms(terms.classical):.3f}"}
    for name, part in (("terms", terms), ("sums", sums), ("means", means)):
        error, covered = rms(part.error), coverage(part.error, part.bar)
        row[f"{name}: error, bar / error, covered"] = (
            f"{error:.4f}, {rms(part.bar) / error:.2f}, {covered:.2f}"
        )
    return row


def peer_table(ours, peers):
    for (drift, kind), runs in peers.groupby(["drift", "kind"]):
        errors = runs.groupby("gains").error.apply(rms)
        three = runs[runs.gains == str(PEER_GAINS[-1])]
        our_error = rms(ours[(ours.drift == drift) & (ours.kind == kind)].error)
        yield {
            "drift": drift,
            "of": kind,
            "our error": f"{our_error:.4f}",
            "peer's best gains": errors.idxmin(),
            "its error": f"{errors.min():.4f}",
            "ratio": f"{our_error / errors.min():.2f}",
            f"its coverage at {PEER_GAINS[-1]}": f"{coverage(three.error, three.bar):.2f}",
        }


def report(ours, peers):
    print(f"The noise left {ours.signal.min():.2f} to {ours.signal.max():.2f} of the signal.\n")
    print_table(
        {"shots": f"{shots:,}", "drift": drift} | coverage_row(runs)
        for (shots, drift), runs in ours.groupby(["shots", "drift"])
    )
    print_table(
        {"family": family} | coverage_row(runs) for family, runs in ours.groupby("family", sort=False)
    )
    if peers is None:
        print_missing_peer("qiskit-mitigation")
    else:
        print_table(peer_table(ours[ours.shots == peers.shots.iloc[0]], peers))


def main(tiny):
    if tiny:
        families, sizes, peer_shots, qubits = [deep_circuits.echo], {8_000: 1}, 8_000, 4
    else:
        families, qubits = deep_circuits.TUNED + deep_circuits.HELD_OUT, deep_circuits.QUBITS
        sizes, peer_shots = {100_000: 4, 500_000: 3, 2_000_000: 3}, 500_000
    if importlib.util.find_spec("qiskit_mitigation") is None:
        peer_shots = None
    report(*measure(families, sizes, peer_shots, qubits))
