"""A stand-in for a vendor's service."""

from types import SimpleNamespace

import numpy as np
from qiskit.primitives import StatevectorSampler


class Service:
    """A sampler whose jobs outlive their process. `on_run` and `on_result` see each id first."""

    def __init__(self, on_run=lambda job_id: None, on_result=lambda job_id, result: result):
        self.on_run, self.on_result, self.paid, self.results = on_run, on_result, [], {}
        self.programs = []

    def run(self, pubs):
        job = pubs[0][0].metadata["cv4q"]["job"]
        job_id = f"id-{job}-{self.paid.count(job)}"
        self.on_run(job_id)
        self.paid.append(job)
        self.programs.append(pubs)
        rng = np.random.default_rng(len(self.paid))
        self.results[job_id] = StatevectorSampler(seed=rng).run(pubs).result()
        return self.job(job_id)

    def job(self, job_id):
        return SimpleNamespace(
            job_id=lambda: job_id, result=lambda: self.on_result(job_id, self.results[job_id])
        )


def failing(wanted, error):
    def hook(job_id, result=None):
        if job_id == wanted:
            raise error
        return result

    return hook
