"""One small study from end to end: killed, resumed, edited, and used rule by rule."""

import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

import cv4q
from cv4q.files.netcdf import read_netcdf
from support import ROOT
from support.workflows import NUMBERS, command, jobs_run, run, snakemake_in_process, table, tiny, write_config

pytestmark = pytest.mark.xdist_group("small")
CONFIG = tiny(methods=["basic", "cv2", "surrogate"], precision=0.02)
INSTANCES = "results/instances/a/n1.nc"


def drawn(folder):
    return read_netcdf(folder / INSTANCES, "instances")[0]["k"].tolist()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = write_config(tmp_path_factory.mktemp("small"), CONFIG)
    snakemake_in_process(folder, NUMBERS)
    return folder


def test_every_task_is_right_by_every_method(finished):
    estimates = table(finished)
    assert len(estimates) == 6
    assert estimates.residual.abs().max() < 4


def test_a_crash_then_an_edit(finished, tmp_path):
    """A run at another precision is killed; back at the first, only the missing jobs run."""
    process = subprocess.Popen(
        command(NUMBERS, "--config", "precision=0.1", cores=1),
        cwd=write_config(tmp_path, CONFIG),
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    assert any(line.startswith("localrule estimate") for line in process.stderr)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    shutil.rmtree(tmp_path / ".snakemake/locks")
    assert jobs_run(snakemake_in_process(tmp_path, NUMBERS, "--rerun-incomplete")) == {
        "estimate/a/z_weight_1",
        "summarize",
    }
    assert (tmp_path / NUMBERS).read_bytes() == (finished / NUMBERS).read_bytes()


def test_a_rerun_after_one_more_observable(finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "moved")
    experiment = CONFIG["experiments"][0] | {"observables": ["weight_1", "weight_2"]}
    write_config(folder, CONFIG | {"experiments": [experiment]})
    assert jobs_run(snakemake_in_process(folder, NUMBERS)) == {"estimate/a/z_weight_2", "summarize"}
    assert table(folder).query("observable == 'weight_1'").reset_index(drop=True).equals(table(finished))


@pytest.mark.slow
def test_a_return_to_earlier_settings_when_snakemake_goes_by_dates(tmp_path):
    contents = []
    for seed in (1, 2, 1):
        snakemake_in_process(write_config(tmp_path, tiny(seed=seed)), INSTANCES, "--rerun-triggers", "mtime")
        contents.append(drawn(tmp_path))
    assert contents[0] == contents[2] != contents[1]


@pytest.mark.slow
def test_two_modules_and_single_rules(tmp_path):
    modules = "".join(
        f"module {name}:\n    snakefile: {str(ROOT / 'Snakefile')!r}\n"
        f"    config: {tiny(seed=seed)!r}\n    prefix: {name!r}\n\n"
        for seed, name in enumerate(("one", "two"))
    )
    (tmp_path / "Snakefile").write_text(
        f"{modules}use rule * from one as one_*\n\nuse rule sample from two as mine\n\n"
        "use rule simulate from one as one_simulate with:\n    threads: 2\n"
    )
    words = [sys.executable, "-m", "snakemake", "-c2", "one/results/shots/a/n1_z.nc", f"two/{INSTANCES}"]
    run(words, tmp_path)
    assert "threads=2" in (tmp_path / "one/results/logs/simulate/a/n1_z.log").read_text()
    assert drawn(tmp_path / "one") != drawn(tmp_path / "two")
    assert "Nothing to be done" in run(words, tmp_path)


@pytest.mark.slow
def test_a_job_that_the_config_does_not_ask_for(tmp_path):
    output = snakemake_in_process(write_config(tmp_path, tiny()), "results/instances/a/n3.nc", fails=True)
    assert "The config asks for no sample job with a, 3." in output


def test_a_job_takes_only_cv4q_from_beside_itself(tmp_path):
    """Under conda, the installed cv4q lies next to a NumPy that is not the environment's."""
    shutil.copytree(ROOT / "workflow/cv4q", tmp_path / "outer/cv4q")
    (tmp_path / "outer/numpy.py").write_text("raise SystemExit('the outer NumPy')")
    (tmp_path / "outer/cv4q/study/jobs/probe.py").write_text("def run(job): print(__file__)")
    (tmp_path / "settings.json").write_text('{"rule": "probe", "kind": "Settings", "settings": {}}')
    words = ["-P", "outer/cv4q/study/jobs/__main__.py", "threads=1", "log=log", "settings=settings.json"]
    assert "outer/cv4q/study/jobs/probe.py" in run([sys.executable, *words], tmp_path)


@pytest.mark.parametrize("method", ["basic", "cv2", "surrogate"])
def test_the_instances_needed_can_be_followed(finished, method, recwarn):
    """In 40 runs of that size the guards, set for 1 alarm in 20, give at most 6 (P = 0.003).

    The number comes from the variance of 60 instances, so the error bar is right within a factor of 1.5.
    """
    (row,) = table(finished).query("n_trot == 2 & method == @method").itertuples()
    pec = cv4q.PEC(cv4q.ising(3, 2), cv4q.Noise.uniform(0.01, 0.003))
    mean_z = {f"Z{qubit}": 1 / 3 for qubit in range(3)}
    errors = []
    for seed in range(40):
        k = pec.qpd.sample(row.instances_needed, seed=seed)
        errors.append(pec.estimate(k, {"z": pec.simulate(k, shots=32, seed=seed)}, mean_z, method).stderr)
    assert len(recwarn) <= 6
    assert np.median(errors) < 1.5 * CONFIG["precision"]
