"""What the jobs ask of a cluster. tests/benchmarks/resources.py measures what they use."""

import itertools

from cv4q.study.setup.study import Study
from support.configs import load_config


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
