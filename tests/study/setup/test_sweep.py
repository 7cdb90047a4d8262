"""A config's sweep: its values, its points' names and circuits, and its mistakes."""

import math

import numpy as np
import pytest
import yaml
from qiskit import QuantumCircuit, qasm3, qpy
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparsePauliOp, Statevector

import cv4q
from cv4q.quantum.engines.native.exact import exact_values
from cv4q.quantum.paulis.labels import parse_pauli
from cv4q.study.settings import digest
from cv4q.study.setup import circuit_and_noise
from cv4q.study.setup.config_file import read_yaml
from cv4q.study.setup.study import checked_study
from cv4q.study.setup.sweep_values import swept_values
from cv4q.study.simulation import StudyDevice
from support import ROOT
from support.workflows import tiny

THETA, PHI, VECTOR = Parameter("theta"), Parameter("phi"), ParameterVector("θ", 2)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def study(sweep, **keys):
    config = tiny()
    (experiment,) = config["experiments"]
    for key in ("step", "prepare"):
        if isinstance(keys.get(key), QuantumCircuit):
            with open(f"{key}.qpy", "wb") as file:  # noqa: PTH123
                qpy.dump(keys[key], file)
            keys[key] = f"{key}.qpy"
    experiment |= {"sweep": sweep} | ({"ising": None} if "step" in keys else {}) | keys
    return checked_study([config])


def tilted(first, second=0.3):
    circuit = QuantumCircuit(2)
    circuit.ry(first, 0), circuit.rx(second, 1), circuit.cx(0, 1)
    return circuit


def assert_is(experiment, circuit):
    """Assert that the experiment's circuit at one step prepares the same state as `circuit`."""
    labels, state = ["ZI", "IZ", "XX", "YZ", "IY"], Statevector(circuit)
    values = exact_values(experiment.noisy_circuit(1).program, [parse_pauli(label)[0] for label in labels])
    expected = [state.expectation_value(SparsePauliOp(label[::-1])).real for label in labels]
    assert values == pytest.approx(expected, abs=1e-12)


def job_digests(checked, point):
    jobs = checked.sample(point, "1"), checked.simulate(point, "1", "z"), checked.controls(point, "cv2")
    return [digest(vars(job.settings)) for job in jobs]


@pytest.mark.parametrize(
    ("typed", "values"),
    [
        ("0.5", [0.5]),
        ("['0,5', 2e-1, -0.0, −1]", [-1, 0, 0.2, 0.5]),
        ("[pi/4, -π, 3*PI / 2, 2pi, pi*0.125]", np.array([-1, 1 / 8, 1 / 4, 3 / 2, 2]) * math.pi),
        ("[1/4, 0.30000000000000004, 0.785398163397]", [0.25, 0.3, math.pi / 4]),
        ("{from: -0.3, to: 0.6, points: 4}", [-0.3, 0, 0.3, 0.6]),
        ("{From: pi/2, To: 0, Points: 3}", [0, math.pi / 4, math.pi / 2]),
        ("{from: 0, to: 0.35, step: 0.1}", [0, 0.1, 0.2, 0.3]),
        ("{from: 0, to: 3.14159265358, step: pi/2}", [0, math.pi / 2, math.pi]),
        ("[7, {from: 2, to: 4}]", [2, 3, 4, 7]),
    ],
)
def test_values_as_they_are_typed(typed, values):
    assert swept_values(yaml.load(typed, yaml.BaseLoader)) == list(values)


def test_a_point_depends_on_its_values_alone():
    alone, among = study({"h": "0.50"}), study({"H": [2, {"from": 0.1, "to": 0.9, "points": 3}]})
    in_a_grid = study({"j": [0.15, 1], "h": ["5e-1"], "qubits": 3}, ising={})
    name = "a@J_0.15@dt_0.5@h_0.5@qubits_3"
    assert list(alone.experiments) == [name]
    assert job_digests(alone, name) == job_digests(among, name) == job_digests(in_a_grid, name)
    assert [point.swept["h"] for point in among.experiments.values()] == [0.1, 0.5, 0.9, 2]


def test_points_have_their_own_instances_and_meet_one_device():
    checked = study({"h": [0.5, 1]}, rate_spread=0.5)
    unswept = study(None, rate_spread=0.5).simulate("a", "2", "z").settings
    everything = [unswept, *(checked.simulate(point, "2", "z").settings for point in checked.points["a"])]
    assert len({s.instances_of(s.noisy_circuit(2), 2).tobytes() for s in everything}) == 3
    rates = {StudyDevice(s, s.noisy_circuit(2), 2, "z", "ZZZ", []).errors()[0].rates for s in everything}
    assert len(rates) == 1 and rates != {unswept.noisy_circuit(2).channels[0].rates}


def test_a_grid_over_the_parameters_of_both_files(folder):
    (folder / "step.qasm").write_text(qasm3.dumps(tilted(2 * THETA, PHI)))
    checked = study({"THETA": [0.2, 0.1], "phi": [1, "pi/2"]}, step="step.qasm", prepare=tilted(THETA))
    assert list(checked.experiments)[1:3] == ["a@phi_1@theta_0.2", "a@phi_1.57079632679@theta_0.1"]
    grid = [(phi, theta) for phi in (1, math.pi / 2) for theta in (0.1, 0.2)]
    for point, (phi, theta) in zip(checked.experiments.values(), grid, strict=True):
        assert_is(point, tilted(theta).compose(tilted(2 * theta, phi)))


def test_a_vector_whole_or_by_its_elements():
    whole = study({"θ": [[0.3, 0.4], [0.1, 0.2]]}, step=tilted(*VECTOR))
    assert_is(whole.experiments[whole.points["a"][0]], tilted(0.1, 0.2))
    by_element = study({"θ[0]": [0.1, 0.3], "θ[1]": 0.4}, step=tilted(*VECTOR))
    assert set(whole.experiments) & set(by_element.experiments) == {whole.points["a"][1]}


def test_letter_case_tells_two_parameters_apart():
    step = tilted(Parameter("ab"), Parameter("AB"))
    (point,) = study({"ab": 0.1, "AB": 0.2}, step=step).experiments.values()
    assert_is(point, tilted(0.1, 0.2))
    with pytest.raises(ValueError, match="no parameter 'Ab'; it has AB, ab"):
        study({"Ab": 0.1, "AB": 0.2}, step=step)


@pytest.mark.parametrize("name", ["../up", "a b;$(c)", "=1+1", "x" * 300])
def test_no_name_of_a_parameter_reaches_a_path_unless_it_is_plain(name):
    first, second = study({name: [1, 2]}, step=tilted(Parameter(name))).experiments
    assert first != second
    assert len(first) == 18 and first.removeprefix("a@").isalnum()


def coupled(form, angle):
    circuit, pair = QuantumCircuit(2), QuantumCircuit(2, name="pair")
    circuit.ry(0.7, [0, 1])
    pair.rx(0.2, 0), pair.rzz(angle, 1, 0)
    if form == "rzz":
        circuit.rzz(angle, 0, 1)
    elif form == "crx":
        circuit.crx(2 * angle, 1, 0)
    else:
        gate = pair.to_gate() if form == "defined" else PauliEvolutionGate(SparsePauliOp("XZ"), angle)
        circuit.append(gate, [0, 1])
    return circuit


@pytest.mark.filterwarnings("error:.*noisy layers")
@pytest.mark.parametrize("form", ["rzz", "crx", "defined", "evolution"])
def test_a_rotation_keeps_its_layers_where_it_is_a_clifford(form):
    checked = study({"theta": [0, 0.4, "pi/2", "pi"]}, step=coupled(form, THETA))
    (plain,) = study(None, step=coupled(form, 0.4)).experiments.values()
    for point in checked.experiments.values():
        assert (point.step.types, point.step.layer_types) == (plain.step.types, [0, 0])
        assert_is(point, coupled(form, point.swept["theta"]))


def test_each_point_may_have_its_own_noise_and_scales():
    for qubits, scale in ((4, 0.5), (10, 0.25)):
        cv4q.write_scales(scale, f"{qubits}_1.json")
    noise, scales = "resources/noise/ibm_hanoi_{qubits}q.csv", "{qubits}_{n_trot}.json"
    points = study({"qubits": [10, 4]}, noise=noise, scales=scales, n_trot=1).experiments.values()
    assert [(point.qubits, point.scales["1"]["values"]) for point in points] == [(4, 0.5), (10, 0.25)]


def test_the_shipped_sweep_has_the_shipped_step_at_a_quarter_turn_and_reads_each_file_once(monkeypatch):
    reads = []
    for name in ("read_circuit", "read_noise"):
        read = getattr(circuit_and_noise, name)
        monkeypatch.setattr(circuit_and_noise, name, lambda p, r=read, **k: reads.append(p) or r(p, **k))
    config = read_yaml(ROOT / "config/kick.yaml")
    (experiment,) = config["experiments"]
    assert len(swept_values(experiment["sweep"]["theta"])) == 13
    experiment["sweep"]["theta"]["points"] = 3
    point = checked_study([config]).experiments["kick@theta_0.785398163397"]
    assert len(reads) == 2
    experiment |= {"sweep": None, "step": "resources/circuits/kicked_ising_step.qasm"}
    assert point.deepest.fingerprint == checked_study([config]).experiments["kick"].deepest.fingerprint


@pytest.mark.parametrize(
    ("sweep", "keys", "message"),
    [
        ([1, 2], {}, r"sweep: should give parameters their values"),
        ({"h": []}, {}, r"sweep\.h: has no values"),
        ({"h": [0.5, "5e-1"]}, {}, r"sweep\.h: 0\.5 appears twice$"),
        ({"h": [0, 2, 0, 4]}, {}, "0 appears twice; .* write a decimal point"),
        ({"h": 1, "H": 2}, {}, "h is given twice"),
        ({"h": "pi/0"}, {}, "or an angle such as 3.pi/4, not 'pi/0'"),
        ({"h": "45°"}, {}, r"sweep\.h: should be a number"),
        ({"h": "nan"}, {}, r"sweep\.h: should be a finite number"),
        ({"h": {"from": 0, "to": 1.5}}, {}, "its number of points, or its step"),
        ({"h": {"from": 0, "to": 1, "num": 3}}, {}, r"sweep\.h: unknown key 'num'"),
        ({"h": {"from": 0, "to": 1, "points": 3, "step": 1}}, {}, "either points or step"),
        ({"h": {"from": 0, "to": 1, "step": 0}}, {}, "step cannot be 0"),
        ({"h": {"from": 0, "to": 1e99, "step": 1e-99}}, {}, "over 1,000 values"),
        ({"h": list(range(40)), "J": list(range(30))}, {}, "grid of 30 × 40 points; the limit is 1,000"),
        ({"h": [[1, 2]]}, {}, "h is one parameter"),
        ({"g": 1}, {}, "experiment a: sweep: The circuit has no parameter 'g'; it has qubits, h, J, dt"),
        ({"qubits": [2, 2.5]}, {}, "qubits should be a whole number"),
        ({"h": 1}, {"ising": {}}, r"ising\.qubits is missing"),
        ({"qubits": [2, 4]}, {"observables": {"o": "Z3"}}, "experiment a, at qubits = 2: observable o: "),
        ({"theta": 1}, {"step": tilted(0.1)}, "no parameter 'theta'; it has none"),
        (None, {"step": tilted(THETA)}, r"step: Unbound parameter theta in step\.qpy\. Give .* sweep"),
        ({"theta": 1}, {"step": tilted(THETA), "prepare": tilted(PHI)}, "prepare: Unbound parameter phi"),
        ({"theta": [0, 1]}, {"step": tilted(1 / THETA)}, r"at theta = 0: step: step\.qpy: "),
        ({"θ": [0.1, 0.2]}, {"step": tilted(*VECTOR)}, "θ is a vector.* each a list of 2"),
        ({"θ": [[1, 2], 3]}, {"step": tilted(*VECTOR)}, "mixes numbers with lists"),
        ({"a b": 1, "a_b": 1}, {"step": tilted(Parameter("a b"), Parameter("a_b"))}, "share the column"),
    ],
)
def test_a_mistake_is_named_once(sweep, keys, message):
    with pytest.raises(ValueError, match=message) as caught:
        study(sweep, **keys)
    assert len(str(caught.value).splitlines()) == 1


def test_the_limit_holds_for_all_experiments_together():
    (experiment,) = tiny()["experiments"]
    swept = experiment | {"sweep": {"h": {"from": 0, "to": 1, "points": 1000}}}
    with pytest.raises(ValueError, match="1,001 points in all; the limit is 1,000"):
        checked_study([tiny(experiments=[swept, experiment | {"name": "b"}])])


def test_a_cluster_job_asks_for_more_where_its_launch_reads_more_points():
    plain, swept = study(None), study({"h": {"from": 0, "to": 1, "points": 30}})
    demand = plain.sample("a", "1").demand
    assert demand + plain.sweep_reading == demand
    assert (demand + swept.sweep_reading).mem_mb(1) > demand.mem_mb(1)
    assert (demand + swept.sweep_reading).seconds > demand.seconds
