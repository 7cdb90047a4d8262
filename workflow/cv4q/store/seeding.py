"""Gives each job and each circuit of a simulator random numbers of its own.

A sampler whose seed is a whole number starts every job from the same random numbers, and Qiskit's
`StatevectorSampler` even every circuit. Results would then not be independent, and error bars too small.
"""

import hashlib
import threading
from collections.abc import Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveJob, SamplerPubResult, StatevectorSampler

from cv4q.quantum.shots.result_chunks import REGISTER
from cv4q.store.device_identity import attribute_at, backend_of, is_local
from cv4q.store.tagging import Pub

# Aer starts a job's circuits so many seeds apart, and gives each noisy shot the next seed. With more shots,
# neighbouring circuits share random numbers, whether or not the sampler has a seed.
AER_SHOTS = 2113
# Jobs need seeds that are far apart for the same reason.
_LOCAL_SEED_BITS = 52
_REMOTE_SEED_BITS = 31  # a vendor's simulator may take no more
# The attributes in which samplers keep their seeds. The first that is set counts.
_SEED_PATHS = (
    "seed",
    "options.seed_simulator",
    "options.simulator.seed_simulator",
    "options.run_options.seed_simulator",
)
_SEED_LOCK = threading.Lock()  # held while a sampler has the seed of one job in place of its own


def job_seed(sampler: object, job_name: str) -> int | None:
    """Return a seed that follows from the sampler's and from the job's name, or None if it has none."""
    candidates = [attribute_at(sampler, path) for path in _SEED_PATHS]
    candidates.append(attribute_at(backend_of(sampler), "options.seed_simulator"))
    samplers_seed = next((seed for seed in candidates if isinstance(seed, Integral)), None)
    if samplers_seed is None:
        return None
    digest = hashlib.sha256(f"{samplers_seed} {job_name}".encode()).digest()
    bits = _LOCAL_SEED_BITS if is_local(sampler) else _REMOTE_SEED_BITS
    return int.from_bytes(digest) % 2**bits


def seed_if_local(sampler: Any, seed: int) -> None:
    """Give a seed to a simulator on this machine that has none."""
    place = _place_of_seed(sampler)
    if is_local(sampler) and place and job_seed(sampler, "") is None:
        setattr(*place, seed % 2**_LOCAL_SEED_BITS)


def run_with_own_seed(sampler: Any, job_name: str, program: object) -> Any:
    """Start a job on the sampler, and return it. A seeded sampler has that job's own seed meanwhile."""
    with _SEED_LOCK:
        seed = job_seed(sampler, job_name)
        place = _place_of_seed(sampler)
        if seed is not None and place is not None:
            return _run_seeded(sampler, program, seed, *place)
    return sampler.run(program)


def _run_seeded(sampler: Any, program: object, seed: int, holder: object, attribute: str) -> Any:
    """Run the program with this seed in the holder's attribute, and then put the user's seed back."""
    users_seed = getattr(holder, attribute)
    is_seeded_per_circuit = isinstance(sampler, StatevectorSampler)  # only a generator moves on
    setattr(holder, attribute, np.random.default_rng(seed) if is_seeded_per_circuit else seed)
    try:
        job = sampler.run(program)
        if isinstance(job, PrimitiveJob):  # it reads the seed in a thread of its own, so we wait for that
            with suppress(Exception):  # the job raises its error again for whoever wants the result
                job.result()
        return job
    finally:
        setattr(holder, attribute, users_seed)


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
    jobs, job_results = [], []
    for start in range(0, shots, AER_SHOTS):
        sliced_pubs = [(circuit, angles, min(AER_SHOTS, shots - start)) for circuit, angles, _ in pubs]
        job = run_with_own_seed(sampler, f"{job_name} {start}", sliced_pubs)
        jobs.append(job)
        job_results.append(job.result())
    pub_results = []
    for number in range(len(pubs)):
        slices = [result[number] for result in job_results]
        bits = BitArray.concatenate_shots([part.data[REGISTER] for part in slices])
        data = DataBin(**{REGISTER: bits}, shape=bits.shape)
        pub_results.append(SamplerPubResult(data, slices[0].metadata))
    return FinishedJob(jobs[0].job_id(), pub_results)


def _place_of_seed(sampler: Any) -> tuple[object, str] | None:
    """Return the object and the name of the attribute that overrules the sampler's other seeds."""
    places = (
        (sampler, "_seed"),
        (attribute_at(sampler, "options"), "seed_simulator"),
        (attribute_at(sampler, "options.simulator"), "seed_simulator"),
    )
    return next(((holder, name) for holder, name in places if hasattr(holder, name)), None)
