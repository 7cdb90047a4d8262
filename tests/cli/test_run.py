"""What `cv4q run` and `cv4q init` print and write."""

import io
import os
import pty
import re
import subprocess
import sys
import termios
from contextlib import chdir, redirect_stderr, redirect_stdout, suppress

import numpy as np
import pytest
import xarray as xr
import yaml

from cv4q.cli.closing import closing_text
from cv4q.cli.main import main
from cv4q.files.datasets import as_variables
from cv4q.files.netcdf import write_netcdf
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.study.task_warnings import task_warnings, warnings_as_json, warnings_as_text
from cv4q.study.tasks import KEYS
from support.workflows import run, table, tiny

pytestmark = pytest.mark.xdist_group("terminal")
CV4Q = [sys.executable, "-m", "cv4q", "run"]


def run_here(folder, *words, status=0):
    """Return the output of `cv4q run` in this process, which saves a launch but misses the jobs' output."""
    output = io.StringIO()
    with chdir(folder), redirect_stdout(output), redirect_stderr(output):
        assert main(["run", *words]) == status, output.getvalue()
    return output.getvalue()


def closing_lines(folder, tasks, **variables):
    """Write an estimates.nc and return its closing text.

    Each task has its keys and then any diagnostics. A variable is one number, or a dict of them by method.
    """
    methods = list(variables["value"])
    unknown = ("exact", "noise_shift", "uncorrected", "uncorrected_stderr", "bias_bound", "shot_share")
    defaults = dict.fromkeys([*unknown, "basic_stderr", "ceiling_daf"], np.nan)
    defaults |= {"checks": 0, "instances": 100, "shots": 32}
    keys = {name: ("task", [task[position] for task in tasks]) for position, name in enumerate(KEYS)}
    estimates = xr.Dataset(coords=keys | {"method": methods})
    for name, numbers in (defaults | variables).items():
        if isinstance(numbers, dict):
            estimates[name] = ("task", "method"), [[numbers[method] for method in methods]] * len(tasks)
        else:
            estimates[name] = "task", [numbers] * len(tasks)
    warnings = [task_warnings([task[len(KEYS) :]]) for task in tasks]
    estimates["warning"] = "task", list(map(warnings_as_text, warnings))
    estimates["diagnostics"] = "task", list(map(warnings_as_json, warnings))
    for name in ("noise_shift", "uncorrected", "uncorrected_stderr"):
        estimates[name] = estimates[name].broadcast_like(estimates.value)
    settings = {"published": {}}
    write_netcdf(folder / "estimates.nc", "estimates", as_variables(estimates), settings, " ".join(KEYS))
    return closing_text("all", folder).splitlines()


def lost(qubit):
    return Diagnostic(DiagnosticKind.LOST_TERMS, f"Qubit {qubit} is lost.")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("terminal")
    (folder / "mine.yaml").write_text(yaml.safe_dump(tiny(instances=20)))
    return folder, run([*CV4Q, "mine.yaml"], folder)


@pytest.mark.slow
def test_a_run_ends_with_its_values_warnings_and_report(study):
    folder, output = study
    assert len(output.splitlines()) < 30
    assert re.search(r"^(\d+) of \1 jobs done", output, re.MULTILINE)
    for row in table(folder).itertuples():
        (line,) = re.findall(rf"^{row.n_trot} +weight_1 .*", output, re.MULTILINE)
        value, error = re.findall(r"(\S+) ± (\S+)", line)[row.method == "basic"]
        assert float(value) == pytest.approx(row.value, abs=row.stderr / 10)
        assert float(error) == pytest.approx(row.stderr, rel=0.05)
    assert "only 20 instances" in output
    assert output.endswith("Report: results/report.html\n")
    assert "localrule simulate" in (folder / re.search("Full log: (.*)", output)[1]).read_text()


@pytest.mark.slow
def test_only_a_finished_target_is_summed_up(study):
    folder, _ = study
    again = run_here(folder, "mine.yaml", "--directory", str(folder))
    assert again.startswith("Nothing to be done")
    assert f"Report: {folder}/results/report.html" in again
    assert run_here(folder, "mine.yaml", "--unlock") == "Unlocked working directory.\n"
    for option in ("--dry-run", "--until=sample"):
        output = run_here(folder, "mine.yaml", option, "--full-log", "--config", "seed=5")
        assert "rule sample" in output
        assert "Report:" not in output


@pytest.mark.slow
def test_a_terminal_gets_a_bar_and_a_failed_job_its_cause(tmp_path):
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(tiny()))
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    words = [*CV4Q, "mine.yaml", "results/instances/a/n1.nc"]
    subprocess.run(words, cwd=tmp_path, stdout=theirs, stderr=theirs, check=True)
    os.close(theirs)
    shown = b""
    with suppress(OSError):  # Linux reports a terminal's end so
        while part := os.read(ours, 4096):
            shown += part
    os.close(ours)
    assert re.search(r"\r100%\|.*\| 1/1 jobs", shown.decode())

    (tmp_path / "results/instances/a/n1.nc").write_text("damaged")
    output = run([*CV4Q, "mine.yaml", "results/shots/a/n1_z.nc"], tmp_path, fails=True)
    assert output.count("A job of simulate failed: results/logs/simulate/a/n1_z.log") == 1
    assert "results/instances/a/n1.nc is truncated" in output
    assert len(output.splitlines()) < 12


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--coffee"], "unrecognized arguments: --coffee"),
        (["other.yaml"], "There is no config file other.yaml."),
        (["--config", "seed"], "name=value"),
    ],
)
def test_a_mistake_in_the_command_takes_two_lines(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["run", *words]) == 2
    error = capsys.readouterr().err
    assert message in error
    assert len(error.splitlines()) <= 2


def test_a_mistake_in_the_config_has_no_traceback(tmp_path):
    (tmp_path / "mine.yaml").write_text("shotz: 5")
    output = run_here(tmp_path, "mine.yaml", status=1)
    assert output == "The config cannot be used.\n- unknown key 'shotz'; did you mean 'shots'?\n"


def test_help_fits_a_screen(capsys):
    assert main(["run", "--help"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert 10 < len(lines) < 24
    assert max(map(len, lines)) <= 80


def test_init_points_only_to_files_that_it_wrote(tmp_path):
    assert main(["init", str(tmp_path)]) == 0
    texts = {path: path.read_text() for path in tmp_path.rglob("*") if path.is_file()}
    pointers = [
        (path, name)
        for path, text in texts.items()
        for name in re.findall(r"[\w./-]+\.md|resources/[\w/-]+\.\w+", text)
    ]
    assert len(pointers) > 5
    for path, name in pointers:
        assert (path.parent / name).exists() or (tmp_path / name).exists(), (path, name)


def test_the_closing_table_has_the_cone_methods_and_the_bias_bound_beside_the_error(tmp_path):
    header, _, row, *_ = closing_lines(
        tmp_path,
        [("a", 3, "z", "mean")],
        value={"basic": np.nan, "lightcone": 0.56, "surrogate": 0.5591},
        stderr={"basic": np.nan, "lightcone": 0.004, "surrogate": 0.0011},
        bias_bound=0.0991,
    )
    assert header.split() == ["n_trot", "observable", "surrogate", "lightcone"]
    assert " ".join(row.split()) == "3 mean 0.5591 ± 0.0011 (bias bound 0.1) 0.5600 ± 0.0040 (bias bound 0.1)"


def test_each_experiment_has_a_table_that_fits_80_columns(tmp_path):
    lines = closing_lines(
        tmp_path,
        [(name, 12, basis, "nearest_2") for name in ("a_long_name_for_a_chain", "ring") for basis in "yz"],
        value={"lightcone": -0.6156, "surrogate": -0.6156},
        stderr={"lightcone": 0.0093, "surrogate": 0.0053},
        exact=-0.6208,
        noise_shift=0.0076,
    )
    assert (lines[0], lines[6]) == ("a_long_name_for_a_chain", "ring")
    assert " ".join(lines[3].split()) == "12 y nearest_2 -0.6156 ± 0.0053 -0.6156 ± 0.0093 0.0076 -0.6208"
    assert max(map(len, lines[:-1])) <= 80


def test_the_closing_table_has_the_value_before_the_correction(tmp_path):
    numbers = {"value": {"cv2": 0.5}, "stderr": {"cv2": 0.02}, "uncorrected": 0.4, "uncorrected_stderr": 0.01}
    for checks, row, legend in (
        (50, "1 mean 0.500 ± 0.020 0.400 ± 0.010", "corrected by checks"),
        (0, "1 mean 0.500 ± 0.020", "trusts the noise model"),
    ):
        lines = closing_lines(tmp_path, [("a", 1, "z", "mean")], checks=checks, **numbers)
        assert " ".join(lines[2].split()) == row
        assert legend in lines[3]


def test_many_tasks_get_the_summary_and_a_few_warnings(tmp_path):
    tasks = [("a", n, "z", "mean", lost(n)) if n % 2 else ("a", n, "z", "mean") for n in range(300)]
    lines = closing_lines(tmp_path, tasks, value={"cv2": 0.5}, stderr={"cv2": 0.1}, daf={"cv2": 2.5})
    assert lines[:6] == [
        "Percentiles of the claimed DAF (and SORP) over 300 tasks",
        "",
        "method                     25th        50th        75th        90th",
        "-------------------  ----------  ----------  ----------  ----------",
        "The paper's methods",
        "cv2                  2.50 (60%)  2.50 (60%)  2.50 (60%)  2.50 (60%)",
    ]
    assert lines[7].startswith("150 of 300 results have a warning")
    assert lines[8] == "- a, n_trot 1, z, mean: Qubit 1 is lost."
    assert lines[11] == "- … and 147 more, which the report lists."
    assert lines[12] == "docs/warnings.md gives the cause and the remedy of each."
    assert len(lines) == 15


def test_warnings_about_other_qubits_stand_apart_and_hide_no_other_kind(tmp_path):
    diagnostics = [lost(qubit) for qubit in (0, 3, 0, 7)]
    diagnostics += [Diagnostic(DiagnosticKind.FEW_CHECKS, f"There are {count} checks.") for count in (12, 20)]
    tasks = [("a", 1, "z", f"o{n}", diagnostic) for n, diagnostic in enumerate(diagnostics)]
    lines = closing_lines(tmp_path, tasks, value={"cv2": 0.5}, stderr={"cv2": 0.1})
    assert [line for line in lines if line.startswith("- ")] == [
        "- a, n_trot 1, z, o0 and 1 more: Qubit 0 is lost.",
        "- a, n_trot 1, z, o4 and 1 more: There are 12 checks.",
        "- a, n_trot 1, z, o1: Qubit 3 is lost.",
        "- … and 1 more, which the report lists.",
    ]


def test_missing_batches_are_shown_and_not_an_older_report(tmp_path):
    (tmp_path / "missing.md").write_text("2 batches are missing:\n\n- a/n1\n- a/n2\n")
    assert closing_text("all", tmp_path).endswith("- a/n1\n- a/n2")
    (tmp_path / "report.html").touch()
    os.utime(tmp_path / "report.html", (0, 0))
    assert closing_text("all", tmp_path).startswith("2 batches")
