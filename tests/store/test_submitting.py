"""`Batch.submit` pays for each job once and loses nothing, whatever goes wrong."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import transpile
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Executor, SamplerV2
from qiskit_ibm_runtime.exceptions import IBMInputValueError, IBMRuntimeError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import cv4q
from cv4q.batch.for_sampler import sampler_pubs
from cv4q.store import file
from support.services import Service, failing

CIRCUIT = cv4q.ising(2, 1, h=0.3)
PEC = cv4q.PEC(CIRCUIT, cv4q.Noise.uniform())


def three_jobs():
    return cv4q.Batch(PEC, "Z0 Z1", 6, 32, seed=1, calibration=36, job_shots=14 * 32, checks=0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "batch.nc"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["statevector", "aer", "ibm", "executor"])
def test_real_samplers_give_the_exact_value(name, path):
    backend = FakeManilaV2()
    sampler = {
        "statevector": lambda: StatevectorSampler(seed=np.random.default_rng(1)),
        "aer": lambda: AerSampler(seed=1),
        "ibm": lambda: SamplerV2(backend, options={"simulator": {"seed_simulator": 1}}),
        "executor": lambda: Executor(backend, options={"simulator": {"seed_simulator": 1}}),
    }[name]()
    pec = cv4q.PEC(
        transpile(CIRCUIT, backend, initial_layout=[0, 1], seed_transpiler=1), cv4q.Noise.uniform()
    )
    batch = cv4q.Batch(pec, "Z0", 32, 32, seed=1, calibration=32, job_shots=32 * 32, checks=0)
    batch.submit(sampler, path)
    found = cv4q.Batch.load(path).estimate(method="basic")
    assert (len(batch.jobs), batch.missing, batch.submitted) == (2, [], {})
    assert found.value == pytest.approx(np.cos(0.3), abs=0.07)  # four errors, and the fake gates' noise


def test_all_ids_are_on_disk_before_the_wait_and_each_result_before_the_next(path):
    seen = []

    def look(job_id, result):
        seen.append(cv4q.Batch.load(path).submitted)
        return result

    three_jobs().submit(service := Service(on_result=look), path)
    assert seen == [{job: f"id-{job}-0" for job in range(first, 3)} for first in range(3)]
    three_jobs().submit(service, path)
    assert service.paid == [0, 1, 2]


def test_after_an_interrupt_jobs_are_fetched_and_not_sent_again(path):
    service = Service(on_result=failing("id-1-0", KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt):
        three_jobs().submit(service, path)
    with pytest.raises(ValueError, match=r"(?s)id-1-0.*retrieve=.*id-2-0"):
        three_jobs().submit(service, path)
    with pytest.raises(OSError, match="id-2-0"):
        three_jobs().submit(service, path, unreachable)
    service.on_result = lambda job_id, result: result
    (batch := cv4q.Batch.load(path)).submit(service, path, service.job)
    assert (service.paid, batch.missing) == ([0, 1, 2], [])


def unreachable(job_id):
    raise OSError("offline")


def test_a_failed_job_spares_the_others_and_runs_again_only_when_set_aside(path):
    batch, service = three_jobs(), Service(on_result=failing("id-0-0", RuntimeError("cancelled")))
    for _ in range(2):
        with pytest.raises(RuntimeError, match=r"(?s)cancelled.*id-0-0.*set_aside\(0\)"):
            batch.submit(service, path, service.job)
        assert (service.paid, cv4q.Batch.load(path).missing) == ([0, 1, 2], [0])
    batch.set_aside(0)
    batch.submit(service, path)
    assert (service.paid, batch.missing) == ([0, 1, 2, 0], [])
    assert b"id-0-0" in path.read_bytes()


def test_a_job_that_the_sampler_rejects_is_sent_by_the_next_call(path):
    service = Service(on_run=failing("id-1-0", IBMInputValueError("not for this backend")))
    with pytest.raises(IBMInputValueError, match="has taken no job"):
        three_jobs().submit(service, path)
    assert cv4q.Batch.load(path).missing == [1, 2]
    service.on_run = lambda job_id: None
    three_jobs().submit(service, path)
    assert service.paid == [0, 1, 2]


@pytest.mark.parametrize("error", [TimeoutError, SystemExit, IBMRuntimeError, ConnectionError, ValueError])
def test_a_job_that_may_have_been_sent_is_not_sent_again(path, error):
    service = Service(on_run=failing("id-0-0", error()))
    with pytest.raises(error):
        three_jobs().submit(service, path)
    service.on_run = lambda job_id: None
    with pytest.raises(ValueError, match=r"Job 0 .* has no id.*set_aside\(0\)"):
        three_jobs().submit(service, path, service.job)
    assert not service.paid


def test_ctrl_c_while_a_job_is_sent_waits_for_its_id(path):
    service = Service(on_run=lambda job_id: signal.raise_signal(signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            three_jobs().submit(service, path)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert cv4q.Batch.load(path).submitted == {0: "id-0-0"}


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize(("name", "job_id"), [("SIGTERM", "paid"), ("SIGKILL", "")])
def test_a_process_that_is_ended_while_it_sends(path, name, job_id):
    three_jobs().save(path)
    code = (
        "import signal, sys, cv4q; from types import SimpleNamespace as S; "
        f"sampler = S(run=lambda pubs: signal.raise_signal(signal.{name}) or S(job_id=lambda: 'paid')); "
        "cv4q.Batch.load(sys.argv[1]).submit(sampler, sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == -getattr(signal, name)
    assert cv4q.Batch.load(path).submitted == {0: job_id}


def test_a_job_that_another_process_sends_meanwhile_is_not_sent_again(path, monkeypatch):
    def other_process(job_id):
        if job_id == "id-0-0":
            stored = cv4q.Batch.load(path)
            with pytest.raises(ValueError, match="Another process is sending it"):
                stored.submit(service, path, service.job)

    def overtake(templates, job):
        if job == 1:
            monkeypatch.undo()
            service.on_result = failing("id-0-0", KeyboardInterrupt())
            with pytest.raises(KeyboardInterrupt):
                cv4q.Batch.load(path).submit(service, path, service.job)
            service.on_result = lambda job_id, result: result
        return sampler_pubs(templates, job)

    batch, service = three_jobs(), Service(on_run=other_process)
    monkeypatch.setattr("cv4q.batch.running.sampler_pubs", overtake)
    batch.submit(service, path, service.job)
    assert (service.paid, batch.missing) == ([0, 1, 2], [])


def test_another_thread_can_submit(path):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(three_jobs().submit, Service(), path).result()
    assert not cv4q.Batch.load(path).missing


def test_refused_results_are_kept(path):
    def spoil(job_id, result):
        if job_id == "id-0-0":
            return [pub.data.meas.array[..., [0, 0]] >> [0, 1] & 1 == 0 for pub in result]
        return list(result)[:1] if job_id == "id-1-0" else result

    service = Service(on_result=spoil)
    with pytest.raises(ValueError, match=r"(?s)inverted.*restore\(0\).*id-0-0.*lack circuit 2.*npz.*id-1-0"):
        three_jobs().submit(service, path)
    batch = cv4q.Batch.load(path)
    assert (batch.aside, batch.submitted) == ({0: 1}, {0: "id-0-0", 1: "id-1-0"})
    (rescued,) = path.parent.glob("*.npz")
    bits = service.results["id-1-0"][0].data.meas.array
    np.testing.assert_array_equal(np.load(rescued)["0.meas"] @ [1, 2], bits[..., 0])
    batch.restore(0)
    assert batch.missing == [1]


def test_a_result_that_comes_after_its_job_was_set_aside_is_kept(path):
    def give_up(job_id, result):
        if job_id == "id-2-0":
            (other := cv4q.Batch.load(path)).set_aside(2)
            other.save(path)
        return result

    with pytest.raises(ValueError, match="While job 2 ran, it was set aside"):
        three_jobs().submit(Service(on_result=give_up), path)
    assert cv4q.Batch.load(path).aside == {2: 1}


def test_on_a_full_disk_the_batch_keeps_the_id_and_the_shots(path, monkeypatch):
    def full(*arguments, **options):
        raise OSError("No space left")

    batch, service = (
        three_jobs(),
        Service(on_run=lambda job_id: monkeypatch.setattr(file, "write_netcdf", full)),
    )
    with pytest.raises(OSError, match="id-0-0"):
        batch.submit(service, path)
    monkeypatch.undo()
    batch.save(path)
    assert (service.paid, cv4q.Batch.load(path).missing) == ([0], [1, 2])


def test_nothing_is_sent_unless_the_batch_can_be_saved(path):
    service = Service()
    path.write_text("notes")
    for arguments, error in [
        ((service, path), "not overwritten"),
        ((service, path.parent / "absent/batch.nc"), "Cannot write"),
        (("ibm_kingston", path), "must be a SamplerV2"),
        ((service, path, service), "retrieve must be a function"),
    ]:
        with pytest.raises((ValueError, OSError), match=error):
            three_jobs().submit(*arguments)
    assert not service.paid


def test_shots_that_could_not_be_saved_reach_the_file_with_the_next_call(path, monkeypatch):
    def fill_disk(job_id, result):
        monkeypatch.setattr(file, "write_netcdf", lambda *_, **__: unreachable(job_id))
        return result

    service = Service(on_result=fill_disk)
    with pytest.raises(OSError, match="saved again later"):
        three_jobs().submit(service, path)
    monkeypatch.undo()
    three_jobs().submit(service, path)
    assert (service.paid, cv4q.Batch.load(path).missing) == ([0, 1, 2], [])


def test_an_interrupted_simulator_simply_runs_again(path):
    class Interrupted(AerSampler):
        calls = 0

        def run(self, pubs):
            self.calls += 1
            if self.calls == 2:
                raise KeyboardInterrupt
            return super().run(pubs)

    with pytest.raises(KeyboardInterrupt):
        three_jobs().submit(sampler := Interrupted(seed=1), path)
    (batch := three_jobs()).submit(sampler, path)
    assert (sampler.calls, batch.missing, sampler.seed) == (4, [], 1)


def test_a_rehearsals_file_does_not_answer_for_a_device(path):
    three_jobs().submit(AerSampler(seed=1), path)
    three_jobs().submit(AerSampler(seed=2), path)
    service, fake = Service(), BackendSamplerV2(backend=FakeManilaV2())
    for other in (service, fake):
        with pytest.raises(ValueError, match=r"ran on the simulator aer_simulator .* nothing was sent"):
            three_jobs().submit(other, path)
    assert not service.paid


def test_a_script_that_made_its_batch_without_checks_is_told_how_to_get_it_again(path):
    def script(**options):
        batch = cv4q.Batch(PEC, "Z0 Z1", 40, 8, seed=1, **options)
        batch.submit(service, path)
        return batch

    service = Service()
    first = script(checks=0)
    with pytest.raises(ValueError, match="pass checks=0, and checks=False to plan"):
        script()
    with pytest.raises(ValueError, match="pass checks=0, and checks=False to plan"):
        cv4q.Batch(PEC, "Z0 Z1", 40, 8, seed=1).add(service.results["id-0-0"])
    assert script(checks=0).estimate().value == first.estimate().value
    cv4q.Batch(PEC, "ZZ", 40, 8, seed=1, checks=0).submit(service, path)  # the same observable
    assert service.paid == [0]
