"""Whatever fails, and wherever, the same program run again pays for no job twice and loses no shot."""

import os
import subprocess
import sys
from io import StringIO

import pandas as pd
import pytest

from support import ROOT


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and signals")
@pytest.mark.parametrize(("program", "jobs", "files"), [("estimator", 1, 2), ("batch", 2, 1)])
def test_a_failure_at_every_step(program, jobs, files, tmp_path):
    command = [sys.executable, "-m", "support.failing_runs", program, tmp_path]
    run = subprocess.run(command, cwd=ROOT / "tests", capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stderr
    rows = pd.read_json(StringIO(run.stdout), lines=True)
    assert rows.failure.nunique() == 5 and len(rows) >= 5 * 20
    assert rows.query("taken != @jobs or files != @files or lost != 0").empty

    # The user is asked to look at the service only where no program can know what it took.
    refused = rows[rows.was_refused]
    assert set(refused.failure) == {"error", "kill"}
    assert refused.query("failure == 'error'").step.str.endswith("takes the job").all()
    assert not refused.step.str.contains("result|estimate").any()
