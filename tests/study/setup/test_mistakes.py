"""All of a config's mistakes are listed at once, and nothing that only follows from another."""

import pytest
import yaml

from cv4q.study.setup.mistakes import MOST_LISTED, checked_study
from support.workflows import tiny

CONFIG = """
shot: 5
sead: 1
instances: 3
methods: [cv7, basic, cv8]
experiments:
  - name: a
    ising: {qubits: 3, hh: 1}
    n_trots: [1, 2]
    noise: gone.csv
    readout: [0.1, 0.1, 0.1]
    observables: {far: Z3, good: Z0, wide: weight_4}
  - name: b
    step: gone.qasm
    n_trot: 0
    noise: {file: resources/noise/ibm_hanoi_4q.csv, order: qiskit}
    simulated_noise: {scale: 2}
  - name: c
    ising: {qubits: many}
    n_trot: 1
    noise: lost.csv
  - name: d
    ising: {qubits: 4}
    n_trot: 1
    noise: resources/noise/ibm_hanoi_4q.csv
  - name: e
    n_trot: -1
    noise: {uniform: {}}
"""


def mistakes(config):
    with pytest.raises(ValueError) as caught:
        checked_study([config])
    return str(caught.value).splitlines()


def test_keys_values_files_and_observables_together():
    expected = [
        "unknown key 'shot'; did you mean 'shots'?",
        "unknown key 'sead'; did you mean 'seed'?",
        "instances: should be greater",
        "methods[0]: unknown method 'cv7'",
        "methods[2]: unknown method 'cv8'",
        "experiments[0]: unknown key 'n_trots'; did you mean 'n_trot'?",
        "experiments[0].ising: unknown key 'hh'",
        "experiments[1].n_trot[0]: should be greater",
        "experiments[1].noise: unknown key 'order'",
        "experiments[2].ising.qubits: should be a number",
        "experiments[4].n_trot[0]: should be greater",
        "experiments[4]: give the circuit as either ising or step",
        "experiment a: noise: There is no file gone.csv",
        "experiment a: readout: ",
        "experiment a: observable far: ",
        "experiment a: observable wide: ",
        "experiment b: step: There is no file gone.qasm",
        "experiment c: noise: There is no file lost.csv",
    ]
    found = mistakes(yaml.safe_load(CONFIG))
    assert len(found) == len(expected)
    for start in expected:
        assert any(line.startswith(f"- {start}") for line in found), start


def test_a_limit_on_the_size_is_told_when_nothing_else_is_wrong():
    (found,) = mistakes(tiny(instances=10**7, shots=10**4))
    assert "GiB for their outcomes" in found


def test_the_list_has_an_end():
    found = mistakes(tiny() | {f"key{number}": 1 for number in range(100)})
    assert found[MOST_LISTED:] == ["There are more."]
