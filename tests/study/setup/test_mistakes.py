"""All mistakes in a config's own keys and values are listed at once, and none that follows from another."""

import pytest
import yaml

from cv4q.study.setup.messages import MOST_LISTED
from cv4q.study.setup.study import checked_study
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


def test_wrong_keys_and_values_are_listed_together():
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
    ]
    lines = mistakes(yaml.safe_load(CONFIG))
    assert len(lines) == len(expected)
    for start in expected:
        assert any(line.startswith(f"- {start}") for line in lines), start


@pytest.mark.parametrize(
    ("keys", "start"),
    [
        ({"ising": None}, "experiments[0]: give the circuit as either ising or step"),
        ({"ising": None, "step": "gone.qasm"}, "experiment a: step: There is no file gone.qasm"),
        ({"noise": "gone.csv", "readout": [0.1] * 3}, "experiment a: noise: There is no file gone.csv"),
        ({"readout": [0.1] * 3}, "experiment a: readout: "),
        ({"observables": {"far": "Z3", "good": "Z0", "wide": "weight_4"}}, "experiment a: observable far: "),
    ],
)
def test_the_first_mistake_in_the_files_is_named_with_its_place(keys, start):
    (line,) = mistakes(tiny(experiments=[tiny()["experiments"][0] | keys]))
    assert line.startswith(f"- {start}")


def test_a_limit_on_the_size_is_told_when_nothing_else_is_wrong():
    (line,) = mistakes(tiny(instances=10**7, shots=10**4))
    assert "GiB for their outcomes" in line


def test_the_list_has_an_end():
    lines = mistakes(tiny() | {f"key{number}": 1 for number in range(100)})
    assert lines[MOST_LISTED:] == ["There are more."]
