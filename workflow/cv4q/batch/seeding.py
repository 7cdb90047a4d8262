"""Gives each job and each circuit of a simulator random numbers of its own.

A sampler whose seed is a whole number starts every job from the same random numbers, and Qiskit's
`StatevectorSampler` even every circuit. Results would then not be independent, and error bars too small.
"""

import hashlib
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveJob, SamplerPubResult, StatevectorSampler

from cv4q.batch.device_identity import attribute_at, backend_of, is_local
from cv4q.batch.for_sampler import Pub
from cv4q.quantum.shots.result_chunks import REGISTER

# Aer starts a job's circuits so many seeds apart, and gives each noisy shot the next seed. With more shots,
# neighbouring circuits share random numbers, whether or not the sampler has a seed.
AER_SHOTS = 2113
# So jobs also need seeds that are far apart. A vendor's simulator may take no more than 31 bits.
_LOCAL_SEED_BITS, _REMOTE_SEED_BITS = 52, 31
# Where samplers keep their seeds. The first that is set counts.
_SEED_PATHS = (
    "seed",
    "options.seed_simulator",
    "options.simulator.seed_simulator",
    "options.run_options.seed_simulator",
)
_SEED_LOCK = threading.Lock()  # held while a sampler has the seed of one job in place of its own


def job_seed(sampler: object, job_name: str) -> int | None:
    """Return a seed that follows from the sampler's and from the job's name, or None if it has none."""
    seeds = [attribute_at(sampler, path) for path in _SEED_PATHS]
    seeds.append(attribute_at(backend_of(sampler), "options.seed_simulator"))
    seed = next((seed for seed in seeds if isinstance(seed, Integral)), None)
    if seed is None:
        return None
    number = int.from_bytes(hashlib.sha256(f"{seed} {job_name}".encode()).digest())
    return number % 2 ** (_LOCAL_SEED_BITS if is_local(sampler) else _REMOTE_SEED_BITS)


def run_with_own_seed(sampler: Any, job_name: str, run: Callable[[], Any]) -> Any:
    """Return the job that `run` starts on the sampler. A seeded sampler has that job's own seed meanwhile."""
    with _SEED_LOCK:
        seed, place = job_seed(sampler, job_name), _place_of_seed(sampler)
        if seed is not None and place is not None:
            own_seed = getattr(*place)
            setattr(*place, np.random.default_rng(seed) if isinstance(sampler, StatevectorSampler) else seed)
            try:
                job = run()
                if isinstance(job, PrimitiveJob):  # it reads the seed in a thread of its own
                    with suppress(Exception):  # the job raises it again for whoever wants the result
                        job.result()
                return job
            finally:
                setattr(*place, own_seed)
    return run()


class FinishedJob(NamedTuple):
    """A job whose results are already at hand."""

    name: str
    results: list[SamplerPubResult]

    def job_id(self) -> str:
        return self.name

    def result(self) -> list[SamplerPubResult]:
        return self.results


def run_in_slices(sampler: Any, job_name: str, pubs: Sequence[Pub], shots: int) -> FinishedJob:
    """Run PUBs on a local simulator with at most `AER_SHOTS` shots at a time, and join those shots."""
    jobs = []
    for start in range(0, shots, AER_SHOTS):
        sliced = [(circuit, angles, min(AER_SHOTS, shots - start)) for circuit, angles, _ in pubs]
        jobs.append(run_with_own_seed(sampler, f"{job_name} {start}", partial(sampler.run, sliced)))
        jobs[-1].result()
    results = []
    for slices in zip(*(job.result() for job in jobs), strict=True):
        bits = BitArray.concatenate_shots([part.data[REGISTER] for part in slices])
        results.append(SamplerPubResult(DataBin(**{REGISTER: bits}, shape=bits.shape), slices[0].metadata))
    return FinishedJob(jobs[0].job_id(), results)


def _place_of_seed(sampler: Any) -> tuple[object, str] | None:
    """Return the object and the name of the attribute that overrules the sampler's other seeds."""
    places = (
        (sampler, "_seed"),
        (attribute_at(sampler, "options"), "seed_simulator"),
        (attribute_at(sampler, "options.simulator"), "seed_simulator"),
    )
    return next((place for place in places if hasattr(*place)), None)
