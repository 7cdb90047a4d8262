"""What `cv4q run` and `cv4q init` print and write."""

import os
import pty
import re
import subprocess
import sys
import termios
from contextlib import suppress

import pytest
import yaml

from cv4q.cli.closing import closing_text
from cv4q.cli.main import main
from cv4q.notices import pointing
from support.workflows import run, table, tiny

pytestmark = pytest.mark.xdist_group("terminal")
CV4Q = [sys.executable, "-m", "cv4q", "run"]
HEADER = (
    "experiment,n_trot,basis,observable,method,value,stderr,exact,noisy,noisy_stderr,bias_bound,warning\n"
)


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
    again = run([*CV4Q, "mine.yaml", "--directory", folder], folder)
    assert again.startswith("Nothing to be done")
    assert f"Report: {folder}/results/report.html" in again
    assert run([*CV4Q, "mine.yaml", "--unlock"], folder) == "Unlocked working directory.\n"
    for option in ("--dry-run", "--until=sample"):
        output = run([*CV4Q, "mine.yaml", option, "--full-log", "--config", "seed=5"], folder)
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
    output = run([*CV4Q, "mine.yaml"], tmp_path, fails=True)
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
    rows = [
        f"a,3,z,mean,{method},{value},{error},,0.31,0.002,0.0991,\n"
        for method, value, error in (
            ("basic", "", ""),
            ("lightcone", 0.56, 0.004),
            ("surrogate", 0.5591, 0.0011),
        )
    ]
    (tmp_path / "estimates.csv").write_text(HEADER + "".join(rows))
    header, _, row, *_ = closing_text("all", tmp_path).splitlines()
    assert header.split() == ["n_trot", "observable", "surrogate", "lightcone"]
    assert " ".join(row.split()) == "3 mean 0.5591 ± 0.0011 (bias bound 0.1) 0.5600 ± 0.0040 (bias bound 0.1)"


def test_each_experiment_has_a_table_that_fits_80_columns(tmp_path):
    rows = [
        f"{name},12,{basis},nearest_2,{method},-0.6156,{error},-0.6208,0.3,0.1,0,,0.0076\n"
        for name in ("a_long_name_for_a_chain", "ring")
        for basis in "yz"
        for method, error in (("lightcone", 0.0093), ("surrogate", 0.0053))
    ]
    (tmp_path / "estimates.csv").write_text(HEADER.replace("\n", ",noise_shift\n") + "".join(rows))
    lines = closing_text("all", tmp_path).splitlines()
    assert (lines[0], lines[6]) == ("a_long_name_for_a_chain", "ring")
    assert " ".join(lines[3].split()) == "12 y nearest_2 -0.6156 ± 0.0053 -0.6156 ± 0.0093 0.0076 -0.6208"
    assert max(map(len, lines[:-1])) <= 80


def test_the_closing_table_has_the_value_before_the_correction(tmp_path):
    header = (
        "experiment,n_trot,basis,observable,method,value,stderr,warning,checks,uncorrected,uncorrected_stderr"
    )
    for checks, row, legend in (
        (50, "1 mean 0.500 ± 0.020 0.400 ± 0.010", "corrected by checks"),
        (0, "1 mean 0.500 ± 0.020", "trusts the noise model"),
    ):
        (tmp_path / "estimates.csv").write_text(f"{header}\na,1,z,mean,cv2,0.5,0.02,,{checks},0.4,0.01\n")
        lines = closing_text("all", tmp_path).splitlines()
        assert " ".join(lines[2].split()) == row
        assert legend in lines[3]


def test_many_tasks_get_the_summary_and_a_few_warnings(tmp_path):
    rows = [f"a,{n},z,mean,cv2,0.5,0.1,0.5,0.3,0.1,0,{f'Doubt {n}.' * (n % 2)}\n" for n in range(300)]
    (tmp_path / "estimates.csv").write_text(HEADER + "".join(rows))
    (tmp_path / "summary.md").write_text("Gains\n\n| method | 50th |\n| --- | ---: |\n| **cv2** | 2.6 |\n")
    lines = closing_text("all", tmp_path).splitlines()
    assert lines[:5] == ["Gains", "", "method      50th", "--------  ------", "cv2          2.6"]
    assert lines[6].startswith("150 of 300 results have a warning")
    assert lines[7] == "- a, n_trot 1, z, mean: Doubt 1."
    assert lines[10] == "- … and 147 more, which the report lists."
    assert lines[11] == "docs/warnings.md gives the cause and the remedy of each."
    assert len(lines) == 14


def test_warnings_about_other_qubits_stand_apart_and_hide_no_other_kind(tmp_path):
    warnings = [pointing(f"Qubit {qubit} is lost.", "lost-terms") for qubit in (0, 3, 0, 7)]
    warnings += [pointing(f"There are {count} checks.", "few-checks") for count in (12, 20)]
    rows = [f"a,1,z,o{n},cv2,0.5,0.1,0.5,0.3,0.1,0,{warning}\n" for n, warning in enumerate(warnings)]
    (tmp_path / "estimates.csv").write_text(HEADER + "".join(rows))
    assert [line for line in closing_text("all", tmp_path).splitlines() if line.startswith("- ")] == [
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
