"""Studies with sweeps and profiles, from the config to the tables and the report."""

import re
import shutil

import numpy as np
import pytest
import xarray as xr
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp, Statevector

import cv4q
from cv4q.cli.closing import closing_text
from cv4q.files.datasets import read_dataset
from cv4q.study.figures.profiles import some_profiles
from cv4q.study.setup.config_file import read_yaml
from cv4q.study.tables.estimates import gather_terms
from cv4q.study.tables.tasks import by_experiment
from support import ROOT
from support.configs import export_batches
from support.workflows import NUMBERS, jobs_due, snakemake_in_process, table, tiny, write_config

pytestmark = pytest.mark.xdist_group("sweeps")
MARKUP = "=<i>|"  # a parameter's name
TABLES = ("estimates.csv", "terms.csv", "departures.csv", "summary.csv")
SUMMARIES = {"plot_experiment/s", "summarize", "plot_summary", "report"}


def step(gamma, tilt=0.3):
    circuit = QuantumCircuit(3)
    circuit.ry(gamma, 0), circuit.ry(2 * gamma, 1), circuit.rx(tilt, 2)
    circuit.cx(0, 1), circuit.cx(1, 2)
    return circuit


def exact(circuit, label):
    letters, qubits = re.sub(r"[\d ]", "", label), list(map(int, re.findall(r"\d+", label)))
    pauli = SparsePauliOp.from_sparse_list([(letters, qubits, 1)], circuit.num_qubits)
    return Statevector(circuit).expectation_value(pauli).real


def config(gammas, **changes):
    """Return a swept and a plain experiment. `gamma` is a column's name too, and no method gives terms."""
    (plain,) = tiny()["experiments"]
    swept = plain | {"name": "s", "ising": None, "step": "step.qpy", "n_trot": 2}
    return tiny(experiments=[swept | {"sweep": {"gamma": gammas, MARKUP: 0.3}} | changes, plain])


def write_study(folder, settings):
    with (write_config(folder, settings) / "step.qpy").open("wb") as file:
        qpy.dump(step(Parameter("gamma"), Parameter(MARKUP)), file)
    return folder


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = write_study(tmp_path_factory.mktemp("sweep"), config([0.8, 0.2]))
    snakemake_in_process(folder)
    return folder


def test_the_tables_have_the_coordinate(finished):
    estimates = table(finished)
    assert list(estimates)[-3:] == ["point", "sweep___i__", "sweep_gamma"]
    assert estimates.experiment.tolist() == ["s"] * 4 + ["a"] * 4
    np.testing.assert_array_equal(estimates.sweep_gamma, [0.2, 0.2, 0.8, 0.8, *[np.nan] * 4])
    for row in estimates.query("experiment == 's'").itertuples():
        circuit = step(row.sweep_gamma).repeat(2)
        assert row.exact == pytest.approx(np.mean([exact(circuit, f"Z{q}") for q in range(3)]), abs=1e-12)
        assert abs(row.bias) < 4 * row.stderr
        assert (finished / "results/shots" / row.point / "n2_z.nc").exists()
    dataset = xr.load_dataset(finished / "results/estimates.nc")
    at_point = dataset.swap_dims(task="sweep_gamma").sel(sweep_gamma=0.8)
    assert at_point.value.values == pytest.approx(estimates.value[2:4].values)


def test_a_profile_has_its_terms_without_a_cone_method(finished):
    terms, estimates = table(finished, "terms"), table(finished)
    assert set(terms.method) == {"lightcone"} and set(estimates.method) == {"basic", "cv2"}
    assert terms.pauli.tolist() == ["Z0", "Z1", "Z2"] * 4
    for row in terms.itertuples():
        circuit = step(row.sweep_gamma).repeat(2) if row.experiment == "s" else cv4q.ising(3, row.n_trot)
        assert row.exact == pytest.approx(exact(circuit, row.pauli), abs=1e-12)
        assert abs(row.value - row.exact) < 4 * row.stderr
    assert terms.noisy.values.reshape(4, 3).mean(axis=1) == pytest.approx(estimates.noisy[::2].values)


def test_the_heat_maps_run_along_the_sweep_or_the_depth(finished):
    terms, (estimates, _) = (
        table(finished, "terms"),
        read_dataset(finished / "results/estimates.nc", "estimates"),
    )
    for name, x in (("s", [0.2, 0.8]), ("a", [1, 2])):
        stored = (read_dataset(p, "series") for p in finished.glob(f"results/estimates/{name}*/*.nc"))
        files = [series.assign_attrs(settings) for series, settings in stored]
        (profile,), _ = some_profiles(by_experiment(estimates)[name], gather_terms(files), 4)
        assert (profile.tasks.x.values.tolist(), profile.paulis) == (x, ["Z0", "Z1", "Z2"])
        for column in ("noisy", "value", "exact"):
            expected = terms[terms.experiment == name][column].values.reshape(2, 3).T
            np.testing.assert_allclose(getattr(profile, column), expected, atol=1e-12)


def test_the_report_and_the_terminal_show_one_curve(finished):
    page = (finished / "results/report.html").read_text()
    assert re.findall(r'<h2 id="experiment-\d+">(.*?)</h2>', page) == ["s", "a"]
    assert page.count('aria-label="s/values"') == page.count('aria-label="s/profile"') == 1
    assert "<b>gamma</b> = 0.2, 0.8" in page and "<th>gamma</th>" in page
    assert "weight_1, z, after 2 steps" in page and MARKUP not in page
    header, _, *rows = closing_text("all", finished / "results").splitlines()[1:5]
    assert [line.split()[:2] for line in (header, *rows)] == [["gamma", "n_trot"], ["0.2", "2"], ["0.8", "2"]]


@pytest.mark.slow
def test_one_more_point_runs_no_other_and_equals_a_run_from_scratch(finished, tmp_path):
    folder = write_config(shutil.copytree(finished, tmp_path / "edited"), config([0.8, 0.5, 0.2]))
    due = jobs_due(folder)
    snakemake_in_process(folder, NUMBERS)
    (point,) = set(table(folder).query("sweep_gamma == 0.5").point)
    jobs = ("sample/{}/n2", "simulate/{}/n2_z", "controls/{}/cv2", "estimate/{}/z_weight_1")
    assert due == {job.format(point) for job in jobs} | SUMMARIES

    fresh = write_study(tmp_path / "fresh", config([0.2, 0.5, 0.8]))
    snakemake_in_process(fresh, NUMBERS)
    for name in TABLES:
        assert (folder / "results" / name).read_bytes() == (fresh / "results" / name).read_bytes()


def test_one_point_fewer_runs_only_the_summaries(finished, tmp_path):
    folder = write_config(shutil.copytree(finished, tmp_path / "edited"), config([0.8]))
    assert jobs_due(folder) == SUMMARIES


def test_another_order_or_spelling_runs_nothing(finished, tmp_path):
    folder = write_config(shutil.copytree(finished, tmp_path / "edited"), config(["2e-1", "0.80"]))
    assert jobs_due(folder) == set()


@pytest.mark.slow
def test_plans_and_calibration_have_the_coordinate(tmp_path):
    (experiment,) = tiny()["experiments"]
    experiment |= {"ising": {}, "sweep": {"qubits": [3, 2]}, "n_trot": 1}
    settings = tiny(experiments=[experiment], replicates=4, replicates_per_job=2)
    snakemake_in_process(write_config(tmp_path, settings), "plan", "calibrate")
    for name in ("plan", "calibration"):
        assert table(tmp_path, name)[["experiment", "sweep_qubits"]].values.tolist() == [
            ["a", qubits] for qubits in (2, 2, 3, 3)
        ]
    assert "| qubits = 3 |" in (tmp_path / "results/plan.md").read_text()
    assert xr.load_dataset(tmp_path / "results/calibration.nc").coords["sweep_qubits"].values.tolist() == [
        2,
        3,
    ]


@pytest.mark.slow
def test_terms_over_several_bases_and_of_a_wide_circuit(tmp_path):
    """Without noise, the raw values are the exact ones but for their shots."""
    (plain,) = tiny()["experiments"]
    plain |= {"noise": {"uniform": {}}, "bases": None, "n_trot": 2}
    mixed = plain | {"observables": {"e": {"Z0 Z1": -2, "Y1": 0.5, "Z2": 3, "I": 1}}, "bases": ["z", "zyz"]}
    wide = plain | {"name": "w", "ising": {"qubits": 70}, "observables": {"e": {"Z0": 2, "Y1": -1}}}
    settings = tiny(experiments=[mixed, wide], methods=["lightcone"], shots=2000, instances=8)
    snakemake_in_process(write_config(tmp_path, settings), NUMBERS)
    terms = table(tmp_path, "terms")
    assert len(terms) == 5
    for row in terms.itertuples():
        # In two steps, no qubit beyond the eighth can reach the first two.
        value = exact(cv4q.ising(3 if row.experiment == "a" else 8, 2), row.pauli)
        shots = settings["instances"] * (4000 if row.pauli == "Z2" else 2000)  # both bases measure it
        assert row.exact == pytest.approx(value, abs=1e-12)
        assert row.noisy_stderr == pytest.approx(np.sqrt((1 - value**2) / shots), rel=0.15)
        assert abs(row.noisy - value) < 4 * row.noisy_stderr
    sums = (terms.coefficient * terms.noisy).groupby(terms.experiment).sum() + np.array([1, 0])
    assert sums.values == pytest.approx(table(tmp_path).noisy.values)


@pytest.mark.slow
def test_on_a_device_no_point_is_paid_for_twice(tmp_path):
    (experiment,) = tiny()["experiments"]
    experiment |= {"device": True, "n_trot": 1, "noise": {"uniform": {}}}

    def paid_for(**sweep):
        export_batches(write_config(tmp_path, tiny(experiments=[experiment | {"sweep": sweep}])))
        paths = cv4q.missing_batches(tmp_path)
        for path in paths:
            batch = cv4q.Batch.load(path)
            batch.add(StatevectorSampler(seed=np.random.default_rng(1)).run(batch.sampler_pubs()).result())
            batch.save(path)
        return [path.parent.name for path in paths]

    assert paid_for() == ["a"]
    assert paid_for(h=[1, 0.5]) == ["a@J_0.15@dt_0.5@h_0.5@qubits_3"]
    assert paid_for(h=[2, "5e-1", 1], J=0.15) == ["a@J_0.15@dt_0.5@h_2@qubits_3"]
    assert paid_for(h=[0.5, 1, 2]) == []
    snakemake_in_process(tmp_path)
    estimates, terms = table(tmp_path), table(tmp_path, "terms")
    assert estimates.exact.values == pytest.approx(np.cos(estimates.sweep_h.values), abs=1e-12)
    assert (estimates.bias.abs() < 4 * estimates.stderr).all()
    assert ((terms.noisy - terms.exact).abs() < 4 * terms.noisy_stderr).all()  # this device has no noise
    assert "The shots come from the batches that you ran." in (tmp_path / "results/report.html").read_text()


@pytest.mark.slow
def test_the_shipped_example(tmp_path):
    """Three of its 13 points are run. A point's numbers do not depend on the others."""
    shipped = read_yaml(ROOT / "config/kick.yaml")
    shipped["experiments"][0]["sweep"]["theta"]["points"] = 3
    snakemake_in_process(write_config(tmp_path, shipped), NUMBERS)
    curve = table(tmp_path).query("method == 'surrogate'")
    assert curve.sweep_theta.values == pytest.approx(np.linspace(0, np.pi / 2, 3))
    assert curve.exact.values[[0, -1]] == pytest.approx([1, 0], abs=1e-12)
    assert (curve.bias.abs() < 4 * curve.stderr).all()
    assert ((curve.uncorrected - curve.exact).abs() > 4 * curve.uncorrected_stderr).any()
