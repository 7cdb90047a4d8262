"""Runs three programs for IBM's Estimator with cv4q's, and prices the last at its full width.

IBM's local mode simulates a fake backend with Aer, which ends at about ten qubits. The wider runs have a
`cv4q.Simulator` with that backend's reported errors as their `mode`. The VQE has a smaller backend, since
local mode builds the whole device's noise model anew for each PUB.
"""

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeGuadalupeV2, FakeKingston, FakeManilaV2

import cv4q
from benchmarks.measuring import coverage, print_table, rms, timed
from support import ibm_programs

ANGLES = np.linspace(0.1, 0.7, 4)


def row(name, program, *arguments):
    seconds, (values, bars, exact) = timed(lambda: program(cv4q.Estimator, *arguments))
    return {
        "program": name,
        "values": len(values),
        "error": f"{rms(values - exact):.3f}",
        "bar": f"{rms(bars):.3f}",
        "covered": f"{coverage(values - exact, bars):.2f}",
        "seconds here": f"{seconds:.0f}",
    }


def main(tiny):
    backend = FakeManilaV2() if tiny else FakeKingston()
    simulator = cv4q.Simulator(cv4q.Noise.from_backend(backend), readout=0.01, seed=1)
    options = {"default_precision": 0.2 if tiny else 0.02, "resilience_level": 2, "seed_estimator": 1}
    on_aer, mirrored, searched, kicked, angles = (2, 2, 2, 3, ANGLES[:1]) if tiny else (8, 80, 6, 16, ANGLES)
    runs = {
        f"mirror, {on_aer} qubits on Aer": (ibm_programs.mirror, options, backend, on_aer),
        f"mirror, {mirrored} qubits": (ibm_programs.mirror, options, backend, mirrored, simulator),
        f"VQE, {searched} qubits on Aer": (
            ibm_programs.vqe,
            options | {"default_precision": 0.3 if tiny else 0.05},
            backend if tiny else FakeGuadalupeV2(),
            searched,
            6 if tiny else 30,
        ),
        f"kicked Ising, {kicked} qubits": (
            ibm_programs.kicked_ising_sweep,
            options,
            backend,
            kicked,
            angles,
            simulator,
        ),
    }
    print_table(row(name, *arguments) for name, arguments in runs.items())

    whole = backend if tiny else FakeFez()  # some of FakeKingston's qubits are out of order
    pub, _ = ibm_programs.kicked_ising_pub(whole, whole.num_qubits, angles)
    seconds, plan = timed(lambda: cv4q.Estimator(whole, options=options).plan([pub]))
    print(f"The kicked Ising sweep on all {whole.num_qubits} qubits takes {seconds:.0f} s to plan:\n{plan}\n")
