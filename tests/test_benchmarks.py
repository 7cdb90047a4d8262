"""Every part of the benchmarks runs at its tiny size, and prints tables of finite numbers."""

import re

import numpy as np
import pytest

from benchmarks.__main__ import PARTS, main
from benchmarks.coverage_grid import CountedShots
from cv4q.quantum.paulis.observables import pauli_sum
from cv4q.quantum.shots.means import term_means
from cv4q.quantum.shots.measurements import Measurements, Shots
from support import ROOT

TABLE_BODY = re.compile(r"^\|[-:| ]+\|\n((?:\|.*\n)*)", re.MULTILINE)


def marked(part):
    marks = []
    if "tiny_run" in (ROOT / f"benchmarks/{part}.py").read_text():  # these share one launch of Snakemake
        marks += [pytest.mark.slow, pytest.mark.xdist_group("tiny_run")]
    if part == "gains_mitiq" and not (ROOT / ".venv-mitiq").exists():
        marks.append(pytest.mark.skip(reason="Mitiq's environment is not built."))
    return pytest.param(part, marks=marks)


@pytest.mark.parametrize("part", [marked(part) for part in PARTS])
def test_a_tiny_run_prints_tables_of_finite_numbers(part, capsys):
    main(["--tiny", part])
    printed = capsys.readouterr().out
    tables = TABLE_BODY.findall(printed)
    assert tables, printed
    for table in tables:
        assert re.search(r"\| +[-+]?\d", table), printed
    assert not re.search(r"\b(nan|inf)\b", printed), printed


def test_the_parts_are_the_modules_with_a_main_and_include_all_that_the_manual_names():
    sources = {path.stem: path.read_text() for path in ROOT.glob("benchmarks/*.py")}
    assert sorted(PARTS) == sorted(name for name, text in sources.items() if "\ndef main(tiny)" in text)
    manual = "".join(page.read_text() for page in ROOT.glob("docs/**/*.md"))
    named = set(re.findall(r"benchmarks/run\s+([a-z_]+)", manual))
    assert named and named <= set(PARTS)


def test_an_unknown_part_is_refused_before_any_runs(capsys):
    with pytest.raises(SystemExit):
        main(["--tiny", "drift", "drfit"])
    printed = capsys.readouterr()
    assert "unknown part drfit" in printed.err
    assert not printed.out


def test_the_coverage_grids_counts_read_as_the_shots_do():
    rng, observable = np.random.default_rng(0), pauli_sum({"Z0": 1, "Z0 Z2": 0.5, "Z1": -2}, 3)
    outcomes = rng.integers(8, size=(40, 16))
    calibration = rng.choice(8, size=(30, 16), p=[0.86] + [0.02] * 7)

    def terms(read):
        return term_means(observable, Measurements({"ZZZ": read(outcomes)}, read(calibration))).terms

    counted = terms(lambda table: CountedShots(np.eye(8)[table].sum(axis=1)))
    np.testing.assert_allclose(counted, terms(lambda table: Shots.of(table, range(3))), atol=1e-12)
