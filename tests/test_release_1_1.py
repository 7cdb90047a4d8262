"""What release 1.1.0 stored keeps opening. Never edit or regenerate it."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin, SamplerPubResult, StatevectorSampler

import cv4q
from cv4q.cli.main import main
from support import DATA
from support.workflows import NUMBERS, snakemake_in_process, table

RELEASE = DATA / "release-1.1"
SCHEDULED = DATA / "release-1.1-scheduled"
BATCH = "measured/device/n2.nc"
pytestmark = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")


def test_the_batch_still_gives_its_estimate(capsys):
    """`lightcone` fits nothing, so a better surrogate cannot change it."""
    (stored,) = table(RELEASE).query("experiment == 'device' & method == 'lightcone'").itertuples()
    assert main(["estimate", str(RELEASE / BATCH), "--method", "lightcone", "--terms", "16", "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    assert list(row) == ["observable", "method", "value", "stderr", "bias_bound", "noise_shift"]
    assert (row["value"], row["stderr"]) == pytest.approx((stored.value, stored.stderr), rel=1e-9)


def test_a_batch_that_waits_can_still_be_run():
    batch = cv4q.Batch.load(RELEASE / "waiting.nc")
    assert batch.missing == [0]
    np.testing.assert_array_equal(batch.k, xr.load_dataset(RELEASE / "results/instances/device/n2.nc").k)
    batch.add(StatevectorSampler(seed=np.random.default_rng(1)).run(batch.sampler_pubs()).result())
    found, exact = batch.estimate(), table(RELEASE).exact.iloc[-1]
    assert abs(found.value[0] - exact) < 3 * found.stderr[0] < 0.5


def test_a_batch_can_be_extended(tmp_path):
    batch = cv4q.Batch.load(path := shutil.copy(RELEASE / BATCH, tmp_path))
    before, exact = batch.estimate(), table(RELEASE).exact.iloc[-1]
    batch.extend(3 * len(batch.k), seed=1)
    batch.submit(StatevectorSampler(seed=1), path)
    loaded = cv4q.Batch.load(path)
    found = loaded.estimate()
    assert loaded.estimate(jobs=[0]).value == before.value
    assert abs(found.value[0] - exact) < 3 * found.stderr[0] < 2 * before.stderr[0]


def scheduled_results(is_tagged):
    """What the circuits read that 1.1.0 made, with their padding."""
    stored = json.loads((SCHEDULED / "results.json").read_text())
    pubs = [
        SamplerPubResult(DataBin(meas=BitArray.from_counts(counts, 4)), {"circuit_metadata": tag})
        for counts, tag in zip(stored["counts"], stored["tags"], strict=True)
    ]
    return pubs if is_tagged else stored["counts"]


@pytest.mark.parametrize("is_tagged", [True, False])
def test_a_batch_takes_the_results_of_the_circuits_that_were_made_for_it(is_tagged):
    batch = cv4q.Batch.load(SCHEDULED / "measured/ansatz/n1.nc")
    batch.add(scheduled_results(is_tagged))
    with pytest.warns(cv4q.ReliabilityWarning) as caught:
        assert batch.estimate(method="lightcone").value == pytest.approx([0.738791], abs=1e-6)
    assert any("delays" in str(warning.message) for warning in caught)


def test_a_study_refuses_a_batch_with_other_layers_and_the_command_still_reads_it(tmp_path, capsys):
    """A new batch of this config would have the packed layers, and no padding."""
    folder = shutil.copytree(SCHEDULED, tmp_path / "old")
    batch = cv4q.Batch.load(path := folder / "measured/ansatz/n1.nc")
    batch.add(scheduled_results(is_tagged=True))
    batch.save(path)
    before = path.read_bytes()
    refusal = snakemake_in_process(folder, fails=True)
    assert "for other layers" in refusal and "`cv4q estimate measured/ansatz/n1.nc`" in refusal
    assert [file.read_bytes() for file in folder.glob("measured/*/*.nc")] == [before]
    assert main(["estimate", str(path), "--method", "lightcone", "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    assert row["value"] == pytest.approx(0.738791, abs=1e-6)


def test_a_seed_draws_the_batch_that_it_drew():
    circuit = QuantumCircuit(2, 2)
    circuit.sx(0), circuit.cz(0, 1), circuit.measure([0, 1], [0, 1])
    batch = cv4q.Batch(cv4q.PEC(circuit, cv4q.Noise.uniform(0.01)), "Z0", 40, 8, seed=1, checks=0)
    assert repr(batch).startswith("Batch(baa27cd6")


def test_the_scales_still_fit_their_circuit():
    scales = cv4q.read_scales(RELEASE / "scales.json")
    pec = cv4q.PEC(cv4q.ising(3, 2, J=0.3), cv4q.Noise.uniform(0.005, 0.002), scales)
    k = pec.qpd.sample(30, seed=1)
    bound = pec.estimate(k, {"z": pec.simulate(k, "z", 4, seed=2)}, "Z0 Z1").bias_bound
    assert 0 < bound == json.loads((RELEASE / "scales.json").read_text())["bounds"]["Z0 Z1"]


@pytest.mark.slow
def test_the_config_still_runs_and_keeps_its_batch(tmp_path):
    folder = shutil.copytree(RELEASE, tmp_path / "old")
    snakemake_in_process(folder, NUMBERS, "plan")
    assert (folder / BATCH).read_bytes() == (RELEASE / BATCH).read_bytes()
    for name in ("estimates", "terms", "plan"):
        old = table(RELEASE, name)
        assert list(table(folder, name))[: len(old.columns)] == list(old)
    old, new = (
        table(own).query("experiment == 'device' & method == 'lightcone'") for own in (RELEASE, folder)
    )
    pd.testing.assert_frame_equal(new[["value", "stderr", "exact"]], old[["value", "stderr", "exact"]])
