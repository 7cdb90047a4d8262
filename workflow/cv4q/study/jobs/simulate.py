"""Runs one circuit in one basis: its PEC instances, the noisy circuit alone, and the noiseless one."""

import numpy as np

from cv4q.quantum.core import Core
from cv4q.quantum.device import Device
from cv4q.quantum.encoding import decode_noise
from cv4q.quantum.paulis import basis_letters
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Measured, Simulation


def run(job: Job[Simulation]) -> None:
    settings = job.settings
    identity = settings.n_trot, settings.basis
    device = simulated_device(settings, settings.core(settings.n_trot), settings.basis)
    k = next(job.read("instances", "k"))["k"]

    outcomes = device.run(k, settings.shots, settings.stream("simulate", *identity), job.threads)
    (noisy,) = device.run(0 * k[:1], settings.shots, settings.stream("noisy", *identity), job.threads)
    states, probabilities = device.noiseless()
    rng = np.random.default_rng(settings.stream("noiseless", *identity))
    log.info("Simulated %d instances of %d shots on the %s engine.", *outcomes.shape, settings.engine)

    job.write(
        "shots",
        {
            "instance": ("instance", np.arange(len(k))),
            "shot": ("shot", np.arange(settings.shots)),
            "state": ("state", states),
            "outcome": ("instance shot", outcomes),
            "noisy_outcome": ("shot", noisy),
            "noiseless_count": ("state", rng.multinomial(settings.noiseless_shots, probabilities)),
            "exact_probability": ("state", probabilities),
        },
    )


def simulated_device(settings: Measured, core: Core, basis: str) -> Device:
    letters = basis_letters(basis, core.circuit.qubits)
    return Device(core, decode_noise(settings.simulated_noise), letters, settings.engine)
