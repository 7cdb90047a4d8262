"""Studies with checks, on simulated devices that are not their noise models."""

import re

import numpy as np
import pytest
import xarray as xr

from support.workflows import NUMBERS, jobs_run, snakemake_in_process, table, tiny, write_config

CHAIN = {
    "ising": {"qubits": 4, "J": 0.4},
    "n_trot": 2,
    "noise": {"uniform": {"one_qubit": 0.002, "two_qubit": 0.001}},
    "observables": {"energy": {"nearest_2 z": 1, "weight_1 y": -1}},
    "surrogate_terms": 64,
}
OTHER = {"simulated_noise": {"scale": 2}, "rate_spread": 0.3, "preparation": 0.02, "readout": [0.01, 0.03]}
METHODS = ["basic", "cv2", "lightcone", "surrogate"]


def config(*experiments, **keys):
    return tiny(instances=400, shots=64, checks=100, methods=METHODS, experiments=list(experiments)) | keys


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """In `dead` and `trusting`, the device erases the last qubit, which has no gate with another."""
    folder = tmp_path_factory.mktemp("checks")
    (folder / "step.qasm").write_text(
        'OPENQASM 2.0; include "qelib1.inc"; qreg q[3]; ry(0.4) q; cz q[0],q[1];'
    )
    for name, rate in (("model", 0.01), ("device", 3)):
        (folder / f"{name}.csv").write_text(f"pauli,cz 0 1\nX0,0.01\nX2,{rate}\n")
    dead = {"step": "step.qasm", "n_trot": 1, "noise": "model.csv", "simulated_noise": "device.csv"}
    dead["observables"] = {"mean": "weight_1 z"}
    experiments = (
        CHAIN | OTHER | {"name": "checked"},
        dead | {"name": "dead"},
        dead | {"name": "trusting", "checks": 0},
    )
    snakemake_in_process(write_config(folder, config(*experiments)))
    return folder


def rows(folder, experiment, name="estimates"):
    return table(folder, name).query(f"experiment == '{experiment}'")


def section(folder, name):
    page = (folder / "results/report.html").read_text()
    return page.partition(f'">{name}</h2>')[2].partition("<h2")[0]


@pytest.mark.xdist_group("checks")
class TestOneStudy:
    def test_every_figure_is_drawn_and_the_report_shows_those_that_have_a_subject(self, study):
        assert len(list(study.glob("results/figures/**/*.p*"))) == 2 * (3 + 3 * 10)
        shown = re.findall(r'role="img" aria-label="trusting/(\w+)"', section(study, "trusting"))
        assert shown == ["values", "profile", "seconds", "map", "daf", "instances", "circuit"]

    def test_the_corrected_value_is_right_where_the_uncorrected_is_not(self, study):
        estimates = rows(study, "checked")
        assert (estimates.bias.abs() < 3 * estimates.stderr).all() and estimates.warning.isna().all()
        best = estimates.iloc[-1]
        assert abs(best.uncorrected - best.exact) > 8 * best.uncorrected_stderr
        np.testing.assert_allclose(estimates.value - estimates.correction, estimates.uncorrected)
        assert (estimates.correction_stderr.between(1e-4, estimates.stderr)).all()
        stored = xr.load_dataset(study / "results/estimates.nc").isel(task=0)
        np.testing.assert_allclose(stored.uncorrected_stderr, estimates.uncorrected_stderr)

    def test_the_terms_add_up_before_and_after(self, study):
        terms = rows(study, "checked", "terms").query("method == 'surrogate'")
        total = rows(study, "checked").iloc[-1]
        for name in ("value", "correction", "uncorrected"):
            assert terms.coefficient @ terms[name] == pytest.approx(total[name])
        assert terms.signal.between(0.5, 1).all()
        assert rows(study, "trusting", "terms").signal.isna().all()

    def test_gains_and_costs_count_the_checks(self, study):
        estimates = rows(study, "checked")
        np.testing.assert_allclose(estimates.daf, (estimates.basic_stderr / estimates.stderr) ** 2)
        assert (
            estimates.ceiling_daf < (estimates.basic_stderr / estimates.correction_stderr.iloc[0]) ** 2
        ).all()
        assert (
            estimates.shot_share < 1.2 * (1 - (estimates.correction_stderr / estimates.stderr) ** 2)
        ).all()
        np.testing.assert_allclose(estimates.runs, (2 * (400 + 100) + 64) / 400)
        np.testing.assert_allclose(
            estimates.seconds, estimates.instances_needed * estimates.runs * (64 + 14) * 350e-6, rtol=0.01
        )

    def test_without_checks_the_report_says_what_it_trusts_and_the_simulation_objects(self, study):
        estimates = rows(study, "trusting")
        assert not estimates.correction.any() and estimates.uncorrected.equals(estimates.value)
        assert (estimates.warning.str.count("contradict the surrogate") == 1).all()
        assert "trust the noise model" in section(study, "trusting")
        assert section(study, "Warnings").count("contradict the surrogate") == 1
        assert "<li>trusting: " in section(study, "Warnings")
        assert "departures" not in section(study, "trusting")
        assert "trust the noise model" not in section(study, "checked")
        assert "figures/checked/departures.pdf" in section(study, "checked")

    def test_a_lost_term_is_named_once_and_mapped(self, study):
        estimates = rows(study, "dead")
        assert (estimates.warning.str.count("lost the term Z2") == 1).all()
        assert section(study, "Warnings").count("lost the term Z2") == 1
        assert 'href="#warnings"' in section(study, "dead")
        assert (estimates.stderr > 0.5 / 3).all() and estimates[["seconds", "instances_needed"]].isna().all(
            axis=None
        )
        terms = rows(study, "dead", "terms")
        assert set(terms.pauli[terms.signal < 0.25]) == {"Z2"}
        departures = rows(study, "dead", "departures")
        assert departures.qubit[departures.change.abs() > 3 * departures.stderr].tolist() == [2]
        assert departures.modelled.tolist() == pytest.approx([0.01, 0, 0.01])


@pytest.mark.slow
def test_each_replicate_meets_a_new_device_and_its_checks_keep_the_coverage(tmp_path):
    experiments = CHAIN | OTHER | {"name": "checked"}, CHAIN | OTHER | {"name": "trusting", "checks": 0}
    keys = {"methods": ["surrogate"], "replicates": 60, "replicates_per_job": 60}
    snakemake_in_process(write_config(tmp_path, config(*experiments, **keys)), "results/calibration.csv")
    checked, trusting = table(tmp_path, "calibration").itertuples()
    # With 60 replicates a coverage has an sd of 0.03, and a true error one of 9%.
    assert checked.coverage > 0.85 and trusting.coverage < 0.1
    assert 0.6 < checked.true_stderr / checked.claimed_stderr < 1.3
    assert trusting.true_stderr > 1.5 * trusting.claimed_stderr


@pytest.mark.slow
def test_the_correction_has_the_experiments_budget_without_the_surrogate_among_the_methods(tmp_path):
    corrections = []
    for terms, targets in ((1, [NUMBERS]), (64, ["all", "results/calibration.csv"])):
        experiment = CHAIN | OTHER | {"name": "a", "surrogate_terms": terms}
        write_config(tmp_path, config(experiment, methods=["cv2"], replicates=2, replicates_per_job=2))
        jobs = jobs_run(snakemake_in_process(tmp_path, *targets))
        corrections.append(table(tmp_path).correction.item())
    assert corrections[0] != corrections[1]
    assert not any(job.startswith("simulate") for job in jobs)
    assert "figures/a/departures.pdf" in section(tmp_path, "a")


@pytest.mark.slow
def test_the_plan_has_checks_where_the_experiment_does_and_can_be_followed(tmp_path):
    """The surrogate is not among the methods, though the plan's pilot needs it."""
    device = {"rate_spread": 0.35, "preparation": 0.005}
    experiments = CHAIN | device | {"name": "checked"}, CHAIN | {"name": "trusting", "checks": 0}
    snakemake_in_process(write_config(tmp_path, config(*experiments, methods=["cv2"])), "results/plan.md")
    checked, trusting = table(tmp_path, "plan").itertuples()
    assert checked.checks >= 30 and trusting.checks == 0 and checked.seconds > trusting.seconds
    runs = 2 * (checked.instances + checked.checks)
    assert checked.seconds == pytest.approx(runs * (checked.shots + 14) * 350e-6)
    assert f"| {checked.shots:,} | {checked.checks:,} |" in (tmp_path / "results/plan.md").read_text()

    sizes = {name: getattr(checked, name) for name in ("instances", "shots", "checks")}
    snakemake_in_process(write_config(tmp_path, config(experiments[0], methods=["cv2"], **sizes)), NUMBERS)
    assert 0.7 < table(tmp_path).stderr[0] / 0.01 < 1.3
