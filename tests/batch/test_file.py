"""A batch's file gives back all that went in, and saving loses no results."""

import errno
import multiprocessing
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import xarray
from filelock import FileLock
from qiskit import QuantumCircuit

import cv4q
from cv4q.batch.batch_data import BatchData
from cv4q.batch.file import read_batch, write_batch
from cv4q.files.netcdf import FORMAT_VERSION
from cv4q.public import inner
from cv4q.quantum.noise.scales import Scales
from cv4q.quantum.paulis.observables import pauli_sum
from cv4q.quantum.shots.bits import pack
from cv4q.statistics.sparse_k import as_sparse
from cv4q.store.job_shots import JobShots
from cv4q.store.ledger import Ledger, Submission
from support.saving import save_at_once

OBSERVABLES = {"energy": {"Z0 Z1": -1.0, "X3": 0.5, "I": 2.0}, "a": "Z1"}


def drawn(seed=1, *, layers=2, scales=None, **options):
    circuit = QuantumCircuit(4)
    for _ in range(layers):
        circuit.ry(0.4, [0, 1, 3])
        circuit.cx(0, 1)
    noisy_circuit = inner(cv4q.PEC(circuit, cv4q.Noise.uniform(0.01, 0.005), scales))
    sums = {name: pauli_sum(observable, 4) for name, observable in OBSERVABLES.items()}
    return BatchData.draw(noisy_circuit, sums, noisy_circuit.qpd.sample(50, seed), 6, seed, **options)


def noise_of(batch_data, job, seed=0, shots=6):
    rng, runs = np.random.default_rng([job, seed]), batch_data.runs(job)
    bits, flips = rng.random((runs, shots, 3)) < 0.3, rng.random((runs, 3)) < 0.5
    return {job: JobShots(pack(bits), pack(flips), rng.random((runs, shots)) < 0.9)}


@pytest.mark.parametrize(
    "options",
    [
        {"job_shots": 300, "attachments": {"a.qpy": b"\0\xff", "empty": b""}},
        {"calibration": 0, "layers": 0},
        {"scales": Scales(np.linspace(0, 1, 42), {"Z1": 0.01})},
    ],
)
def test_everything_comes_back(tmp_path, options):
    batch_data = replace(drawn(**options), notes={"depth": 2})
    for job in range(len(batch_data.jobs)):
        batch_data = batch_data.with_results(noise_of(batch_data, job, shots=6 + job))
    write_batch(tmp_path / "b.nc", batch_data)
    back = read_batch(tmp_path / "b.nc")
    np.testing.assert_array_equal(back.k, batch_data.k)
    np.testing.assert_equal(list(map(vars, back.items)), list(map(vars, batch_data.items)))
    for name in ("observables", "bases", "shots", "identity", "notes", "attachments", "results"):
        assert getattr(back, name) == getattr(batch_data, name)
    assert list(back.observables) == list(OBSERVABLES)
    np.testing.assert_array_equal(back.noisy_circuit.qpd.q, batch_data.noisy_circuit.qpd.q)
    assert back.noisy_circuit.bias_bound(back.observables["a"]) == batch_data.noisy_circuit.bias_bound(
        batch_data.observables["a"]
    )
    with xarray.open_dataset(tmp_path / "b.nc") as dataset:
        assert dataset["qubit"].values.tolist() == [0, 1, 3]


def test_the_shots_are_unflipped_selected_and_in_the_order_of_k():
    batch_data = drawn(job_shots=300)
    assert len(batch_data.jobs) == 3
    results = {job: noise_of(batch_data, job)[job] for job in (2, 0, 1)}
    batch_data = batch_data.with_results(results)
    (shots,), means = batch_data.measurements().by_basis.values(), []
    for job in range(3):
        stored = results[job].part(batch_data.jobs[job][0].runs)
        signs = 1 - 2.0 * ((stored.bits[..., 0] ^ stored.flips) >> 2 & 1)
        means += [row[kept].mean() for row, kept in zip(signs, stored.kept, strict=True)]
    np.testing.assert_allclose(shots.mean(((3, "X"),)), means)
    assert len(batch_data.measurements().calibration.totals) == batch_data.calibration == 64


def test_saving_keeps_the_results_that_another_process_saved(tmp_path):
    batch_data, path = drawn(job_shots=300), tmp_path / "b.nc"
    write_batch(path, batch_data.with_results(noise_of(batch_data, 2)))
    write_batch(path, batch_data.with_results(noise_of(batch_data, 0)))
    assert write_batch(path, batch_data).missing == read_batch(path).missing == [1]
    with pytest.raises(ValueError, match="no results yet of job 1"):
        read_batch(path).measurements()


def test_saving_overwrites_nothing_else(tmp_path):
    batch_data, path = drawn(), tmp_path / "b.nc"
    write_batch(path, batch_data.with_results(noise_of(batch_data, 0)))
    whole = path.read_bytes()
    for content, other, cause in [
        (whole, drawn(2), "another batch"),
        (whole, batch_data.with_results(noise_of(batch_data, 0, seed=1)), "Job 0 has other results"),
        (whole[:-100], batch_data, "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"not overwritten.*{cause}"):
            write_batch(path, other)
        assert path.read_bytes() == content


def test_edits_are_noticed(tmp_path):
    batch_data = drawn()
    write_batch(tmp_path / "b.nc", batch_data)
    with xarray.open_dataset(tmp_path / "b.nc") as dataset:
        dataset.assign_attrs(settings=dataset.settings.replace("0.005", "0.006")).to_netcdf(tmp_path / "c.nc")
        dataset.drop_vars("flip").to_netcdf(tmp_path / "d.nc")
        dataset.assign_attrs(cv4q_format=FORMAT_VERSION + 1).to_netcdf(tmp_path / "e.nc")
    write_batch(tmp_path / "f.nc", replace(batch_data, k=as_sparse(np.asarray(batch_data.k)[:, :8])))
    for name, cause in zip("cdef", ["checksum", "flip", "newer cv4q", "k should be"], strict=True):
        with pytest.raises(ValueError, match=cause):
            read_batch(tmp_path / f"{name}.nc")


def test_another_process_reads_it_without_qiskit(tmp_path):
    batch_data = drawn()
    write_batch(tmp_path / "b.nc", batch_data)
    code = (
        "import sys; from cv4q.batch.file import read_batch; "
        "print(len(read_batch(sys.argv[1]).k.sites), 'qiskit' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "b.nc"], capture_output=True, text=True)
    assert done.stdout.split() == [str(len(batch_data.k.sites)), "False"], done.stderr


def test_processes_that_race_for_the_first_save_keep_all_jobs(tmp_path):
    batch_data = drawn(job_shots=300)
    context = multiprocessing.get_context("spawn")
    barrier, paths = context.Barrier(3), [tmp_path / f"{trial}.nc" for trial in range(10)]
    workers = [
        context.Process(
            target=save_at_once, args=(batch_data.with_results(noise_of(batch_data, job)), paths, barrier)
        )
        for job in range(3)
    ]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert [worker.exitcode for worker in workers] == [0] * 3
    assert [read_batch(path).missing for path in paths] == [[]] * 10


@pytest.mark.filterwarnings("ignore:flock")
def test_a_file_system_without_locks_still_saves(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", refuse)
    write_batch(tmp_path / "b.nc", drawn())
    assert read_batch(tmp_path / "b.nc").identity == drawn().identity


def test_a_lock_that_is_never_released_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("cv4q.store.file._LOCK_SECONDS", 0)
    with FileLock(tmp_path / ".b.nc.lock"), pytest.raises(ValueError, match="another process has held"):
        write_batch(tmp_path / "b.nc", drawn())


@pytest.mark.parametrize("state", ["measured", "aside", "submitted"])
def test_the_observables_of_a_batch_that_has_run_stay(tmp_path, state):
    batch_data, path = drawn(), tmp_path / "b.nc"
    other = replace(batch_data, observables={"a": batch_data.observables["a"]})
    write_batch(path, other)
    write_batch(path, batch_data)
    assert list(read_batch(path).observables) == ["energy", "a"]
    measured = Ledger().with_results(noise_of(batch_data, 0))
    ledger = {
        "measured": measured,
        "aside": measured.set_aside(0),
        "submitted": Ledger().with_submission(Submission(0, "token", "noon", "id")),
    }[state]
    write_batch(path, replace(batch_data, ledger=ledger))
    before = path.read_bytes()
    with pytest.raises(ValueError, match="other observables"):
        write_batch(path, other)
    assert path.read_bytes() == before
