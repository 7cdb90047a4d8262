"""Stored shots answer the same question on the same device, and nothing else."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeLimaV2, FakeManilaV2

import cv4q
from cv4q.store import file
from cv4q.store.device_identity import device_identity, is_local
from support import ROOT
from support.estimator_cases import NOISE, is_right, quick, rotation, sweep
from support.services import Remote, Service, failing


def depolarizing(strength):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(strength, 2), "cx")
    return model


def with_options(**options):
    service = Service()
    service.options = SimpleNamespace(**options, client=object())
    return service


DEVICES = {
    "statevector": lambda seed: StatevectorSampler(seed=seed),
    "Aer": lambda seed: AerSampler(seed=seed),
    "noisy Aer": lambda seed: AerSampler(
        seed=seed, options={"backend_options": {"noise_model": depolarizing(0.1)}}
    ),
    "Aer's backend": lambda seed: BackendSamplerV2(backend=AerSimulator(noise_model=depolarizing(0.2))),
    "noise for the run": lambda seed: AerSampler(options={"run_options": {"noise_model": depolarizing(0.3)}}),
    "Manila": lambda seed: SamplerV2(FakeManilaV2(), {"simulator": {"seed_simulator": seed}}),
    "Lima": lambda seed: SamplerV2(FakeLimaV2()),
    "generic": lambda seed: BackendSamplerV2(backend=GenericBackendV2(3, seed=1)),
    "another generic": lambda seed: BackendSamplerV2(backend=GenericBackendV2(3, seed=2)),
    "paid one": lambda seed: BackendSamplerV2(backend=Remote("one")),
    "paid two": lambda seed: BackendSamplerV2(backend=Remote("two")),
    "paid service": lambda seed: Service(),
    "paid east": lambda seed: with_options(region="east", seed=seed),
    "paid west": lambda seed: with_options(region="west"),
}


def test_devices_are_told_apart_by_all_but_their_seeds():
    identities = [device_identity(make(1)) for make in DEVICES.values()]
    assert len(set(identities)) == len(DEVICES)
    assert identities == [device_identity(make(2)) for make in DEVICES.values()]
    assert [name for name, make in DEVICES.items() if not is_local(make(1))] == list(DEVICES)[-5:]


def test_a_device_is_the_same_in_another_process():
    code = (
        "from qiskit_aer.primitives import SamplerV2 as AerSampler; "
        "from qiskit_ibm_runtime.fake_provider import FakeManilaV2; "
        "from cv4q.store.device_identity import device_identity; "
        "print(device_identity(AerSampler.from_backend(FakeManilaV2())))"
    )
    other = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT / "tests", text=True)
    assert other.strip() == device_identity(AerSampler.from_backend(FakeManilaV2()))


@pytest.mark.parametrize("name", ["noisy Aer", "Manila", "generic"])
def test_a_device_stays_the_same_when_it_has_run(name, tmp_path):
    sampler = DEVICES[name](1)
    first, second = (quick(sampler, folder=tmp_path).run(sweep([1.0])).result()[0] for _ in range(2))
    assert first.data.evs == second.data.evs and len(list(tmp_path.glob("*.nc"))) == 1


def test_a_rehearsal_does_not_answer_for_the_device(tmp_path):
    def value(sampler):
        return quick(sampler, folder=tmp_path).run(sweep([1.0])).result()[0].data.evs

    rehearsed, service = value(AerSampler(seed=1)), Service()
    measured = value(service)
    assert service.paid == [0]
    assert (value(service), value(AerSampler(seed=2))) == (measured, rehearsed)
    assert service.paid == [0] and len(list(tmp_path.glob("*.nc"))) == 2


def test_unchecked_shots_do_not_answer_a_caller_who_wants_checks(tmp_path):
    def checks(angle, **options):
        (result,) = cv4q.Estimator(service, NOISE, folder=tmp_path, **options).run(sweep([angle])).result()
        return bool(result.metadata["batches"][0].checks)

    service = Service()
    assert [checks(1.0, checks=False), checks(1.0), checks(1.0, checks=False)] == [False, True, False]
    assert [checks(2.0), checks(2.0, checks=False)] == [True, True]
    assert len(service.paid) == 3


def test_a_batch_does_not_answer_a_call_that_asks_for_the_other_method(tmp_path):
    def taken(**options):
        (result,) = cv4q.Estimator(service, NOISE, folder=tmp_path, **options).run(sweep([1.0])).result()
        return result.metadata["methods"][0], len(service.paid)

    service = Service()
    assert taken() == taken(method="pec") == ("pec", 1)
    method, jobs = taken(method="extrapolate")
    assert method == "extrapolate" and jobs > 1
    assert taken(options={"resilience": {"zne_mitigation": True}}) == ("extrapolate", jobs)
    assert taken() == ("pec", jobs)


def test_observables_may_come_in_any_order_or_twice(tmp_path):
    def values(*observables):
        pub = rotation(), list(observables), [1.0], 0.1
        return quick(service, folder=tmp_path).run([pub]).result()[0].data.evs.tolist()

    service, total = Service(), {"IXX": 1, "ZII": 2}
    one, other = values("IIZ", total)
    assert values(dict(reversed(total.items())), "IIZ", total) == pytest.approx([other, one, other])
    assert service.paid == [0]


@pytest.mark.parametrize("has_folder", [True, False])
def test_learned_noise_outlives_a_refusal(has_folder, tmp_path):
    def run(sampler, max_seconds):
        def learn(boxes):
            learned.append(sampler)
            return cv4q.Noise.uniform(0.03, when="after")

        estimator = quick(
            sampler, learn, folder=tmp_path if has_folder else None, max_seconds=max_seconds, seed=1
        )
        return estimator.run([(rotation(), "IIZ", [1.0], 0.01)]).result()[0].metadata["batches"][0]

    learned, service, other = [], Service(), with_options(region="east")
    with pytest.raises(ValueError, match="on the device, and max_seconds is 6"):
        run(service, 6)
    assert learned == [service]
    assert run(service, 600).k.mean() == pytest.approx(-np.expm1(-0.06) / 2 * 9 / 18, rel=0.3)
    run(other, 600)
    assert learned == [service, other]


@pytest.mark.parametrize("error", [KeyboardInterrupt, ConnectionError])
def test_without_a_folder_an_unfinished_call_is_taken_up_and_a_finished_one_is_not(error, state_directory):
    service = Service(on_result=failing("id-0-0", error()))
    job = quick(service).run(sweep())
    assert len(list(state_directory.rglob("*.nc"))) == 3
    with pytest.raises(error):
        job.result()
    service.on_result = lambda job_id, result: result
    with pytest.raises(ValueError, match=r"with the id id-0-0.*retrieve=.*estimator\.set_aside\('id-0-0'\)"):
        quick(service).run(sweep())
    later = quick(service, retrieve=service.job).run(sweep()).result()
    np.testing.assert_array_equal(job.result()[0].data.evs, later[0].data.evs)
    assert is_right(later) and service.paid == [0]
    assert all(not cv4q.Batch.load(path).missing for path in later[0].metadata["files"])
    assert is_right(quick(service).run(sweep()).result()) and service.paid == [0, 0]


def test_a_call_that_was_taken_up_is_not_drawn_again_from_the_same_seed():
    service = Service(on_result=failing("id-0-1", KeyboardInterrupt()))
    first = quick(service, seed=1)
    first.run(sweep([1.0])).result()
    with pytest.raises(KeyboardInterrupt):
        first.run(sweep([1.0])).result()
    service.on_result = lambda job_id, result: result
    again = quick(service, seed=1, retrieve=service.job)
    batches = [again.run(sweep([1.0])).result()[0].metadata["batches"][0] for _ in range(2)]
    assert batches[0].to_json()["identity"] != batches[1].to_json()["identity"] and len(service.paid) == 3


OTHER_PROCESS = """
from support.estimator_cases import quick, sweep
from support.services import Service
quick(service := Service()).run(sweep()).result()
assert service.paid == [0]
"""


def test_live_calls_never_share_their_batches():
    jobs = [quick(service := Service()).run(sweep()), quick(service).run(sweep())]
    subprocess.run([sys.executable, "-c", OTHER_PROCESS], cwd=ROOT / "tests", check=True)
    assert all(is_right(job.result()) for job in jobs) and service.paid == [0, 0]


def test_a_simulator_or_a_refusal_leaves_nothing_on_disk(state_directory):
    assert quick(AerSampler(seed=1)).run(sweep([1.0])).result()[0].metadata["files"] == [None]
    with pytest.raises(ValueError, match="max_seconds"):
        quick(Service(), max_seconds=0).run(sweep())
    assert not [path for path in state_directory.rglob("*") if path.is_file()]


def test_nothing_is_sent_if_the_call_cannot_be_saved(state_directory):
    state_directory.write_text("This is no folder.")
    with pytest.raises(OSError, match="Give the Estimator a folder="):
        quick(service := Service()).run(sweep())
    assert not service.paid


@pytest.mark.parametrize("has_folder", [True, False])
def test_a_failed_job_runs_again_only_when_it_is_set_aside(has_folder, tmp_path):
    service = Service(on_result=failing("id-0-0", RuntimeError("cancelled")))
    estimator = quick(service, retrieve=service.job, folder=tmp_path if has_folder else None)
    for _ in range(2):
        with pytest.raises(RuntimeError, match=r"estimator\.set_aside\('id-0-0'\)"):
            estimator.run(sweep()).result()
    with pytest.raises(ValueError, match="waits for the job 'id-9'"):
        estimator.set_aside("id-9")
    estimator.set_aside("id-0-0")
    assert is_right(estimator.run(sweep()).result()) and service.paid == [0, 0]


def test_a_save_that_failed_is_tried_again(tmp_path, monkeypatch):
    def full(*arguments, **options):
        raise OSError("No space left")

    job = quick(Service(), folder=tmp_path).run(sweep())
    with monkeypatch.context() as patch:
        patch.setattr(file, "write_netcdf", full)
        for _ in range(2):
            with pytest.raises(OSError, match="No space"):
                job.result()
    assert all(not cv4q.Batch.load(path).missing for path in job.result()[0].metadata["files"])


@pytest.mark.parametrize("max_circuits", [None, 150])
def test_a_remote_backend_is_not_waited_for_and_its_jobs_are_fetched_by_their_own_ids(max_circuits):
    remote = Remote(max_circuits=max_circuits)
    remote.turn.clear()
    job = quick(BackendSamplerV2(backend=remote), seed=1).run(sweep())
    assert job.job_id() == ",".join(remote.jobs) and (len(remote.jobs) > 1) == bool(max_circuits)
    with pytest.raises(TimeoutError):
        job.result(timeout=0)
    remote.turn.set()
    again = quick(BackendSamplerV2(backend=remote)).run(sweep())
    assert is_right(again.result()) and again.job_id() == job.job_id() == ",".join(remote.jobs)
