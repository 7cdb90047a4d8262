"""Studies other than the paper's, through the real workflow."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit.quantum_info import SparsePauliOp, Statevector

import cv4q
from cv4q.files.circuits import read_circuit
from cv4q.study.setup.config_file import read_yaml
from cv4q.study.setup.study import Study
from support import ROOT
from support.configs import load_config
from support.workflows import NUMBERS, UNIFORM, snakemake_in_process, table, tiny, write_config

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("own circuits")]


def experiment(name, **changes):
    return tiny()["experiments"][0] | {"name": name, "n_trot": 2} | changes


def test_ising_as_qasm_equals_the_built_in(tmp_path):
    """A job's result depends on its settings alone, so equal settings give equal numbers."""
    qasm2.dump(cv4q.ising(4, 1), tmp_path / "step.qasm")
    chain = experiment("chain", noise="resources/noise/ibm_hanoi_4q.csv", observables=["nearest_2"])
    built_in, from_file = (
        Study(load_config(tiny(experiments=[chain | circuit]), local=False))
        for circuit in ({"ising": {"qubits": 4}}, {"ising": None, "step": str(tmp_path / "step.qasm")})
    )
    assert vars(built_in.summarize().settings) == vars(from_file.summarize().settings)


@pytest.fixture(scope="module")
def shipped_estimates(tmp_path_factory):
    """The estimates of both examples, from one run, at each one's second and last depth."""
    experiments = []
    for name, depths in (("qaoa", [2, 5]), ("ansatz", [2, 6])):
        config = read_yaml(ROOT / f"config/{name}.yaml")
        assert list(config) == ["experiments"]
        assert Study(load_config(config, local=False)).summarize().settings.published == {}
        experiments += [entry | {"n_trot": depths} for entry in config["experiments"]]
    folder = write_config(tmp_path_factory.mktemp("shipped"), {"experiments": experiments})
    snakemake_in_process(folder, NUMBERS)
    return table(folder)


@pytest.mark.parametrize(
    ("name", "parts", "observable", "terms"),
    [
        ("qaoa", ["prepare", "step", "step"], "mixer", [("X", [q], 1) for q in range(8)]),
        ("ansatz", ["step", "step"], "mixed", [("XX", [0, 1], 1), ("Z", [4], 1)]),
    ],
)
def test_shipped_examples(shipped_estimates, name, parts, observable, terms):
    first, *rest = (read_circuit(ROOT / f"resources/circuits/{name}_{part}.qasm") for part in parts)
    for circuit in rest:
        first.compose(circuit, inplace=True)
    exact = Statevector(first).expectation_value(SparsePauliOp.from_sparse_list(terms, first.num_qubits)).real
    estimates = shipped_estimates[shipped_estimates.experiment == name]
    np.testing.assert_allclose(
        estimates[(estimates.n_trot == 2) & (estimates.observable == observable)].exact, exact
    )
    assert estimates.residual.abs().max() < 4.5
    scaled = np.ceil(np.round(200 * (estimates.stderr / 0.01) ** 2, 9))
    assert (estimates.instances_needed >= np.maximum(scaled, 30)).all()
    np.testing.assert_array_equal(estimates.instances_needed[scaled > 1000], scaled[scaled > 1000])


def test_degenerate_cases_with_one_shot(tmp_path):
    rotation = QuantumCircuit(1)
    rotation.ry(0.7, 0)
    qasm2.dump(rotation, tmp_path / "<b>&'.qasm")
    no_layer = {
        "name": "no-layer",
        "step": "<b>&'.qasm",
        "n_trot": 2,
        "noise": UNIFORM,
        "observables": {"z": "Z"},
    }
    experiments = [
        no_layer,
        experiment("zero", noise={"uniform": {}}),
        experiment("constant", observables={"c": {"I": 2.5}}),
        experiment("hopeless", noise={"uniform": {"one_qubit": 0.3}}),
    ]
    config = tiny(shots=1, experiments=experiments, methods=["basic", "centered", "cv2", "auto", "surrogate"])
    assert "Warning" not in snakemake_in_process(write_config(tmp_path, config))
    estimates = table(tmp_path).set_index(["experiment", "method"]).sort_index()
    assert np.isfinite(estimates[["value", "stderr"]]).all(axis=None)
    assert estimates.loc["no-layer"].exact.tolist() == pytest.approx([np.cos(1.4)] * 5)
    for name in ("no-layer", "zero"):
        assert estimates.loc[name].daf.tolist() == pytest.approx([1] * 5)
    assert estimates.loc["constant", "cv2"][["value", "daf"]].tolist() == pytest.approx([2.5, np.inf])
    assert estimates.loc["hopeless"].warning.notna().all()

    summary, page = table(tmp_path, "summary"), (tmp_path / "results/report.html").read_text()
    assert summary.daf.notna().all()
    assert "ceiling" not in set(summary.method)
    assert "paper 50th" not in page
    assert "<li>hopeless: " in page
    assert page.count("docs/warnings.md#useless-weights") == 1
    assert "&lt;b&gt;&amp;" in page
    assert "<b>&'" not in page


@pytest.mark.parametrize(("engine", "target"), [("native", "results/report.html"), ("aer", NUMBERS)])
def test_a_wrong_noise_model_leaves_the_bias_that_it_should(tmp_path, engine, target):
    """The excess rate of 0.15 on X0 damps Z1 by exp(-2·0.15)."""
    (tmp_path / "step.qasm").write_text(
        'OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; ry(0.5) q[0]; cx q[0],q[1];'
    )
    (tmp_path / "noise.csv").write_text("pauli,layer_1\nX0,0.1\n")
    wrong = {
        "name": "a",
        "step": "step.qasm",
        "n_trot": 1,
        "noise": "noise.csv",
        "simulated_noise": {"scale": 2.5},
    }
    experiments = [wrong | {"observables": {"z": "Z1"}}]
    config = tiny(engine=engine, instances=400, shots=256, experiments=experiments)
    snakemake_in_process(write_config(tmp_path, config), target)
    row = table(tmp_path).iloc[-1]
    assert row.bias == pytest.approx(np.cos(0.5) * (np.exp(-2 * 0.15) - 1), abs=4 * row.stderr)
    assert row.bias < -10 * row.stderr
    if target != NUMBERS:
        assert "1 of its 1 tasks are more than 3 standard errors" in (tmp_path / target).read_text()
