"""Makes a paying program fail at each of its steps, runs it again, and prints what the service then took.

Each failing run is a fork of this process, so that it can really be killed. Run it as a script, with the
name of a program and a scratch folder. It prints one line of JSON for each step and kind of failure.
"""

import itertools
import json
import multiprocessing
import os
import re
import resource
import signal
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler
from qiskit.primitives.containers.sampler_pub import SamplerPub

import cv4q
from cv4q.batch import estimating, running
from cv4q.estimator.forecasts import Forecasts
from cv4q.files import netcdf


def raising(error):
    def fail():
        raise error

    return fail


def fill_disk():
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))


FAILURES = {
    "error": raising(ConnectionError("The line is down.")),
    "Ctrl-C": lambda: signal.raise_signal(signal.SIGINT),
    "SIGTERM": lambda: signal.raise_signal(signal.SIGTERM),
    "kill": lambda: signal.raise_signal(signal.SIGKILL),
    "full disk": fill_disk,
}


class Steps:
    """Counts a run's steps, and fails at one of them."""

    def __init__(self):
        self.names, self.failing, self.failure = [], None, None

    def __call__(self, name):
        self.names.append(name)
        if len(self.names) - 1 == self.failing:
            self.failure()

    def around(self, function, name):
        def stepping(*arguments, **options):
            self(f"before {name}")
            result = function(*arguments, **options)
            self(f"after {name}")
            return result

        return stepping


STEPS = Steps()
SIMULATED = {}  # by the seed and the circuits' tags, since the runs send the same few jobs again and again


def simulate(pubs, seed):
    key = seed, repr([circuit.metadata for circuit, _, _ in pubs])
    if key not in SIMULATED:
        sampler = StatevectorSampler(seed=np.random.default_rng(seed))
        SIMULATED[key] = list(sampler._run([SamplerPub.coerce(pub) for pub in pubs]))
    return SIMULATED[key]


def remembering(function, key):
    """Return a function that works out its answer only once for each `key(*arguments)`."""
    answers = {}

    def remembered(*arguments, **options):
        if key(*arguments) not in answers:
            answers[key(*arguments)] = function(*arguments, **options)
        return answers[key(*arguments)]

    return remembered


class Vendor:
    """A sampler whose backend can fetch its jobs, as IBM's can. `tell` is given each job that it takes."""

    def __init__(self):
        self.results, self.tell = {}, lambda job: None
        self.backend = SimpleNamespace(name="stand-in", service=SimpleNamespace(job=self.job))

    def run(self, pubs):
        STEPS("before the service takes the job")
        job_id = f"job-{len(self.results)}"
        self.results[job_id] = simulate(pubs, seed=len(self.results))
        self.tell((job_id, self.results[job_id]))
        STEPS("after the service takes the job")
        return self.job(job_id)

    def job(self, job_id):
        return SimpleNamespace(
            job_id=lambda: job_id, result=STEPS.around(lambda: self.results[job_id], "result")
        )


def circuit():
    made = QuantumCircuit(1)
    made.ry(Parameter("theta"), 0)
    return made


def estimator_program(vendor, seed):
    """Two batches in one job, without a folder."""
    estimator = cv4q.Estimator(vendor, cv4q.Noise.uniform(), seed=seed)
    return estimator.run([(circuit(), "Z", [[0.5], [1.5]])], precision=0.3).result()[0].metadata["batches"]


def batch_program(vendor, seed):
    """One batch of two jobs."""
    pec = cv4q.PEC(circuit().assign_parameters([0.5]), cv4q.Noise.uniform())
    batch = cv4q.Batch(pec, "Z0", 30, 4, seed=1, job_shots=250)
    batch.submit(vendor, "batch.nc")
    return [batch]


def follow_advice(message, vendor):
    """Do what the refusal of a job without an id says: add its result if it is there, else set it aside."""
    advice = re.search(r"(estimator|batch)\.set_aside\('?(\w+)'?\)", message)
    was_added = False
    for path in Path().rglob("*.nc"):
        batch = cv4q.Batch.load(path)
        for job, result in itertools.product(batch.submitted, vendor.results.values()):
            tags = [pub.metadata["circuit_metadata"]["cv4q"] for pub in result]
            if any(tag["job"] == job and tag["batch"] == batch.to_json()["identity"] for tag in tags):
                batch.add(result)
                batch.save(path)
                was_added = was_added or advice[1] == "estimator" or job == int(advice[2])
    if not was_added and advice[1] == "estimator":
        cv4q.Estimator(vendor, cv4q.Noise.uniform()).set_aside(advice[2])
    elif not was_added:
        (batch := cv4q.Batch.load("batch.nc")).set_aside(int(advice[2]))
        batch.save("batch.nc")


def fail_in_a_fork(program, vendor, step, failure):
    """Return whether the program ended well all the same. The vendor learns of the jobs that it took."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    if not (child := os.fork()):
        STEPS.names, STEPS.failing, STEPS.failure, vendor.tell = [], step, failure, sender.send
        status = 1
        try:
            program(vendor, seed=1)
            status = 0
        finally:
            os._exit(status)
    sender.close()
    try:
        while True:
            vendor.results.update([receiver.recv()])
    except EOFError:
        return os.waitpid(child, 0)[1] == 0


def enter(folder):
    folder.mkdir(parents=True)
    os.chdir(folder)
    os.environ["XDG_STATE_HOME"] = str(folder)


def main(name, scratch):
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    netcdf.write_atomically = STEPS.around(netcdf.write_atomically, "a save")
    # Plans, estimates and PUBs touch neither the disk nor the service, and would take most of the time.
    Forecasts.pec = property(remembering(Forecasts.pec.func, key=lambda forecasts: forecasts.point.digest))
    running.sampler_pubs = remembering(
        running.sampler_pubs, key=lambda templates, job: (templates.batch_data.identity, job)
    )
    any_estimate = remembering(estimating.combine_rounds, key=lambda *_: None)  # no value is looked at
    estimating.combine_rounds = STEPS.around(any_estimate, "an estimate")
    os.fsync = lambda descriptor: None  # it guards only against a power cut
    program = {"estimator": estimator_program, "batch": batch_program}[name]
    enter(scratch / "sound")
    program(Vendor(), seed=1)
    for (step, step_name), (kind, failure) in itertools.product(
        list(enumerate(STEPS.names)), FAILURES.items()
    ):
        enter(scratch / f"{step} {kind}")
        row = {"step": step_name, "failure": kind, "was_refused": False, "lost": 0}
        if not fail_in_a_fork(program, vendor := Vendor(), step, failure):
            # Another seed draws other batches, so only those on disk can explain that nothing is paid twice.
            try:
                batches = program(vendor, seed=2)
            except ValueError as refusal:
                row["was_refused"] = True
                follow_advice(str(refusal), vendor)
                batches = program(vendor, seed=2)
            for batch, result in itertools.product(batches, vendor.results.values()):
                row["lost"] += len(batch.missing)
                batch.add(result)  # it raises unless the batch has just these shots
        on_disk = [cv4q.Batch.load(path) for path in Path().rglob("*.nc")]
        row["lost"] += sum(len(batch.missing) for batch in on_disk)
        print(json.dumps(row | {"taken": len(vendor.results), "files": len(on_disk)}), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
