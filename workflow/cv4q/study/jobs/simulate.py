"""Runs one circuit in one basis: its PEC instances, the noisy circuit alone, and the noiseless one."""

import numpy as np

from cv4q.study.device import Device
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import stream


def run(job: Job) -> None:
    settings = job.settings
    identity = settings["n_trot"], settings["basis"]
    device, k = Device(settings, *identity), next(job.read("instances", "k"))["k"]

    outcomes = device.run(k, stream(settings, "simulate", *identity), job.threads)
    noisy = device.run(np.zeros_like(k[:1]), stream(settings, "noisy", *identity), job.threads)[0]
    states, probabilities = device.noiseless()
    rng = np.random.default_rng(stream(settings, "noiseless", *identity))
    log.info("Simulated %d instances of %d shots on the %s engine.", *outcomes.shape, settings["engine"])

    job.write(
        "shots",
        {
            "instance": ("instance", np.arange(len(k))),
            "shot": ("shot", np.arange(settings["shots"])),
            "state": ("state", states),
            "outcome": ("instance shot", outcomes),
            "noisy_outcome": ("shot", noisy),
            "noiseless_count": ("state", rng.multinomial(settings["noiseless_shots"], probabilities)),
            "exact_probability": ("state", probabilities),
        },
    )
