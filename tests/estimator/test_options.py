"""The options of IBM's Estimator, and its ways to name a device."""

import pickle

import pytest
from qiskit import transpile
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, EstimatorOptions, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import cv4q
from support.estimator_cases import NOISE, is_right, quick, rotation, sweep
from support.services import Service


def on_manila(precision=0.1):
    return [(transpile(rotation(), FakeManilaV2(), initial_layout=[0, 1, 2]), "IIIIZ", [1.0], precision)]


@pytest.mark.parametrize("kind", [Session, Batch])
def test_a_session_or_a_batch_is_taken_as_the_mode_or_from_its_block(kind):
    with kind(FakeManilaV2()) as mode:
        assert is_right(
            cv4q.Estimator(mode=mode, noise=NOISE, checks=False, seed=1).run(on_manila()).result(), [1.0]
        )
        assert "the errors that the backend reports" in str(cv4q.Estimator().plan(on_manila()))


def test_a_seed_repeats_a_simulating_backends_results():
    first, second = (quick(AerSimulator(), seed=1).run(sweep([1.0])).result()[0].data.evs for _ in range(2))
    assert first == second


@pytest.mark.parametrize("form", ["dict", "class", "attributes", "update"])
def test_options_count_however_they_are_set(form):
    given = {"default_shots": 400, "resilience": {"zne_mitigation": True, "zne": {"noise_factors": (1, 3)}}}
    given |= {"twirling": {"enable_gates": True}, "resilience_level": 2}
    options = {"dict": given, "class": EstimatorOptions(**given)}.get(form)
    estimator = cv4q.Estimator(cv4q.Simulator(NOISE, seed=1), NOISE, options=options, seed=1)
    if form == "update":
        estimator.options.update(**given)
    elif form == "attributes":
        estimator.options.default_shots = 400
        estimator.options.resilience.zne_mitigation = True
        estimator.options.resilience.zne.noise_factors = (1, 3)
    (result,) = pickle.loads(pickle.dumps(estimator)).run([(rotation(), "IIZ", [1.0])]).result()
    assert (result.metadata["target_precision"], result.metadata["batches"][0].gains) == (0.05, (1, 3))
    assert is_right([result], [1.0]) and estimator.options.resilience.zne.noise_factors == (1, 3)


def test_the_limit_of_time_the_seed_and_the_pause_between_shots():
    def seconds(**options):
        return quick(FakeManilaV2(), options=options).plan(on_manila(0.01)).seconds

    assert seconds(seed_estimator=1) == seconds(seed_estimator=1)
    assert seconds(execution={"rep_delay": 2e-3}) > 2 * seconds()
    with pytest.raises(ValueError, match="max_seconds is 3"):
        quick(FakeManilaV2(), options={"max_execution_time": 3}).run(on_manila(0.01))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resilience_level": 1}, "resilience_level can only be 2"),
        ({"dynamical_decoupling": {"enable": True}}, r"dynamical_decoupling\.enable can only be False"),
        ({"twirling": {"num_randomizations": 32}}, r"twirling\.num_randomizations"),
        (
            {"resilience": {"zne": {"extrapolator": "linear"}}},
            r"resilience\.zne\.extrapolator has no meaning",
        ),
        (EstimatorOptions(resilience={"pec": {"max_overhead": 5}}), r"resilience\.pec\.max_overhead"),
        ({"default_precison": 0.1}, "default_precison has no meaning"),
        ({"default_shots": 0.5}, "default_shots must be"),
        ({"resilience": {"zne": {"noise_factors": [1]}}}, "2 to 10 gains"),
        ({"environment": {"job_tags": ["a"]}}, r"environment\.job_tags is a sampler's"),
        ({"resilience": {"zne_mitigation": True, "pec_mitigation": True}}, "are both True"),
        (3, "options must be a dict"),
    ],
)
def test_any_other_option_is_refused_by_its_name(options, message):
    with pytest.raises(ValueError, match=message):
        quick(service := Service(), options=options).run(sweep())
    assert not service.paid
