"""The store runs, saves and resumes circuits that have nothing to do with PEC."""

import ast
from dataclasses import dataclass

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BackendSamplerV2
from qiskit_aer.primitives import SamplerV2 as AerSampler

import cv4q
from cv4q.files.writing import write_csv
from cv4q.store.file import BatchFormat, read_file
from cv4q.store.sampler import UserSampler
from cv4q.store.saved_batch import SavedBatch
from cv4q.store.storable import StorableBatch
from cv4q.store.submitting import Submitter
from cv4q.store.tagging import tag_pubs
from support import ROOT
from support.services import Remote, Service, failing

DEPTHS = (1, 2, 3)


@dataclass(frozen=True, eq=False, kw_only=True)
class Rotations(StorableBatch):
    """One qubit, which is turned by an angle once, twice or three times. Each job has some angles."""

    angles: np.ndarray  # [job, angle]
    measured = (0,)

    @property
    def identity(self):
        return self.angles.tobytes().hex()

    @property
    def job_count(self):
        return len(self.angles)

    def runs(self, job):
        return len(DEPTHS) * self.angles.shape[1]


FORMAT = BatchFormat(
    "rotations batch",
    encode=lambda batch: ({"angle": ("job angle_of_job", batch.angles)}, {"shots": batch.shots}),
    decode=lambda content: Rotations(angles=content.variables["angle"], shots=content.settings["shots"]),
)


class SavedRotations(SavedBatch):
    file_format = FORMAT

    def program(self, sampler, job):
        pubs = []
        for depth in DEPTHS:
            circuit, angle = QuantumCircuit(1), Parameter("angle")
            for _ in range(depth):
                circuit.ry(angle, 0)
            circuit.measure_all()
            pubs.append((circuit, self.batch_data.angles[job][:, None], self.batch_data.shots))
        tag_pubs(pubs, self.batch_data, job)
        return pubs

    def shot_seconds(self, sampler):
        return 1e-3


BATCH = Rotations(angles=np.array([[0.2, 0.9], [0.5, 1.4], [0.7, 2.0]]), shots=1000)


def run(sampler, path, retrieve=None, batch=BATCH, **options):
    submitter = Submitter(UserSampler(sampler, retrieve), lambda sent: f"give_up({sent.job})", **options)
    submitter.send([SavedRotations(batch, path)])
    submitter.wait()


def assert_file_has_the_right_shots(path):
    stored = read_file(path, FORMAT)
    assert stored.missing == []
    for job, shots in stored.results.items():
        means = shots.untwirled(stored.measured).mean(((0, "Z"),))
        exact = np.cos(np.outer(DEPTHS, BATCH.angles[job])).ravel()
        assert means == pytest.approx(exact, abs=4 / np.sqrt(BATCH.shots))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rotations.nc"


def test_an_interrupted_run_is_resumed_and_pays_for_each_job_once(path):
    service = Service(on_result=failing("id-1-0", KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt):
        run(service, path)
    stored = read_file(path, FORMAT)
    assert stored.missing == [1, 2]
    assert [submission.job_id for submission in stored.ledger.awaited.values()] == ["id-1-0", "id-2-0"]
    with pytest.raises(ValueError, match=r"id-1-0.*retrieve=.*give_up\(1\)"):
        run(service, path)

    service.on_result = lambda job_id, result: result
    run(service, path, service.job)
    run(service, path)
    assert service.paid == [0, 1, 2]
    assert_file_has_the_right_shots(path)


@pytest.mark.parametrize(
    "make_sampler",
    [lambda: AerSampler(seed=1), lambda: BackendSamplerV2(backend=Remote(max_circuits=4))],
    ids=["simulator", "vendor's backend"],
)
def test_the_other_kinds_of_sampler_run_them_too(make_sampler, path):
    run(make_sampler(), path)
    assert_file_has_the_right_shots(path)


def test_their_time_is_counted_before_anything_is_sent(path):
    service = Service()
    with pytest.raises(ValueError, match=r"about 24\.3 s"):  # 3 jobs of 2 s and 6 × 1,014 ms
        run(service, path, max_seconds=20)
    assert not service.paid


def test_nothing_else_replaces_their_file(path):
    run(service := Service(), path)
    content = path.read_bytes()
    pec_batch = cv4q.Batch(cv4q.PEC(cv4q.ising(2, 1), cv4q.Noise.uniform()), "Z0", 4)
    for overwrite in (
        lambda: run(service, path, batch=Rotations(angles=2 * BATCH.angles, shots=1000)),
        lambda: pec_batch.save(path),
        lambda: write_csv(path, ["a"], []),
    ):
        with pytest.raises(ValueError, match="was not overwritten"):
            overwrite()
    assert (path.read_bytes(), service.paid) == (content, [0, 1, 2])


def test_the_store_imports_nothing_of_pec():
    imported = set()
    for source in ROOT.glob("workflow/cv4q/store/*.py"):
        nodes = ast.walk(ast.parse(source.read_text()))
        imported |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert "cv4q.store.ledger" in imported
    parts = {part for module in imported for part in module.split(".")}
    assert not parts & {"batch", "noisy_circuit", "instances", "observables", "pec", "checks", "statistics"}
