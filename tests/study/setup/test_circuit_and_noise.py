"""How an experiment's circuit and noise files are fitted to each other."""

import json
from pathlib import Path

import pytest
from qiskit import QuantumCircuit, qpy, transpile
from qiskit.transpiler import CouplingMap

from cv4q.study.setup.circuit_and_noise import SourceFiles, read_circuit_and_noise
from cv4q.study.setup.config import ExperimentConfig
from cv4q.study.setup.study import Study
from support.configs import load_config

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def target(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(step, prepare=None, **keys):
        for name, circuit in {"step": step, "prepare": prepare}.items():
            if circuit is not None:
                with (tmp_path / f"{name}.qpy").open("wb") as file:
                    qpy.dump(circuit, file)
                keys[name] = f"{name}.qpy"
        config = ExperimentConfig(**{"name": "x", "n_trot": 2, "noise": {"uniform": {}}} | keys)
        return read_circuit_and_noise(config, {}, SourceFiles(), Path("measured"))

    return read


def chain():
    circuit = QuantumCircuit(5)
    circuit.cz(0, 1), circuit.cz(1, 2), circuit.cz(3, 4)
    return circuit


def routed(layout=(0, 1, 2)):
    circuit = QuantumCircuit(3)
    circuit.cx(0, 1), circuit.cx(1, 2), circuit.cx(0, 2)
    line = CouplingMap.from_line(3)
    return transpile(
        circuit, coupling_map=line, initial_layout=layout, optimization_level=0, seed_transpiler=1
    )


def test_pack(target):
    with pytest.warns(UserWarning, match="experiment x: The layers follow the order"):
        assert target(chain()).step.types[0] == (("cz", 0, 1),)
    assert target(chain(), pack=True).step.types[0] == (("cz", 0, 1), ("cz", 3, 4))


@pytest.mark.parametrize("source", [{"uniform": {"one_qubit": 0.1}}, {"file": "noise.csv"}])
def test_when(target, tmp_path, source):
    (tmp_path / "noise.csv").write_text("pauli,a,b\nX0,0.1,0.2")
    for simulated, after in [({"scale": 2}, True), ({"when": "before"}, False), (source, False)]:
        fitted = target(chain(), pack=True, noise=source | {"when": "after"}, simulated_noise=simulated)
        assert [c.after for c in (*fitted.channels, *fitted.errors)] == [True, True, after, after]


def test_boxes(target, tmp_path):
    step = QuantumCircuit(5)
    with step.box():
        step.cz(4, 2)
    (tmp_path / "maps.json").write_text(json.dumps([{"paulis": [["Y", [1], 0.1]], "num_qubits": 2}]))
    (channel,) = target(step, noise={"file": "maps.json", "boxes": "step.qpy"}).channels
    assert (channel.paulis, channel.after) == ((((4, "Y"),),), True)


def test_a_routed_step_is_not_repeated(target):
    with pytest.raises(ValueError, match=r"permuted: from \[0, 1, 2\].*Repeating"):
        target(routed())
    with pytest.warns(UserWarning, match="permuted"):
        target(routed(), n_trot=1)
    with pytest.raises(ValueError, match="the step's layout starts with them on"):
        target(routed(), routed(), n_trot=1)
    with pytest.warns(UserWarning, match="permuted"):
        target(routed(routed().layout.final_index_layout()), routed(), n_trot=1)


def test_resets_at_the_start_of_a_step(target):
    step, prepare = QuantumCircuit(2), QuantumCircuit(2)
    step.reset(1), step.cz(0, 1), prepare.h(1)
    assert target(step, n_trot=1).step.used == [0, 1]
    with pytest.raises(ValueError, match="reset of qubit 1, and cv4q cannot reset a qubit between steps"):
        target(step)
    with pytest.raises(ValueError, match="resets qubit 1, on which prepare has acted"):
        target(step, prepare)


@pytest.mark.parametrize("device", [False, True])
def test_an_observable_on_an_ancilla_is_refused(target, device):
    def study(observable):
        entry = {"name": "x", "step": "step.qpy", "n_trot": 1, "noise": {"uniform": {}}, "device": device}
        return Study(load_config({"experiments": [entry | {"observables": {"o": observable}}]}, local=False))

    step = QuantumCircuit(2)
    step.x(0), step.cx(0, 1)
    target(
        transpile(step, coupling_map=CouplingMap.from_line(4), initial_layout=[2, 3]), n_trot=1
    )  # saves it
    assert list(study("Z2").experiments) == ["x"]
    with pytest.raises(ValueError, match="qubit 0, which the layout left idle"):
        study("Z0")
