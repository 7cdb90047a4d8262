"""The default config at full size, against numbers that were computed outside this project."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from scipy.stats import binom, chi2

from support import DATA
from support.workflows import snakemake_in_process, table

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("paper")]
KEYS = ["experiment", "n_trot", "basis", "observable"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    snakemake_in_process(folder)
    return folder


@pytest.fixture(scope="module")
def estimates(folder):
    return table(folder).merge(pd.read_csv(DATA / "exact.csv"), on=KEYS, suffixes=("", "_reference"))


def test_every_task_has_every_method(estimates):
    assert list(estimates)[:10] == [*KEYS, "method", "value", "stderr", "daf", "sorp", "exact"]
    assert estimates.groupby("method").size().tolist() == [304] * 9
    assert np.isfinite(estimates[["value", "stderr", "daf", "sorp"]]).all(axis=None)


def test_exact_values(estimates):
    np.testing.assert_allclose(estimates.exact, estimates.noiseless_reference, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("run", "shots"), [("noisy", 200 * 1024), ("noiseless", 2**20)])
def test_runs_without_pec_scatter_around_the_density_matrix(estimates, run, shots):
    z = (estimates[run] - estimates[f"{run}_reference"]) / estimates[f"{run}_stderr"]
    assert z.abs().max() < 4.5
    # Tasks of one run share its shots. The product of all qubits gives one task for each of the 44 runs,
    # and being ±1 it has a known variance.
    whole = estimates.observable == "weight_" + estimates.experiment.str.removeprefix("ising")
    parity = estimates[whole & (estimates.method == "basic")]
    assert 0.001 < chi2(44).cdf((z[parity.index] ** 2).sum()) < 0.999
    np.testing.assert_allclose(parity[f"{run}_stderr"] ** 2, (1 - parity[run] ** 2) / (shots - 1))


def test_noiseless_counts_follow_the_exact_distribution(folder):
    statistic = freedom = 0
    for path in folder.glob("results/shots/*/*.nc"):
        shots = xr.load_dataset(path)
        expected = 2**20 * shots.exact_probability.values
        common = expected > 10
        statistic += ((shots.noiseless_count.values - expected)[common] ** 2 / expected[common]).sum()
        freedom += common.sum() - 1
    assert freedom > 10_000
    assert 0.001 < chi2(freedom).cdf(statistic) < 0.999


def test_percentiles_are_within_six_sd_of_a_correct_run(folder):
    summary = table(folder, "summary").merge(pd.read_csv(DATA / "percentiles.csv"))
    assert len(summary) == 28
    assert ((summary.daf - summary["mean"]).abs() <= np.maximum(6 * summary.sd, 0.02)).all(), summary


def test_residuals_look_normal(estimates):
    """Tasks share their data, so the tolerance is that of about 50 independent ones (3 sd)."""
    assert estimates.groupby("method").residual.std().between(0.7, 1.3).all()


def test_no_task_is_told_to_use_fewer_instances_than_the_guards_want(estimates):
    whole = estimates[estimates.method != "surrogate"]
    negative = (1 - 1 / whole.gamma) / 2
    assert (binom.cdf(9, whole.instances_needed, negative) <= 0.05).all()
    assert estimates.instances_needed.min() >= 30


def test_the_published_table_stands_beside_ours(folder):
    for name in ("summary.md", "report.html"):
        assert "405.54" in (folder / "results" / name).read_text()


def test_files_are_the_documented_datasets(folder, estimates):
    results = folder / "results"
    instances = xr.load_dataset(results / "instances/ising10/n7.nc")
    assert instances.k.sizes == {"instance": 200, "site": 3108}
    np.testing.assert_allclose(abs(instances.weight), 34.95115, rtol=1e-6)
    np.testing.assert_allclose(
        instances.weight, (instances.q / instances.p).isel(term=instances.k).prod("site")
    )
    assert instances.pauli.values[[0, 3, 30, 111]].tolist() == ["X0", "X1", "X0 X1", "X0"]

    shots = xr.load_dataset(results / "shots/ising10/n7_z.nc")
    assert shots.outcome.sizes == {"instance": 200, "shot": 1024}
    assert shots.outcome.encoding["zlib"]
    assert (shots.cv4q_format, shots.seed, int(shots.noiseless_count.sum())) == (5, "2025", 2**20)
    x = 1 - np.bitwise_count(shots.outcome.values).mean(axis=1) / 5
    row = estimates.query(
        "experiment == 'ising10' & n_trot == 7 & basis == 'z' & observable == 'weight_1' & method == 'basic'"
    )
    assert row.value.item() == pytest.approx(np.mean(instances.weight.values * x))

    dataset = xr.load_dataset(results / "estimates.nc")
    np.testing.assert_array_equal(dataset.value.values.ravel(), table(folder).value)
    assert set(dataset.coords) == {*KEYS, "method"}


def test_every_figure_comes_in_both_formats(folder):
    pngs = list((folder / "results/figures").rglob("*.png"))
    assert len(pngs) == 23
    for png in pngs:
        assert np.asarray(Image.open(png).convert("L")).std() > 10
        assert png.with_suffix(".pdf").read_bytes().startswith(b"%PDF")


def test_the_reports_panels_have_all_that_is_drawn_below_each_heading(folder):
    panels = {}
    for path in folder.glob("results/figures/**/*layouts.json"):
        for name, layout in json.loads(path.read_text()).items():
            is_ink = np.asarray(Image.open(path.with_name(f"{name}.png")).convert("L")) < 200
            assert is_ink.shape == (layout["height"], layout["width"])
            is_shown = np.zeros_like(is_ink)
            for panel in layout["panels"]:
                left, top = panel["left"], panel["top"]
                window = np.s_[top : top + panel["height"], left : left + panel["width"]]
                assert is_ink[window].mean() > 0.005, name
                is_shown[window] = True
            if layout["panels"]:
                assert (is_ink & ~is_shown)[38:].sum() < 0.001 * is_ink.sum(), name
            panels[path.parent.name, name] = len(layout["panels"])
    # There is a panel for each observable and two legends, and the three spirals are the paper's.
    tasks = table(folder).drop_duplicates(["experiment", "basis", "observable"])
    for experiment, observables in tasks.groupby("experiment").size().items():
        assert (panels[experiment, "daf"], panels[experiment, "spirals"]) == (observables + 2, 3)
        assert panels[experiment, "departures"] == 0
