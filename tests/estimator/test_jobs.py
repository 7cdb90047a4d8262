"""What an Estimator sends, what it refuses to send, and that it pays for nothing twice."""

import pickle
import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BackendSamplerV2, SamplerPubResult
from qiskit.providers import JobStatus, JobTimeoutError
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Executor, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import cv4q
from cv4q.batch import limits
from cv4q.batch.file import write_batch
from cv4q.public import inner
from cv4q.store.ledger import Ledger
from support import ROOT
from support.estimator_cases import NOISE, is_right, quick, rotation, sweep
from support.services import Remote, Service, failing

TRIMMED = QuantumCircuit(3, 1)
TRIMMED.sx(0), TRIMMED.cz(0, 1), TRIMMED.measure(0, 0)


def test_a_call_is_one_job_whose_pubs_have_equal_shots():
    service = Service()
    job = quick(service, seed=1).run([*sweep(), (rotation(), "IXX", [0.3], 0.03)])
    assert is_right(job.result()) and job.result() is job.result()
    assert (service.paid, job.job_id()) == ([0], "id-0-0")
    assert len({shots for _, _, shots in service.programs[0]}) == 1
    runs = sum(len(angles) for _, angles, _ in service.programs[0])
    planned = runs * (14 + service.programs[0][0][2]) * 350e-6
    assert sum(result.metadata["seconds"] for result in job.result()) == pytest.approx(planned)


def test_a_call_past_the_limits_takes_as_few_jobs_as_its_shots_allow(monkeypatch):
    quick(whole := Service(), seed=1).run(sweep()).result()
    total = sum(len(angles) * shots for _, angles, shots in whole.programs[0])
    monkeypatch.setattr(limits, "JOB_SHOTS", int(total / 1.8))  # each of the three batches fills 0.6 of a job
    service = Service()
    assert is_right(quick(service, seed=1).run(sweep()).result())
    sizes = [sum(len(angles) * shots for _, angles, shots in pubs) for pubs in service.programs]
    assert len(sizes) == 2 and max(sizes) <= limits.JOB_SHOTS and sum(sizes) == total


def test_results_without_their_tags_are_shared_out_by_their_order():
    service = Service(on_result=lambda job_id, result: [SamplerPubResult(pub.data) for pub in result])
    assert is_right(quick(service, seed=1).run(sweep()).result())


def test_a_plan_over_max_seconds_sends_and_saves_nothing(tmp_path):
    service = Service()
    with pytest.raises(ValueError, match=r"about [\d,]+ s on the device, and max_seconds is 600"):
        quick(service, folder=tmp_path).run([(rotation(), "IIZ", [1.0], 1e-4)])
    with pytest.raises(ValueError, match="max_seconds is 600"):
        quick(service, shot_seconds=1.0).run(sweep())
    with pytest.raises(ValueError, match="going by the first of them"):
        quick(service, max_seconds=1).run(sweep(np.ones(2000)))
    assert (service.paid, list(tmp_path.iterdir())) == ([], [])


def test_the_samplers_backend_gives_the_time_of_a_shot_and_the_readout():
    backend = FakeManilaV2()
    backend.configuration = lambda: SimpleNamespace(default_rep_delay=4e-3)
    circuit = transpile(rotation(), backend, initial_layout=[0, 1, 2])

    def seconds(**options):
        with pytest.raises(ValueError, match="max_seconds is 0") as refusal:
            sampler = BackendSamplerV2(backend=backend)
            quick(sampler, max_seconds=0, seed=1, **options).run([(circuit, "IIZZZ", [1.0], 0.003)])
        return float(re.search(r"about (\S+) s", str(refusal.value))[1].replace(",", ""))

    assert (seconds() - 2) / (seconds(shot_seconds=4e-4) - 2) == pytest.approx(
        10, rel=0.02
    )  # 2 s for the job
    assert seconds() > 1.5 * seconds(readout=0.01)  # its qubit 2 is misread one time in ten


def test_the_noise_is_learned_once_for_each_set_of_layers_and_only_for_sound_pubs():
    asked = []

    def learn(boxes):
        asked.append([box.operation.body.data[0].qubits for box in boxes])
        return [PauliLindbladMap.from_sparse_list([("Z", [0], 0.01)], len(box.qubits)) for box in boxes]

    estimator, broken = quick(AerSampler(seed=1), learn, seed=1), rotation()
    broken.reset(0)
    with pytest.raises(ValueError, match=r"PUB 1: Reset is not supported"):
        estimator.run([*sweep(), (broken, "IIZ", [1.0])])
    assert not asked
    twice = rotation().compose(rotation().assign_parameters([0.2]))
    for pubs in (sweep(), sweep([0.1]), [(twice, "IIZ", [1.0], 0.1)], [(QuantumCircuit(1), "Z")]):
        estimator.run(pubs).result()
    assert len(asked) == 1
    estimator.run([(rotation((1, 2)), "IIZ", [1.0], 0.1)])
    assert len(asked) == 2
    with pytest.raises(ValueError, match="noise function returned does not fit"):
        quick(AerSampler(), lambda boxes: None).run(sweep())


def test_calls_on_one_circuit_share_what_depends_on_no_angle():
    estimator = quick(service := Service(), cv4q.Noise.uniform(0.1), seed=1)
    first, second = (
        inner(estimator.run(sweep([v])).result()[0].metadata["batches"][0]).noisy_circuit for v in (0.4, 1.3)
    )
    assert first.qpd is second.qpd
    assert not np.allclose(first.program.angles, second.program.angles)
    one, other = (pubs[0][0] for pubs in service.programs)
    assert one.parameters == other.parameters and one.metadata != other.metadata


def test_a_folder_gives_its_batches_back_by_their_content_and_their_number(tmp_path):
    def values(service, *calls):
        estimator = quick(service, lambda boxes: service.paid.append("learned") or NOISE, folder=tmp_path)
        return [estimator.run(pubs).result()[0].data.evs.tolist() for pubs in calls]

    first, other, second = values(Service(), sweep(), sweep([0.7]), sweep())
    assert first != second and len(list(tmp_path.glob("*.nc"))) == 7
    assert values(later := Service(), sweep([0.7]), sweep(), sweep()) == [other, first, second]
    assert later.paid == []
    assert values(later, sweep([0.4, 0.9]))[0][0] == first[0]
    assert later.paid == [0] and len(later.programs[0]) == 2  # one basis, and the calibration


def test_a_batch_that_was_extended_in_the_folder_gets_its_new_round(tmp_path):
    (before,) = quick(Service(), folder=tmp_path).run(sweep([1.3])).result()
    (batch,), (path,) = before.metadata["batches"], before.metadata["files"]
    batch.extend(3 * len(batch.k))
    batch.save(path)
    (after,) = quick(service := Service(), folder=tmp_path).run(sweep([1.3])).result()
    assert service.paid == [1]
    assert after.data.stds < 0.75 * before.data.stds


KILLED = """
import os, pickle, signal, sys
sys.path.insert(0, sys.argv[2])
from support.estimator_cases import quick, sweep
from support.services import Service

def die(job_id, result):
    with open(os.path.join(sys.argv[1], "service.pickle"), "wb") as file:
        pickle.dump({job_id: list(result)}, file)
    os.kill(os.getpid(), signal.SIGKILL)

quick(Service(on_result=die), folder=sys.argv[1]).run(sweep()).result()
"""


def test_a_run_that_is_killed_while_its_job_waits_is_carried_on(tmp_path):
    assert (
        subprocess.run([sys.executable, "-c", KILLED, tmp_path, ROOT / "tests"]).returncode == -signal.SIGKILL
    )
    service = Service()
    service.results = np.load(tmp_path / "service.pickle", allow_pickle=True)
    with pytest.raises(ValueError, match=r"with the id id-0-0.*retrieve=.*2 more batches"):
        quick(service, folder=tmp_path).run(sweep())
    fetched = []
    estimator = quick(service, folder=tmp_path, retrieve=lambda id: fetched.append(id) or service.job(id))
    assert is_right(estimator.run(sweep()).result())
    assert is_right(quick(service, folder=tmp_path).run(sweep()).result())
    assert (service.paid, fetched) == ([], ["id-0-0"])


def test_a_batch_that_lacks_its_jobs_id_takes_it_from_the_others(tmp_path):
    """As after a kill between the writes of their files."""
    quick(service := Service(), folder=tmp_path).run(sweep())
    batch_data = inner(cv4q.Batch.load(path := min(tmp_path.glob("*.nc"))))
    path.unlink()
    (submission,) = batch_data.ledger.submissions
    write_batch(path, batch_data.with_ledger(Ledger(submissions=(replace(submission, job_id=""),))))
    assert is_right(quick(service, folder=tmp_path, retrieve=service.job).run(sweep()).result())
    assert service.paid == [0]


def test_asking_again_after_a_failure_finds_the_same_job(tmp_path):
    service = Service(on_result=failing("id-0-0", KeyboardInterrupt()))
    estimator = quick(service, folder=tmp_path, retrieve=service.job)
    with pytest.raises(KeyboardInterrupt):
        estimator.run(sweep()).result()
    service.on_result = lambda job_id, result: result
    assert is_right(estimator.run(sweep()).result()) and service.paid == [0]


def test_the_jobs_state_is_that_of_the_samplers():
    class Queued:
        state = JobStatus.QUEUED

        def run(self, pubs):
            return self

        def __getattr__(self, name):
            states = {"done": ["DONE"], "running": ["RUNNING"], "cancelled": ["CANCELLED"]}
            states["in_final_state"] = ["DONE", "CANCELLED", "ERROR"]
            if name not in states:
                raise AttributeError(name)
            return lambda: self.state.name in states[name]

        def job_id(self):
            return "queued"

        def cancel(self):
            self.state = JobStatus.CANCELLED

    job = quick(queued := Queued()).run(sweep([1.0]))
    for queued.state in (JobStatus.DONE, JobStatus.ERROR, JobStatus.RUNNING, JobStatus.QUEUED):
        assert job.status() == queued.state
    job.cancel()
    assert job.cancelled() and job.in_final_state() and not job.done()


@pytest.mark.parametrize(
    ("options", "pubs", "message"),
    [
        ({"sampler": "ibm_fez"}, [], "must be a SamplerV2"),
        ({"sampler": Executor(FakeManilaV2())}, [], "use Batch.submit"),
        ({"noise": "noise.json"}, [], "cv4q.read_noise"),
        ({"checks": 250}, [], "True or False"),
        ({"default_precision": 0}, [], "default_precision must be from"),
        ({"max_seconds": -1}, [], "max_seconds must be from 0"),
        ({"retrieve": "id"}, [], "retrieve must be a function"),
        ({"folder": __file__}, [], "cannot be made"),
        ({"readout": [0.1] * 3}, sweep(), r"PUB 0, parameter values \[0\]: readout is"),
        ({"noise": [{"X0": 0.1}] * 2}, sweep(), "2 layer types, but the circuit has 1"),
        ({}, [(rotation(), "IIZ", [1.0], 0.0)], "precision of PUB 0 must be from"),
        ({}, sweep([0.1, np.nan]), r"parameter values \[1\]"),
        ({}, sweep(np.zeros(10_001)), "10,001 sets of parameter values"),
    ],
)
def test_refusals(options, pubs, message):
    service = Service()
    with pytest.raises(ValueError, match=message):
        quick(**{"sampler": service} | options).run(pubs)
    assert not service.paid


@pytest.mark.parametrize(
    ("options", "pubs", "message"),
    [
        ({"max_seconds": 30}, [(rotation(), "IIZ", [1.0], 0.001)], "even without any noise"),
        ({"sampler": SamplerV2(FakeManilaV2(), {"max_execution_time": 1})}, sweep(), "would cancel it"),
        ({}, [*sweep(), (TRIMMED, "IIX")], "PUB 1: X or Y is asked"),
        (
            {"sampler": BackendSamplerV2(backend=FakeManilaV2())},
            [(rotation((0, 2)), "IIZ", [1.0])],
            "no cx on",
        ),
        ({"sampler": SamplerV2(FakeManilaV2(), {"twirling": {"enable_gates": True}})}, sweep(), "twirl"),
    ],
)
def test_nothing_is_learned_before_a_refusal_that_could_be_foreseen(options, pubs, message):
    with pytest.raises(ValueError, match=message):
        quick(**{"sampler": Service()} | options, noise=lambda boxes: pytest.fail("learned")).run(pubs)


def test_each_jobs_start_and_each_circuits_loading_count_however_quick_the_shots():
    with pytest.raises(ValueError, match=r"max_seconds is 1\.9"):
        quick(Service(), shot_seconds=1e-6, max_seconds=1.9).run(sweep())
    (result,) = quick(service := Service(), shot_seconds=1e-6, seed=1).run(sweep()).result()
    seconds = sum(len(angles) * (14 * 350e-6 + shots * 1e-6) for _, angles, shots in service.programs[0])
    assert result.metadata["seconds"] == pytest.approx(seconds)


def test_options_that_change_after_the_estimator_was_made_count():
    sampler = SamplerV2(FakeManilaV2())
    estimator, pubs = quick(sampler, max_seconds=10, seed=1), [(rotation(), "IIZ", [1.0], 0.01)]
    sampler.options.execution.rep_delay = 2e-3
    with pytest.raises(ValueError, match="max_seconds is 10"):
        estimator.run(pubs)
    sampler.options.execution.rep_delay = None
    sampler.options.twirling.enable_measure = True
    with pytest.raises(ValueError, match=r"options\.twirling\.enable_measure"):
        estimator.run(pubs)


def test_result_takes_a_timeout_and_can_be_called_again():
    turn = threading.Event()
    service = Service(on_result=lambda job_id, result: turn.wait(60) and result)
    job = quick(service).run(sweep())
    for error in (TimeoutError, JobTimeoutError):
        with pytest.raises(error, match="id-0-0 is not back yet"):
            job.result(timeout=0.01)
    turn.set()
    assert is_right(job.result(timeout=60)) and service.paid == [0]


@pytest.mark.parametrize("has_folder", [False, True])
def test_threads_may_share_an_estimator(has_folder, tmp_path):
    """Every angle is asked for twice, and gets two independent values."""
    angles = [0.2, 0.2, 0.9, 0.9, 1.4, 1.4, 2.1, 2.1]
    estimator = quick(
        BackendSamplerV2(backend=(remote := Remote())), folder=tmp_path if has_folder else None, seed=1
    )
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda angle: estimator.run(sweep([angle])).result(), angles))
    assert all(is_right(result, [angle]) for result, angle in zip(results, angles, strict=True))
    assert len({result[0].metadata["files"][0] for result in results}) == len(remote.jobs) == 8


def test_an_estimator_can_be_pickled():
    estimator = quick(AerSampler(seed=1), seed=1)
    estimator.run(sweep()).result()
    copied = pickle.loads(pickle.dumps(estimator)).run(sweep()).result()
    np.testing.assert_array_equal(copied[0].data.evs, estimator.run(sweep()).result()[0].data.evs)
