"""The job that simulates one circuit in one basis.

It runs the instances and the checks, and for comparison the plain circuit with and without noise.
"""

import numpy as np

from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Simulation
from cv4q.study.shots_file import outcome_variable, shot_variables
from cv4q.study.simulation import StudyDevice


def run(job: Job[Simulation]) -> None:
    settings = job.settings
    n_trot, basis = settings.n_trot, settings.basis
    device = StudyDevice(
        settings, settings.noisy_circuit(n_trot), n_trot, basis, settings.letters, settings.check_terms
    )
    k = next(job.read("instances", "k"))["k"]

    variables = shot_variables(device.run(k, job.threads))
    variables |= outcome_variable("noisy_outcome", "noisy_shot", device.raw(k, job.threads))
    log.info("Simulated %d instances of %d shots on the %s engine.", len(k), settings.shots, settings.engine)
    if not settings.is_wide:  # a wide circuit has no state vector
        states, probabilities = device.simulator.noiseless()
        rng = np.random.default_rng(settings.stream("noiseless", n_trot, basis))
        variables |= {
            "state": ("state", states),
            "noiseless_count": ("state", rng.multinomial(settings.noiseless_shots, probabilities)),
            "exact_probability": ("state", probabilities),
        }
    job.write("shots", variables)
