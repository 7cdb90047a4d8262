"""What the jobs ask of a cluster. The benchmark `resources` measures what they use."""

import itertools

from cv4q.study.setup.study import Study
from support.configs import load_config
from support.workflows import tiny


def study(observables):
    pairs = itertools.islice(itertools.combinations(range(60), 2), observables)
    experiment = {
        "ising": {"qubits": 60},
        "n_trot": 1,
        "noise": {"uniform": {"two_qubit": 0.001}},
        "observables": {f"z{a}_{b}": f"Z{a} Z{b}" for a, b in pairs},
    }
    return Study(load_config({"experiments": [experiment | {"name": name} for name in "ab"]}, local=False))


def test_the_jobs_that_gather_ask_for_more_with_a_thousand_observables():
    few, many = (
        [job.demand for job in (s.summarize(), s.report(), s.gather_plans(), s.plot_experiment("a"))]
        for s in (study(2), study(600))
    )
    for small, large in zip(few, many, strict=True):
        assert large.minutes(1, 1) > small.minutes(1, 1)
    assert many[0].mem_mb(1) > few[0].mem_mb(1)


def test_the_jobs_of_the_papers_study_share_submissions():
    paper = Study(load_config({}, local=False))
    requests = [paper.sample("ising10", "7"), paper.simulate("ising10", "7", "z")]
    requests += [paper.controls("ising10", "cv4"), paper.estimate("ising10", "z", "weight_5")]
    assert all(request.demand.is_small for request in requests)


def test_a_large_simulation_gets_threads_and_room_for_its_shots():
    large = Study(load_config(tiny(instances=1000, shots=10**6), local=False))
    demand = large.simulate("a", "2", "z").demand
    assert demand.threads > 1 and not demand.is_small
    assert demand.megabytes > 3000  # three copies of a byte for each shot
