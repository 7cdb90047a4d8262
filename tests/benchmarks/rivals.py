"""The native engine against its fastest peers, clifft and qsim, on one core.

If CV4Q_LEARNED_NOISE names a NoiseLearner file, its layers and noise take the place of the Eagle lattice's.
"""

import numpy as np
from cases import INSTANCES, SHOTS, paper_pec, random_circuit, timed, uniform_pec
from clifft_peer import clifft_at_its_best
from engines import native, peer
from qsim_peer import qsim_settings
from tabulate import tabulate
from wide import lattice_and_noise

import cv4q
from cv4q.public import inner
from support.wide_cases import kicked_ising


def check_agreement(theirs, ours):
    """Of each qubit's mean and each neighbouring pair's, within five errors. Both are [shot, qubit]."""
    theirs, ours = (np.hstack([bits, bits[:, 1:] ^ bits[:, :-1]]) for bits in (theirs, ours))
    mean = np.vstack([theirs, ours]).mean(axis=0)
    errors = np.sqrt(mean * (1 - mean) * (1 / len(theirs) + 1 / len(ours)))
    if (np.abs(theirs.mean(axis=0) - ours.mean(axis=0)) > 5 * errors + 1 / len(theirs)).any():
        raise RuntimeError("clifft disagrees with the native engine.")


def against_clifft(name, pec, letters, instances, shots):
    """The native time includes planning. That of clifft is one instance's, and has no compiling."""
    k = pec.qpd.sample(instances, seed=1)
    setting, per_shot, theirs = clifft_at_its_best(pec, k[0], letters)
    seconds = timed(lambda: pec.simulate(k, letters, shots, seed=2), repeats=3)[0]
    ours = pec.simulate(k[:1], letters, len(theirs), seed=3)[0]
    if ours.ndim == 1:
        ours = (ours[:, None] >> np.arange(len(letters)) & 1).astype(bool)
    check_agreement(theirs, ours[:, np.array(list(letters)) != "I"])
    peer_seconds = per_shot * instances * shots
    return name, f"{instances} × {shots}", seconds, peer_seconds, peer_seconds / seconds, setting


def clifft_cases():
    for qubits, n_trot in ((4, 15), (10, 7)):
        for letter in "YZ":
            name = f"Ising, {qubits} qubits, {n_trot} steps, {letter}"
            yield name, paper_pec(qubits, n_trot), letter * qubits, INSTANCES, SHOTS
    layers, noise = lattice_and_noise()
    for steps in (2, 3, 4):
        pec = cv4q.PEC(kicked_ising(layers, steps), noise)
        yield (
            f"kicked Ising, {steps} steps",
            pec,
            inner(pec).circuit.in_use("Z" * inner(pec).circuit.qubits),
            1000,
            64,
        )
    for qubits, instances, shots in ((10, 20, SHOTS), (14, 4, 256), (18, 2, 64)):
        yield (
            f"random, {qubits} qubits",
            uniform_pec(random_circuit(qubits, 10)),
            "Z" * qubits,
            instances,
            shots,
        )


def against_qsim(sizes=((14, 256), (16, 128), (18, 64), (20, 32), (22, 16))):
    """On random circuits, where it is the fastest peer."""
    rows = []
    for qubits, shots in sizes:
        case = [(uniform_pec(random_circuit(qubits, 10)), "z")], 1, shots
        ours, (qsim, setting) = native(*case)[0], peer(qsim_settings, *case, repeats=3)
        rows.append((qubits, shots, f"{ours:.3g}", f"{qsim:.3g}", f"{qsim / ours:.1f}", setting))
    return tabulate(rows, ["qubits", "shots", "native s", "qsim s", "× qsim", "qsim's fastest"], "github")


def main():
    headers = ["case", "instances × shots", "native s", "clifft s", "× clifft", "clifft's fastest"]
    print(tabulate([against_clifft(*case) for case in clifft_cases()], headers, "github", floatfmt=".3g"))
    print(f"\n{against_qsim()}")
