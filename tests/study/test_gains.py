"""Studies with noise gains: beside PEC, in a sweep, on a device, under `calibrate` and under `plan`."""

import re

import numpy as np
import pytest
import xarray as xr
from qiskit_aer.primitives import SamplerV2

import cv4q
from cv4q.cli.closing import closing_text
from cv4q.quantum.extrapolation.curves import DEFAULT_BUDGET
from cv4q.study.setup.messages import ConfigError
from cv4q.study.setup.study import Study
from support import ROOT
from support.configs import export_batches, load_config
from support.workflows import NUMBERS, jobs_due, snakemake_in_process, table, tiny, write_config

RATE = 0.04
# Z0 has one path, so at the true gain G its value is cos(angle) · exp(−2 · RATE · steps · G).
STEP = 'OPENQASM 3.0; include "stdgates.inc"; input float theta; qubit[2] q; ry(theta) q[0]; cx q[0], q[1];'
PEC = tiny()["experiments"][0] | {"name": "pec", "n_trot": 1}
CHAIN = PEC | {"name": "chain", "ising": {"qubits": 3, "J": 0.6}, "n_trot": 3, "gains": [1, 2]}
DECAY = {
    "name": "decay",
    "step": "step.qasm",
    "n_trot": 1,
    "sweep": {"theta": [0.3, 0.6]},
    "noise": "noise.csv",
    "simulated_noise": {"scale": 2},
    "observables": {"shifted": {"Z0": 1, "I": 2}},
    "gains": [1, 3, 6],
}


def config(*experiments, **keys):
    return tiny(instances=300, methods=["cv2", "surrogate"], experiments=list(experiments)) | keys


def study_of(*experiments, **keys):
    return Study(load_config(config(*experiments, **keys), local=False))


def mixed_config(**chain_keys):
    return config(PEC, CHAIN | {"surrogate_terms": 8} | chain_keys, DECAY, replicates=3, replicates_per_job=3)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gains")
    (folder / "step.qasm").write_text(STEP)
    (folder / "noise.csv").write_text(f"pauli,cx 0 1\nX0,{RATE}\n")
    snakemake_in_process(write_config(folder, mixed_config()))
    return folder


def section(folder, name):
    page = (folder / "results/report.html").read_text()
    return page.partition(f'">{name}</h2>')[2].partition("<h2")[0]


@pytest.mark.xdist_group("gains")
class TestBesidePEC:
    def test_each_experiment_has_the_rows_of_its_own_methods(self, study):
        estimates = table(study)
        assert list(zip(estimates.experiment, estimates.method, estimates.surrogate_terms, strict=True)) == [
            ("pec", "cv2", 0),
            ("pec", "surrogate", 256),
            ("chain", "extrapolate", 8),
            *[("decay", "extrapolate", DEFAULT_BUDGET)] * 2,
        ]
        assert (estimates.bias.abs() < 4 * estimates.stderr).all()
        assert estimates.checks.tolist() == [0, 0, 75, 75, 75]
        has_gains = estimates.method == "extrapolate"
        assert estimates.classical.notna().equals(has_gains) and estimates.daf.isna().equals(has_gains)
        assert (estimates.extrapolation_stderr <= estimates.stderr)[has_gains].all()
        assert set(table(study, "summary").method) == {"cv2", "surrogate", "ceiling"}

    def test_the_classical_value_is_exact_only_where_the_surrogate_is_complete(self, study):
        chain, *decay = table(study).query("method == 'extrapolate'").itertuples()
        assert abs(chain.classical - chain.exact) > 1e-3 and chain.fully_simulated < 1
        assert [row.classical for row in decay] == pytest.approx(2 + np.cos([0.3, 0.6]))
        terms = table(study, "terms").query("experiment == 'chain'")
        for name in ("value", "uncorrected", "noisy", "exact"):
            assert terms.coefficient @ terms[name] == pytest.approx(getattr(chain, name))

    def test_the_measured_curve_has_the_gains_of_a_device_with_twice_the_noise(self, study):
        curve = table(study, "amplified").query("experiment == 'decay'")
        assert curve.gain.tolist() == [1, 3, 6] * 2
        expected = 2 + np.cos(curve.sweep_theta) * np.exp(-2 * RATE * (curve.gain + 1))
        assert ((curve.value - expected).abs() < 4 * curve.stderr).all()
        # The device adds 1 to each gain. After one layer, checks ascribe a part of that to the readout.
        assert (curve.true_gain - curve.gain).between(0.1, 1.3).all()
        instances = xr.load_dataset(study / "results/instances/chain/n3.nc")
        assert "weight" not in instances and (instances.gain == 1).sum() == 180
        assert not instances.k[instances.gain == 1].any()

    def test_there_is_no_cost_for_a_precision_below_the_lasting_error(self, study):
        for row in table(study).query("method == 'extrapolate'").itertuples():
            if row.extrapolation_stderr >= 0.01:
                assert np.isnan([row.instances_needed, row.seconds]).all()
            else:
                shrunk = (row.stderr**2 - row.extrapolation_stderr**2) * 300 / row.instances_needed
                assert np.sqrt(shrunk + row.extrapolation_stderr**2) == pytest.approx(0.01, rel=0.01)

    def test_the_report_and_the_closing_text_speak_of_a_prior_only_where_there_is_one(self, study):
        for words in ("by a prior", "/extrapolation.pdf", "<th>classical</th>", "<th>extrapolate</th>"):
            assert words in section(study, "chain") and words in section(study, "decay")
            assert words not in section(study, "pec")
        assert "surrogate</th>" not in section(study, "chain")
        text = closing_text("all", study / "results")
        assert re.findall(r"observable +(\w+) +(\w+)", text) == [
            ("surrogate", "cv2"),
            *[("extrapolate", "classical")] * 2,
        ]
        assert "prior" in text and "model, in pec." in text

    def test_an_edit_runs_only_what_it_touches(self, study):
        def due(edited):
            return jobs_due(write_config(study, edited), NUMBERS)

        assert due(mixed_config(gains=[2.0, 1])) == set()
        chain = {"estimate/chain/z_weight_1", "summarize"}
        assert due(mixed_config(gains=[1, 3])) == {"sample/chain/n3", "simulate/chain/n3_z", *chain}
        assert due(mixed_config(surrogate_terms=9)) == chain
        assert due(mixed_config() | {"methods": ["cv2"]}) == {"estimate/pec/z_weight_1", "summarize"}
        write_config(study, mixed_config())

    def test_calibrate_counts_the_bias_in_an_extrapolations_true_error(self, study):
        snakemake_in_process(study, "calibrate")
        calibration = table(study, "calibration")
        assert calibration.method.tolist() == ["cv2", "surrogate", *["extrapolate"] * 3]
        assert calibration.surrogate_terms.tolist() == table(study).surrogate_terms.tolist()
        chain = calibration.iloc[2]
        values = xr.load_dataset(study / "results/replicates/chain/chunk0.nc").value.values.ravel()
        assert chain.true_stderr == pytest.approx(np.hypot(values.std(ddof=1), chain.bias))
        assert chain.claimed_stderr == pytest.approx(table(study).stderr[2], rel=0.5)
        assert "extrapolate (8 / " in closing_text("calibrate", study / "results")


@pytest.mark.slow
def test_a_plan_with_gains_stands_beside_pecs_and_can_be_followed(tmp_path):
    snakemake_in_process(write_config(tmp_path, config(PEC, CHAIN, methods=["cv2"], precision=0.02)), "plan")
    pec, chain = table(tmp_path, "plan").itertuples()
    assert (pec.method, chain.method) == ("cv2", "extrapolate")
    assert np.isnan(pec.extrapolation_stderr) and chain.extrapolation_stderr < 0.02 and chain.checks >= 30
    assert "lasting error" in closing_text("plan", tmp_path / "results")

    sizes = {name: getattr(chain, name) for name in ("instances", "shots", "checks")}
    snakemake_in_process(write_config(tmp_path, config(CHAIN, **sizes)), NUMBERS)
    assert 0.6 < table(tmp_path).stderr[0] / 0.02 < 1.4  # the plan claims to be right to 20%


class TestOnADevice:
    def configure(self, folder, instances, **keys):
        experiment = CHAIN | {"name": "a", "device": True, "noise": {"uniform": {"one_qubit": 0.001}}} | keys
        return write_config(folder, config(experiment, instances=instances, shots=8, checks=8))

    def measure(self, folder):
        for path in cv4q.missing_batches(folder):
            batch = cv4q.Batch.load(path)
            batch.submit(SamplerV2(seed=1), path)

    @pytest.mark.filterwarnings("ignore:.*whatever the config now says")
    @pytest.mark.parametrize(("before", "after"), [(None, [1, 2]), ([1, 2], [1, 3]), ([1, 2], None)])
    def test_a_batch_of_another_kind_is_neither_drawn_again_nor_extended(self, tmp_path, before, after):
        export_batches(self.configure(tmp_path, 20, gains=before))
        batch = tmp_path / "measured/a/n3.nc"
        drawn = batch.read_bytes()
        with pytest.warns(UserWarning, match="gets no further instances"):
            export_batches(self.configure(tmp_path, 200, gains=after))
        assert batch.read_bytes() == drawn

    @pytest.mark.filterwarnings("ignore::UserWarning")  # on the kept batch, and on the few instances
    def test_each_depth_is_estimated_as_its_batch_was_drawn(self, tmp_path):
        export_batches(self.configure(tmp_path, 20, n_trot=2, gains=None))
        export_batches(self.configure(tmp_path, 20, n_trot=1))
        export_batches(self.configure(tmp_path, 21, n_trot=[1, 2]))  # so the batch with gains has two rounds
        self.measure(tmp_path)
        snakemake_in_process(tmp_path)

        estimates = table(tmp_path)
        assert estimates.method.tolist() == ["extrapolate", "cv2", "surrogate"]
        assert estimates.instances.tolist() == [33, 20, 20]
        assert estimates.note.str.contains("stays PEC").tolist() == [False, True, True]
        for row in estimates.itertuples():
            direct = cv4q.Batch.load(tmp_path / f"measured/a/n{row.n_trot}.nc").estimate(method=row.method)
            assert (row.value, row.stderr) == pytest.approx((direct.value[0], direct.stderr[0]))
        assert table(tmp_path, "terms").method.tolist() == ["extrapolate"] * 3 + ["surrogate"] * 3
        assert "1 of the 2 tasks are extrapolated" in section(tmp_path, "a")


@pytest.mark.parametrize(
    ("experiment", "keys", "message"),
    [
        ({"gains": 2}, {}, "gains.*takes 2 to 10 gains, not 1"),
        ({"gains": [0.5, 2]}, {}, "each must be from 1"),
        ({"gains": [1, "1.0"]}, {}, "has a gain twice"),
        ({"scales": 0.5}, {}, "scales are for PEC"),
        ({}, {"instances": 12}, "gains of experiment chain needs at least 13"),
        ({}, {"methods": "extrapolate"}, r"give an experiment gains: \[1, 2\]"),
    ],
)
def test_a_mistake_is_named(experiment, keys, message):
    with pytest.raises(ConfigError, match=message):
        study_of(CHAIN | experiment, **keys)


def test_a_constant_is_refused_before_any_job_starts():
    with pytest.raises(ValueError, match=r"chain: .*one is a constant"):
        study_of(CHAIN | {"observables": {"one": {"I": 1}}})


def test_gains_lift_the_limit_on_gamma_and_bring_few_default_observables():
    deep = CHAIN | {"n_trot": 200, "noise": {"uniform": {"one_qubit": 0.05}}, "observables": None}
    assert [series.observable for series in study_of(deep).series] == ["weight_1", "nearest_2"]
    with pytest.raises(ValueError, match="whole circuit's weight"):
        study_of(deep | {"gains": None})


def test_the_shipped_study_is_past_the_reach_of_pec_and_a_large_surrogate_gets_threads():
    study = Study(load_config({}, [ROOT / "config/deep.yaml"], local=False))
    assert study.experiments["deep"].deepest.qpd.gamma > 1e5
    large = study_of(CHAIN | {"ising": {"qubits": 12}, "n_trot": 40})
    assert large.estimate("chain", "z", "weight_1").demand.threads > 1
