"""A study of an energy in two bases, with readout errors and partial cancellation."""

import numpy as np
import pytest
import xarray as xr
from qiskit.quantum_info import SparsePauliOp, Statevector

import cv4q
from cv4q.cli.closing import closing_text
from cv4q.study.setup.study import Study
from support.configs import load_config
from support.workflows import NUMBERS, jobs_due, snakemake_in_process, table, tiny, write_config

pytestmark = pytest.mark.xdist_group("sums")
ENERGY = {"I": 0.25, "Z0 Z1": -1, "Z1 Z2": -1, "X0": 0.5, "X1": 0.5, "X2": 0.5, "Y1": 2}
CIRCUIT, NOISE = cv4q.ising(3, 2, J=0.6), cv4q.Noise.uniform(0.01, 0.003)
METHODS = ["basic", "cv2", "lightcone", "surrogate"]


def experiment(name, **changes):
    chain = {"name": name, "ising": {"qubits": 3, "J": 0.6}, "n_trot": 2, "bases": None}
    return tiny()["experiments"][0] | chain | {"observables": {"energy": ENERGY}} | changes


def exact(terms=ENERGY):
    parts = [
        ("".join(f[0] for f in t.split()), [int(f[1]) for f in t.split()], c)
        for t, c in terms.items()
        if t != "I"
    ]
    return (
        terms.get("I", 0)
        + Statevector(CIRCUIT).expectation_value(SparsePauliOp.from_sparse_list(parts, 3)).real
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    config = tiny(instances=4000, shots=512, readout_calibration=2000, methods=METHODS)
    config["experiments"] = [experiment("a", readout=[0.02, 0.07])]
    folder = write_config(tmp_path_factory.mktemp("sums"), config)
    snakemake_in_process(folder, NUMBERS)
    return folder


def test_an_energy_is_one_task_and_right_despite_readout_errors(folder):
    estimates = table(folder)
    assert estimates.basis.tolist() == ["x+y+z"] * 4
    np.testing.assert_allclose(estimates.exact, exact())
    assert (estimates.bias.abs() < 4 * estimates.stderr).all()
    assert 0.09 * abs(exact() - 0.25) > 8 * estimates.stderr.min()  # so the correction shows
    assert abs(estimates.noiseless[0] - exact()) < 4 * estimates.noiseless_stderr[0] < 0.01


def test_the_terms_add_up(folder):
    terms = table(folder, "terms").query("method == 'surrogate'")
    assert dict(zip(terms.pauli, terms.coefficient, strict=True)) | {"I": 0.25} == ENERGY
    assert 0.25 + terms.coefficient @ terms.value == pytest.approx(table(folder).value.iloc[-1])
    assert terms.share.sum() == pytest.approx(1)
    assert all(abs(term.value - exact({term.pauli: 1})) < 4 * term.stderr for term in terms.itertuples())


@pytest.mark.slow
def test_the_library_gives_the_same_from_the_stored_shots(tmp_path):
    config = tiny(instances=200, methods=METHODS, experiments=[experiment("a", scales=0.5)])
    snakemake_in_process(write_config(tmp_path, config), NUMBERS)
    k = xr.load_dataset(tmp_path / "results/instances/a/n2.nc").k.values
    shots = {b: xr.load_dataset(tmp_path / f"results/shots/a/n2_{b}.nc").outcome.values for b in "xyz"}
    pec = cv4q.PEC(CIRCUIT, NOISE, scales=0.5)
    for row in table(tmp_path).itertuples():
        direct = pec.estimate(k, shots, ENERGY, row.method)
        assert (row.value, row.stderr, row.bias_bound) == pytest.approx(
            (direct.value, direct.stderr, direct.bias_bound)
        )
        assert row.gamma == pytest.approx(cv4q.PEC(CIRCUIT, NOISE).qpd.gamma ** 0.5)
        assert abs(row.bias) < row.bias_bound


@pytest.mark.slow
def test_coverage_and_the_shots_share_over_replicates(tmp_path):
    """With 300 replicates a coverage has an sd of 0.013, and a variance one of 8%."""
    config = tiny(instances=300, methods=METHODS, replicates=300, replicates_per_job=300)
    config["experiments"] = [experiment("a", readout=[0.02, 0.07])]
    snakemake_in_process(write_config(tmp_path, config), "results/calibration.csv", NUMBERS)
    many, once = table(tmp_path, "calibration"), table(tmp_path)
    assert many.coverage.between(0.91, 0.99).all()
    assert many.bias_z.abs().max() < 4

    snakemake_in_process(write_config(tmp_path, config | {"shots": 2}), NUMBERS)
    predicted = once.stderr**2 * (1 + once.shot_share * (32 / 2 - 1))
    np.testing.assert_allclose(table(tmp_path).stderr ** 2, predicted, rtol=0.35)


@pytest.mark.slow
def test_the_plan_target_needs_no_shots_and_can_be_followed(tmp_path):
    config = tiny(methods=["cv2", "surrogate"], precision=0.02, instance_cost=100, shot_seconds=0.001)
    config["experiments"] = [experiment("a", observables={"energy": ENERGY, "constant": {"I": 1}})]
    snakemake_in_process(write_config(tmp_path, config), "plan")
    assert not (tmp_path / "results/shots").exists()
    plans = table(tmp_path, "plan")
    assert plans.query("observable == 'constant'").note.str.contains("0 terms").all()
    plan = plans.query("observable == 'energy'").iloc[-1]
    assert plan.seconds == pytest.approx(3 * plan.instances * (plan.shots + 100) * 0.001)
    assert f"| surrogate | {plan.seconds:.3g} ± " in (tmp_path / "results/plan.md").read_text()
    assert f" surrogate  {plan.seconds:.3g} ± " in closing_text("plan", tmp_path / "results")

    snakemake_in_process(
        write_config(tmp_path, config | {"instances": int(plan.instances), "shots": int(plan.shots)}), NUMBERS
    )
    run = table(tmp_path).query("observable == 'energy'").iloc[-1]
    assert 0.7 < run.stderr / 0.02 < 1.25
    assert run.seconds == pytest.approx(plan.seconds, rel=0.4)


@pytest.mark.parametrize(
    ("bases", "expected"),
    [(None, {"x+z": ["x", "z"]}), (["z", "y", "xxz", "x"], {"x+xxz+z": ["x", "xxz", "z"]})],
)
def test_an_observable_takes_the_bases_that_help_it(bases, expected):
    with_bases = experiment("a", bases=bases, observables={"e": {"nearest_2 z": 2, "weight_1 X": 3, "X0": 1}})
    checked = Study(load_config(tiny(experiments=[with_bases]), local=False)).experiments["a"]
    assert checked.bases_by_label == expected
    (observables,) = checked.observables.values()
    assert observables["e"] == pytest.approx({"Z0 Z1": 1, "Z1 Z2": 1, "X0": 2, "X1": 1, "X2": 1})


def test_a_wide_sum_may_need_a_basis_that_is_named_by_a_digest_beside_another(tmp_path):
    wide = experiment("wide", ising={"qubits": 70}, n_trot=1, observables={"sum": {"weight_1 z": 1, "X5": 1}})
    jobs = jobs_due(write_config(tmp_path, tiny(methods=["lightcone"], experiments=[wide])), NUMBERS)
    assert any(job.startswith("estimate/wide/mixed-") and job.endswith("+z_sum") for job in jobs)
