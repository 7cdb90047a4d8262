"""The time and memory that jobs use, as shares of cv4q's estimates, on studies that are large in some way."""

from benchmarks.measuring import print_table
from benchmarks.workflow_runs import NUMBER_TARGETS, run_study, tiny_run
from cv4q.study.setup.study import Study
from support.configs import load_config

RULES = ("sample", "simulate", "controls", "estimate", "replicate")


def chain_config(qubits, n_trot, terms=256, observable="weight_2", **settings):
    experiment = {
        "name": "a",
        "ising": {"qubits": qubits, "J": 0.5},
        "n_trot": n_trot,
        "noise": {"uniform": {"one_qubit": 2e-4, "two_qubit": 1e-4}},
        "bases": "y",
        "observables": [observable],
        "surrogate_terms": terms,
    }
    return {"replicates": 2, "replicates_per_job": 2, "experiments": [experiment], **settings}


_WIDE = {"terms": 32, "observable": "weight_1", "instances": 1000, "shots": 64}
CONFIGS = {
    "the paper's size": chain_config(10, [1, 4, 7], terms=1024),
    "50,000 instances": chain_config(10, 7, instances=50_000, shots=16),
    "500,000 shots": chain_config(4, 4, shots=500_000),
    "60 steps": chain_config(10, 60),
    "20 qubits": chain_config(20, 16, instances=8, shots=16),
    "1,000 qubits": chain_config(1000, 3, **_WIDE),
    "checks": chain_config(10, [1, 4, 7], terms=1024, checks=250),
    "checks, 30 steps": chain_config(10, 30, checks=1000),
    "checks, 1,000 qubits": chain_config(1000, 3, **_WIDE, checks=250),
    "Aer": chain_config(10, 4, instances=10, shots=512, engine="aer"),
}


def largest_shares(study, run, rule):
    """Return the largest shares of their estimated time and memory that a rule's jobs used, as a cell."""
    time_shares, memory_shares = [], []
    for log, usage in run.jobs.items():
        if log.parts[0] == rule:
            # A log such as simulate/a/n4_y.log has the job's wildcards in its path.
            wildcards = log.stem.removeprefix("chunk").removeprefix("n").split("_", 1)
            demand = getattr(study, rule)(log.parent.name, *wildcards).demand
            time_shares.append(usage.seconds * usage.threads / demand.seconds)
            memory_shares.append(usage.megabytes / demand.megabytes)
    return f"{max(time_shares):.0%} / {max(memory_shares):.0%}" if time_shares else ""


def row(name, run):
    study = Study(load_config(run.config, local=False))
    return {"time / memory used": name} | {rule: largest_shares(study, run, rule) for rule in RULES}


def main(tiny):
    if tiny:
        runs = {"tiny": tiny_run()}
    else:
        runs = {name: run_study(config, *NUMBER_TARGETS) for name, config in CONFIGS.items()}
    print_table(row(name, run) for name, run in runs.items())
