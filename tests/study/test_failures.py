"""Kills, a full disk and damaged files: nothing is lost, and nothing wrong is read."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest

from support.workflows import NUMBERS, command, jobs_run, run, snakemake, tiny, write_config

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("failures")]
CONFIG = tiny(shots=2000)
CONFIG["experiments"][0] |= {"n_trot": {"from": 1, "to": 8}, "bases": ["y", "z"]}
RESUME = command(NUMBERS, "--rerun-incomplete")


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    """On one core, where the other runs use two: the numbers must not depend on that either."""
    folder = write_config(tmp_path_factory.mktemp("uninterrupted"), CONFIG)
    snakemake(folder, NUMBERS, cores=1)
    return folder


def finished_jobs(output):
    logs = dict(map(reversed, re.findall(r"log: results/logs/(\S+)\.log\s+jobid: (\d+)", output)))
    return {logs[number] for number in re.findall(r"Finished jobid: (\d+)", output)}


def test_resuming_after_ten_kills(tmp_path, uninterrupted):
    folder, rng, done = write_config(tmp_path, CONFIG), np.random.default_rng(1), set()
    for _ in range(10):
        process = subprocess.Popen(
            RESUME, cwd=folder, stderr=subprocess.PIPE, text=True, start_new_session=True
        )
        output, starts = "", rng.integers(1, 4)
        while output.count("localrule") < starts and (line := process.stderr.readline()):
            output += line
        time.sleep(rng.uniform(0, 0.25))
        os.killpg(process.pid, signal.SIGKILL)
        output += process.communicate()[1]
        assert process.returncode == -signal.SIGKILL
        assert not jobs_run(output) & done
        done |= finished_jobs(output)
        snakemake(folder, "--unlock")
    assert done
    assert not jobs_run(run(RESUME, folder)) & done
    assert (folder / NUMBERS).read_bytes() == (uninterrupted / NUMBERS).read_bytes()
    assert not list(folder.glob("results/**/*.partial"))


def test_resuming_after_a_full_disk(tmp_path, uninterrupted):
    private = ["unshare", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*private, "true"]).returncode:
        pytest.skip("needs a mount namespace, for a small file system")
    folder = write_config(tmp_path, CONFIG)
    (folder / "results/shots").mkdir(parents=True)
    script = f"""
        mount -t tmpfs -o size=400k tmpfs results/shots
        {shlex.join(RESUME)} > first.txt 2>&1 && exit 1
        mount -o remount,size=50m results/shots
        {shlex.join(RESUME)}
    """
    second, first = run([*private, "bash", "-ec", script], folder), (folder / "first.txt").read_text()
    assert re.search(r"Cannot write results/shots/a/n\d_[yz].nc: No space left on device", first[-1500:])
    assert any(job.startswith("simulate") for job in finished_jobs(first))
    assert not jobs_run(second) & finished_jobs(first)
    assert (folder / NUMBERS).read_bytes() == (uninterrupted / NUMBERS).read_bytes()


@pytest.mark.parametrize(
    ("replacement", "message"),
    [
        (None, "is truncated, damaged or no NetCDF file"),
        ("shots/a/n2_z.nc", "was made with other settings"),
    ],
)
def test_a_wrong_file_is_named_and_never_read(tmp_path, uninterrupted, replacement, message):
    folder = shutil.copytree(uninterrupted, tmp_path / "copy")
    target = folder / "results/shots/a/n1_z.nc"
    target.write_bytes(
        (folder / "results" / replacement).read_bytes() if replacement else target.read_bytes()[:-100]
    )
    assert f"results/shots/a/n1_z.nc {message}" in snakemake(folder, NUMBERS, fails=True)[-1500:]
