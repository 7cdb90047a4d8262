"""An Estimator that learns its noise, picks its method and sizes its job. Four error bars are allowed."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, StatevectorEstimator
from qiskit.providers import JobStatus
from qiskit.quantum_info import SparsePauliOp

import cv4q
from cv4q.public import inner
from support.estimator_cases import NOISE, for_device, is_right, rotation, sweep
from support.rough_devices import RoughDevice
from support.services import Remote, Service, failing

pytestmark = pytest.mark.filterwarnings("error::cv4q.ReliabilityWarning")
STRONG = cv4q.Noise.uniform(0.002, 0.001)


class Paid:
    """Passes a simulator off as a service, and keeps the jobs that it was sent."""

    def __init__(self, simulator):
        self.simulator, self.programs = simulator, []

    def run(self, pubs):
        self.programs.append(pubs)
        job = self.simulator.run(pubs)
        for result in job.result():
            del result.metadata["circuit_metadata"]["cv4q"]["simulator"]
        return job

    @property
    def seconds(self):
        runs = [(len(angles), shots) for pubs in self.programs for _, angles, shots in pubs]
        return 2 * len(self.programs) + sum(count * (14 + shots) * 350e-6 for count, shots in runs)


def chain(steps, precision, qubits=4):
    return cv4q.ising(qubits, steps, h=0.6, J=1, dt=0.4), "I" * (qubits - 2) + "ZI", None, precision


def assert_right(results, pubs, most=1.25):
    for result, pub in zip(results, pubs, strict=True):
        exact = StatevectorEstimator().run([pub[:3]]).result()[0].data.evs
        assert np.all(np.abs(result.data.evs - exact) < 4 * result.data.stds)
        assert np.all(result.data.stds < most * pub[3])


def test_a_device_with_damping_and_crosstalk_needs_no_model():
    pubs = [(for_device(cv4q.ising(3, 2, h=0.3)), ["IZI", "ZIZ"], None, 0.015)]
    result = cv4q.Estimator(RoughDevice(3, seed=1), seed=1).run(pubs).result()
    assert_right(result, pubs)
    data = result[0].data
    assert np.all(data.evs - data.raw_evs > 3 * data.raw_stds) and result[0].metadata["methods"] == ["pec"]


def test_a_call_takes_three_jobs_and_buys_what_the_device_calls_for():
    """The plan expects readout errors of 1%, so those of 15% take far more shots than it says."""

    def seconds(readout):
        device, pubs = Paid(cv4q.Simulator(STRONG, readout, seed=1)), [chain(2, 0.007)]
        result = cv4q.Estimator(device, seed=1).run(pubs).result()
        assert_right(result, pubs)
        assert len(device.programs) == 3 and result[0].data.stds > 0.8 * 0.007
        counted = result.metadata["learning_seconds"] + result[0].metadata["seconds"] + 2 * 2
        assert counted == pytest.approx(device.seconds)
        return device.seconds

    assert seconds(0.15) > 1.5 * seconds(0.01)


def test_the_sizes_do_not_depend_on_the_value():
    def sizes(constant):
        circuit, label, _, precision = chain(2, 0.012)
        estimator = cv4q.Estimator(cv4q.Simulator(STRONG, seed=1), seed=1)
        (result,) = estimator.run([(circuit, {label: 1, "IIII": constant}, None, precision)]).result()
        return result.metadata["seconds"]

    assert sizes(50) == pytest.approx(sizes(-0.7), rel=0.5)  # another question draws other random numbers


def test_a_second_round_keeps_within_max_seconds_and_a_larger_limit_buys_the_rest(tmp_path):
    device, pubs = Paid(cv4q.Simulator(STRONG, 0.3, seed=1)), [chain(2, 0.02)]
    with pytest.warns(cv4q.ReliabilityWarning, match="The rest did not fit max_seconds"):
        cv4q.Estimator(device, seed=1, max_seconds=14, folder=tmp_path).run(pubs).result()
    assert device.seconds <= 14 and len(device.programs) == 2
    assert_right(cv4q.Estimator(device, folder=tmp_path).run(pubs).result(), pubs, most=1.4)
    cv4q.Estimator(device, folder=tmp_path).run(pubs).result()
    assert len(device.programs) == 3


def test_a_given_noise_with_a_sure_plan_stays_one_job():
    device = Paid(cv4q.Simulator(STRONG, 0.01, seed=1))
    assert_right(
        cv4q.Estimator(device, STRONG, seed=1).run(pubs := [chain(2, 0.012)]).result(), pubs, most=1.5
    )
    assert len(device.programs) == 1


def learning_jobs(device):
    return sum("cv4q_layers" in pubs[0][0].metadata for pubs in device.programs)


def test_each_layer_is_learned_once_also_by_calls_that_wait_side_by_side():
    estimator = cv4q.Estimator(device := Paid(cv4q.Simulator(NOISE, seed=1)), seed=1)
    jobs = [estimator.run(sweep()), estimator.run(sweep([0.7]))]
    assert len(device.programs) == 1 and jobs[0].job_id() == jobs[1].job_id()
    assert is_right(jobs[1].result(), [0.7]) and is_right(jobs[0].result())
    assert is_right(estimator.run(sweep([0.9])).result(), [0.9]) and learning_jobs(device) == 1
    longer = rotation().compose(rotation((1, 2)).assign_parameters([0]))
    estimator.run([(longer, "IIZ", [1.0], 0.1)]).result()
    assert learning_jobs(device) == 2
    assert {
        pubs[-1][0].count_ops()["cx"] for pubs in device.programs if "cv4q_layers" in pubs[0][0].metadata
    } == {24}


def test_asking_for_the_status_sends_the_next_job():
    job = cv4q.Estimator(device := Paid(cv4q.Simulator(NOISE, seed=1)), seed=1).run(sweep())
    assert len(device.programs) == 1
    assert job.status() == JobStatus.DONE and job.in_final_state() and len(device.programs) > 1
    assert is_right(job.result())


@pytest.mark.parametrize("has_folder", [True, False])
def test_a_refusal_after_the_learning_keeps_it_for_another_question(has_folder, tmp_path):
    def estimator():
        return cv4q.Estimator(
            device, method="pec", max_seconds=60, folder=tmp_path if has_folder else None, seed=1
        )

    device = Paid(cv4q.Simulator(cv4q.Noise.uniform(0.01, 0.005), seed=1))
    job = estimator().run([chain(2, 0.02)])
    assert job.status() == JobStatus.ERROR
    with pytest.raises(ValueError, match="under the noise that was learned, which is kept"):
        job.result()
    assert_right(estimator().run(pubs := [chain(2, 0.3)]).result(), pubs, most=1.5)
    assert learning_jobs(device) == 1


@pytest.mark.parametrize("failed", ["id-0-0", "id-0-1"], ids=["the learning", "the batch"])
def test_a_failed_job_of_any_step_runs_again_only_when_it_is_set_aside(failed):
    service = Service(on_result=failing(failed, RuntimeError("cancelled")))
    estimator = cv4q.Estimator(service, retrieve=service.job, seed=1)
    for _ in range(2):
        with pytest.raises(RuntimeError, match=rf"estimator\.set_aside\('{failed}'\)"):
            estimator.run(sweep([1.0])).result()
    estimator.set_aside(failed)
    assert is_right(estimator.run(sweep([1.0])).result(), [1.0]) and service.paid.count(0) == 3


def test_auto_extrapolates_only_the_costliest_points_and_a_stored_point_keeps_its_method(tmp_path):
    noise, pubs = cv4q.Noise.uniform(0.001, 0.0005), [chain(1, 0.04), chain(12, 0.04), chain(3, 0.04)]
    device = cv4q.Simulator(noise, 0.01, seed=1)

    def run(**options):
        result = cv4q.Estimator(device, noise, seed=1, folder=tmp_path, **options).run(pubs).result()
        assert_right(result, pubs, most=1.4)
        return [(pub.metadata["methods"][0], pub.metadata["estimates"][0].method) for pub in result]

    with pytest.raises(ValueError, match=r'PEC would reach ±0\.04 in about .* method="auto"'):
        run(method="pec", max_seconds=150)
    expected = [("pec", "surrogate"), ("extrapolate", "extrapolate"), ("pec", "surrogate")]
    assert run(max_seconds=150) == run(max_seconds=10_000) == expected


def test_a_refusal_says_what_each_method_would_reach_and_cost():
    with pytest.raises(
        ValueError, match=r"PEC would reach ±0\.001 in about .*\. Extrapolation would reach ±0\.0"
    ):
        cv4q.Estimator(service := Service(), STRONG, terms=16, seed=1).run([chain(12, 0.001)])
    assert not service.paid


def test_a_plan_sends_nothing_is_provisional_at_first_and_then_tells_what_a_call_buys(state_directory):
    device, pubs = Paid(cv4q.Simulator(STRONG, 0.01, seed=1)), [chain(2, 0.02), (rotation(), "III", [0.1])]
    estimator = cv4q.Estimator(device, seed=1)
    plan = estimator.plan(pubs)
    assert (
        plan.is_provisional
        and "a guess: an error of 0.5%" in str(plan)
        and "PUB 0: pec to ±0.02" in str(plan)
    )
    assert plan.seconds == pytest.approx(plan.learning_seconds + plan.points[0].seconds + 2)
    assert not device.programs and not state_directory.exists()
    assert estimator.run(pubs).result().metadata["learning_seconds"] == pytest.approx(plan.learning_seconds)

    plan, before = estimator.plan(pubs), device.seconds
    estimator.run(pubs).result()
    assert not plan.is_provisional and device.seconds - before == pytest.approx(plan.seconds, rel=0.5)
    assert "would be refused" in str(estimator.plan([pubs[0][:2]], 1e-3))


def test_a_plan_leaves_the_calls_after_it_as_they_were(tmp_path):
    def value(plans):
        estimator = cv4q.Estimator(cv4q.Simulator(NOISE, seed=1), NOISE, seed=1, folder=tmp_path)
        seconds = [estimator.plan(sweep([1.0])).seconds for _ in range(plans)]
        return estimator.run(sweep([1.0])).result()[0].data.evs, seconds

    (first, prices), (again, stored) = value(2), value(1)
    assert first == again and prices[0] == prices[1] > 2 and stored == [0]


@pytest.mark.parametrize("limit", [{"job_circuits": 50}, {"job_shots": 1500}])
def test_a_vendors_limit_holds_for_every_job(limit):
    device = Paid(cv4q.Simulator(STRONG, seed=1))
    assert_right(
        cv4q.Estimator(device, seed=1, **limit).run(pubs := [chain(1, 0.04)] * 2).result(), pubs, 1.5
    )
    for program in device.programs:
        assert sum(len(angles) for _, angles, _ in program) <= limit.get("job_circuits", np.inf)
        assert sum(len(angles) * shots for _, angles, shots in program) <= limit.get("job_shots", np.inf)
    assert len(device.programs) > 3


def test_a_remote_backend_is_all_that_it_needs():
    assert is_right(cv4q.Estimator(remote := Remote(), seed=1).run(sweep()).result())
    assert 2 <= len(remote.jobs) <= 3


def test_x_on_a_qubit_without_gates_costs_no_more_than_with_one():
    energy = SparsePauliOp(["IIZZ", "IZZI", "IIIX", "XIII", "IXII"], [0.2, 0.2, 1.2, 1.2, 1.2])
    bare = QuantumCircuit(4)
    bare.x([1, 2])
    padded = bare.copy()
    padded.rz(0.1, [0, 3])
    estimator = cv4q.Estimator(cv4q.Simulator(NOISE, seed=1), seed=1)
    results = estimator.run(pubs := [(bare, energy, None, 0.03), (padded, energy, None, 0.03)]).result()
    assert_right(results, pubs)
    assert results[0].metadata["seconds"] < 1.5 * results[1].metadata["seconds"]


def test_where_the_plan_is_only_a_bound_a_part_runs_first_and_a_refusal_says_so(monkeypatch):
    """The pilot is made to use models, and not to trust them."""
    monkeypatch.setattr("cv4q.quantum.planning.pilots.affordable_shots", lambda *_: 0)
    monkeypatch.setattr("cv4q.quantum.planning.planner._MAX_UNMODELLED_SHARE", -1)
    noise = cv4q.Noise.uniform(2e-4, 1e-4)
    device, pubs = Paid(cv4q.Simulator(noise, 0.01, seed=1)), [chain(6, 0.012, qubits=6)]
    with pytest.raises(ValueError, match="as far as the models can tell, and in at most"):
        cv4q.Estimator(device, noise, method="pec", max_seconds=3, seed=1).run(pubs)
    estimator = cv4q.Estimator(device, noise, seed=1)
    assert "The models are unsure" in str(estimator.plan(pubs))
    (result,) = estimator.run(pubs).result()
    assert_right([result], pubs)
    assert len(inner(result.metadata["batches"][0]).rounds) == len(device.programs) <= 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": None}, r"cv4q\.Estimator\(backend\)"),
        ({"mode": BackendSamplerV2(backend=Remote())}, "two names for the same"),
        ({"checks": False}, "needs one of your own"),
        ({"method": "zne"}, "method must be"),
        ({"job_circuits": 0}, "job_circuits must be"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        cv4q.Estimator(**{"sampler": Service()} | options)


def test_millions_of_values_are_refused_before_they_are_laid_out():
    with pytest.raises(ValueError, match="6,000,000 values"):
        cv4q.Estimator(Service()).run([(rotation(), [["IIZ"]] * 600, np.zeros((10_000, 1)))])
