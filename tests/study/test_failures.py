"""Kills, a full disk and damaged files: nothing is lost, and nothing wrong is read."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import time

import pytest

from support.workflows import (
    NUMBERS,
    command,
    jobs_run,
    run,
    snakemake,
    snakemake_in_process,
    tiny,
    write_config,
)

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("failures")]
CONFIG = tiny(shots=2000)
CONFIG["experiments"][0] |= {"n_trot": {"from": 1, "to": 5}, "bases": ["y", "z"]}
RESUME = command(NUMBERS, "--rerun-incomplete")


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    """A run on one core. The other runs use two, and the numbers must not depend on that either."""
    folder = write_config(tmp_path_factory.mktemp("uninterrupted"), CONFIG)
    snakemake(folder, NUMBERS, cores=1)
    return folder


def finished_jobs(output):
    logs = dict(map(reversed, re.findall(r"log: results/logs/(\S+)\.log\s+jobid: (\d+)", output)))
    return {logs[number] for number in re.findall(r"Finished jobid: (\d+)", output)}


def test_resuming_after_kills(tmp_path, uninterrupted):
    folder, done = write_config(tmp_path, CONFIG), set()
    # Each kill comes so many seconds after so many jobs have started.
    for starts, seconds in ((3, 0.02), (1, 0.12), (3, 0.25)):
        process = subprocess.Popen(
            RESUME, cwd=folder, stderr=subprocess.PIPE, text=True, start_new_session=True
        )
        output = ""
        while output.count("localrule") < starts and (line := process.stderr.readline()):
            output += line
        time.sleep(seconds)
        os.killpg(process.pid, signal.SIGKILL)
        output += process.communicate()[1]
        assert process.returncode == -signal.SIGKILL
        assert not jobs_run(output) & done
        done |= finished_jobs(output)
        snakemake_in_process(folder, "--unlock")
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


def test_a_wrong_file_is_named_and_never_read(tmp_path, uninterrupted):
    folder = shutil.copytree(uninterrupted, tmp_path / "copy")
    shots = folder / "results/shots/a"
    (shots / "n1_y.nc").write_bytes((shots / "n1_y.nc").read_bytes()[:-100])
    (shots / "n1_z.nc").write_bytes((shots / "n2_z.nc").read_bytes())
    ending = snakemake(folder, NUMBERS, "--keep-going", fails=True)[-1500:]
    assert "results/shots/a/n1_y.nc is truncated, damaged or no NetCDF file" in ending
    assert "results/shots/a/n1_z.nc was made with other settings" in ending
