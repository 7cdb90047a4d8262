import numpy as np
import pytest
import xarray as xr

from cv4q.cli.closing import closing_text
from support.workflows import jobs_run, snakemake_in_process, table, tiny, write_config


@pytest.mark.slow
def test_calibration_and_more_replicates(tmp_path):
    config = tiny(
        instances=200, replicates=150, replicates_per_job=100, methods=["basic", "cv2", "surrogate"]
    )
    config["experiments"][0]["n_trot"] = 2
    snakemake_in_process(write_config(tmp_path, config), "results/calibration.csv")
    assert set(table(tmp_path, "calibration").replicates) == {150}
    output = snakemake_in_process(write_config(tmp_path, config | {"replicates": 300}), "calibrate")
    assert jobs_run(output) == {"replicate/a/chunk2", "judge", "plot_calibration"}

    # With 300 replicates a coverage has an sd of 0.013, and a ratio of two variances one of 12%.
    result = table(tmp_path, "calibration")
    assert list(result)[4:10] == ["method", "replicates", "bias_z", "claimed_daf", "true_daf", "coverage"]
    assert result.coverage.between(0.9, 0.99).all()
    assert result.bias_z.abs().max() < 4
    np.testing.assert_allclose(result.claimed_daf, result.true_daf, rtol=0.45)

    chunks = xr.concat(
        [xr.load_dataset(path) for path in sorted(tmp_path.glob("results/replicates/a/*"))],
        "replicate",
        data_vars="minimal",
    )
    assert len(np.unique(chunks.value.sel({"method": "cv2"})[0])) == 300
    scatter = chunks.value.var("replicate")
    expected = (scatter.sel({"method": "basic"}) / scatter).transpose("task", "method")
    assert result.true_daf.tolist() == pytest.approx(expected.values.ravel().tolist())
    assert "surrogate (256 terms)" in (tmp_path / "results/calibration_summary.md").read_text()
    assert "\nsurrogate (256 terms)  " in closing_text("calibrate", tmp_path / "results")
