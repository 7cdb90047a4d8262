"""What jobs ask a cluster for against what they use, on studies that are large in different ways."""

from collections import defaultdict

import numpy as np
from runs import finished_run, usage
from tabulate import tabulate

from cv4q.study.setup.study import Study
from support.configs import load_config


def chain(qubits, n_trot, terms=256, observable="weight_2", **settings):
    noise = {"uniform": {"one_qubit": 2e-4, "two_qubit": 1e-4}}
    experiment = {
        "name": "a",
        "ising": {"qubits": qubits, "J": 0.5},
        "n_trot": n_trot,
        "noise": noise,
        "bases": "y",
    }
    experiment |= {"observables": [observable], "surrogate_terms": terms}
    return {"replicates": 2, "replicates_per_job": 2, "experiments": [experiment], **settings}


STUDIES = {
    "the paper's size": chain(10, [1, 4, 7], terms=1024),
    "50,000 instances": chain(10, 7, instances=50_000, shots=16),
    "500,000 shots": chain(4, 4, shots=500_000),
    "60 steps": chain(10, 60),
    "20 qubits": chain(20, 16, instances=8, shots=16),
    "1,000 qubits": chain(1000, 3, terms=32, observable="weight_1", instances=1000, shots=64),
    "checks": chain(10, [1, 4, 7], terms=1024, checks=250),
    "checks, 30 steps": chain(10, 30, checks=1000),
    "checks, 1,000 qubits": chain(
        1000, 3, terms=32, observable="weight_1", instances=1000, shots=64, checks=250
    ),
    "Aer": chain(10, 4, instances=10, shots=512, engine="aer"),
}
RULES = ("sample", "simulate", "controls", "estimate", "replicate")


def main():
    rows = []
    for name, config in STUDIES.items():
        study, shares = Study(load_config(config, local=False)), defaultdict(list)
        with finished_run(config, "results/estimates.nc", "results/calibration.nc") as (results, _, _):
            for rule in RULES:
                for log in (results / "logs" / rule).rglob("*.log"):
                    wildcards = log.stem.removeprefix("chunk").removeprefix("n").split("_", 1)
                    demand = getattr(study, rule)("a", *wildcards).demand
                    seconds, threads, megabytes = usage(log)
                    shares[rule].append((seconds * threads / demand.seconds, megabytes / demand.megabytes))
        largest = (np.max(shares[rule] or [(0, 0)], axis=0) for rule in RULES)
        rows.append([name, *(f"{time:.0%} / {memory:.0%}" for time, memory in largest)])
    print(tabulate(rows, ["time / memory used", *RULES], "github"))
