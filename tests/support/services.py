"""A stand-in for a vendor's service."""

import threading
from types import SimpleNamespace

from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2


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
        # Aer gives each circuit and shot the next seeds, so the jobs' seeds are far apart.
        sampler = SamplerV2(
            seed=len(self.paid) << 32, options={"backend_options": {"max_parallel_threads": 1}}
        )
        self.results[job_id] = sampler.run(pubs).result()
        return self.job(job_id)

    def job(self, job_id):
        return SimpleNamespace(
            job_id=lambda: job_id, result=lambda: self.on_result(job_id, self.results[job_id])
        )


class Remote(AerSimulator):
    """A vendor's backend. Its jobs wait in a queue until `turn` is set, and can be fetched by their ids."""

    def __init__(self, name="remote", max_circuits=None):
        super().__init__(seed_simulator=1, max_parallel_threads=1)
        self.name, self.jobs, self.turn = name, {}, threading.Event()
        self._max_circuits = max_circuits
        self.turn.set()

    @property
    def max_circuits(self):
        return self._max_circuits

    def run(self, circuits, **options):
        result = super().run(circuits, **options).result()
        job = SimpleNamespace(job_id=lambda: result.job_id, result=lambda: self.turn.wait(60) and result)
        self.jobs[result.job_id] = job
        return job

    def retrieve_job(self, job_id):
        return self.jobs[job_id]


def failing(wanted, error):
    def hook(job_id, result=None):
        if job_id == wanted:
            raise error
        return result

    return hook
