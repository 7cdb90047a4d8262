"""For each kind of edit: which jobs run, and that the results equal those of a run from scratch."""

import shutil

import pytest

from support import ROOT
from support.workflows import NUMBERS, jobs_due, jobs_run, snakemake, snakemake_in_process, write_config

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("reruns")]

EXPERIMENT_B = """\
  - name: b
    step: step.qasm
    n_trot: 1
    noise: {uniform: {one_qubit: 0.01}}
    observables: {one: Z0, two: {Z0 Z1: 1, Z1: 2}}
"""
CONFIG = f"""\
instances: 20
shots: 16
methods: [basic, cv2]
experiments:
  - name: a
    ising: {{qubits: 2, h: 1, J: 0.15}}
    n_trot: [1]
    noise: noise.csv
    observables: [weight_1]
{EXPERIMENT_B}"""
FILES = {
    "noise.csv": "pauli,layer_1\nXI,0.01\nZY,0.02\n",
    "step.qasm": 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[2];\nry(0.4) q[0];\ncz q[0],q[1];\n',
}

SUMMARIES = {"summarize", "plot_summary", "report"}
AFTER_A = {"estimate/a/y_weight_1", "estimate/a/z_weight_1", "plot_experiment/a"}
AFTER_B = {"estimate/b/z_one", "estimate/b/z_two", "plot_experiment/b"}
SIMULATIONS_A = {"simulate/a/n1_y", "simulate/a/n1_z"}
ALL_OF_A = {"sample/a/n1", "controls/a/cv2"} | SIMULATIONS_A | AFTER_A | SUMMARIES
ANALYSIS = AFTER_A | AFTER_B | SUMMARIES
SIMULATIONS_ON = SIMULATIONS_A | {"simulate/b/n1_z"} | ANALYSIS
EVERYTHING = ALL_OF_A | SIMULATIONS_ON | {"sample/b/n1", "controls/b/cv2", "plot_rho2"}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = write_config(tmp_path_factory.mktemp("finished"), CONFIG)
    for name, text in FILES.items():
        (folder / name).write_text(text)
    assert jobs_run(snakemake_in_process(folder)) == EVERYTHING
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "moved")


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def contents(folder, *patterns):
    return {
        path.relative_to(folder): path.read_bytes()
        for pattern in patterns
        for path in folder.glob(f"results/{pattern}")
    }


def test_edits_without_meaning_run_nothing(folder):
    config = folder / "config/config.yaml"
    edit(config, "instances: 20\nshots: 16\n", "# a comment\nshots: 16.0\ninstances: 20\nreplicates: 7\n")
    edit(config, "h: 1, J: 0.15", "J: 0.15, h: 1.0")
    edit(config, "{one: Z0, two: {Z0 Z1: 1, Z1: 2}}", "{two: {Z1: 2.0, Z0 Z1: 1}, one: Z0}")
    edit(folder / "step.qasm", "qreg", "// a comment\nqreg")
    (folder / "noise.csv").write_text("Pauli;layer_1\nX0;0,010\nZY;0,02\n", encoding="utf-16")
    assert jobs_due(folder) == set()


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        (
            "config",
            "n_trot: [1]",
            "n_trot: [1, 2]",
            {"sample/a/n2", "simulate/a/n2_y", "simulate/a/n2_z", "controls/a/cv2"} | AFTER_A | SUMMARIES,
        ),
        ("config", "[basic, cv2]", "[basic, cv2, cv1]", {"controls/a/cv1", "controls/b/cv1"} | ANALYSIS),
        ("config", "[basic, cv2]", "[basic]", ANALYSIS),
        ("config", "one: Z0,", "one: Z0, new: Z1,", {"estimate/b/z_new", "plot_experiment/b"} | SUMMARIES),
        ("config", "one: Z0,", "", {"plot_experiment/b"} | SUMMARIES),
        ("config", "J: 0.15", "J: 0.3", ALL_OF_A),
        ("noise.csv", "0.02", "0.05", ALL_OF_A),
        ("config", "shots: 16", "shots: 8", SIMULATIONS_ON),
        ("config", EXPERIMENT_B, "", SUMMARIES),
        ("config", "noise.csv", "noise.csv\n    checks: 40", SIMULATIONS_A | AFTER_A | SUMMARIES),
        ("config", "noise.csv", "noise.csv\n    rate_spread: 1", SIMULATIONS_A | AFTER_A | SUMMARIES),
        ("config", "noise.csv", "noise.csv\n    preparation: 0.1", SIMULATIONS_A | AFTER_A | SUMMARIES),
    ],
    ids=[
        "n_trot",
        "method added",
        "method removed",
        "observable added",
        "observable removed",
        "J",
        "rate",
        "shots",
        "experiment removed",
        "checks",
        "rate_spread",
        "preparation",
    ],
)
def test_config_edits(folder, file, old, new, expected):
    edit(folder / file.replace("config", "config/config.yaml"), old, new)
    assert jobs_due(folder) == expected


@pytest.mark.parametrize(
    "replacements",
    [
        {"n_trot: [1]": "n_trot: [1, 2]", "one: Z0,": "new: Z1,", "cv2]": "cv2, cv1]"},
        {"J: 0.15": "J: 0.3", "noise.csv": "noise.csv\n    checks: 40", EXPERIMENT_B: ""},
    ],
    ids=["more of the same circuits", "another circuit"],
)
def test_a_rerun_equals_a_run_from_scratch(folder, finished, replacements):
    for old, new in replacements.items():
        edit(folder / "config/config.yaml", old, new)
    snakemake_in_process(folder, NUMBERS)
    patterns = "estimates.csv", "summary.*"
    incremental = contents(folder, *patterns)
    assert incremental != contents(finished, *patterns)

    shutil.rmtree(folder / "results")
    shutil.rmtree(folder / ".snakemake")
    snakemake_in_process(folder, NUMBERS)
    assert incremental == contents(folder, *patterns)


def test_an_edit_of_the_code_runs_everything_again_with_the_same_results(folder, finished):
    for name in ("workflow", "resources", "envs"):
        shutil.copytree(ROOT / name, folder / name)
    shutil.copy(ROOT / "Snakefile", folder)
    with (folder / "workflow/cv4q/study/points.py").open("a") as source:
        source.write("UNUSED = 1\n")
    assert jobs_run(snakemake(folder, root=folder)) == EVERYTHING
    patterns = "*.csv", "report.html", "figures/**/*.p*"
    assert contents(folder, *patterns) == contents(finished, *patterns)


def test_a_new_version_of_a_library_runs_everything_again(folder, monkeypatch):
    monkeypatch.setattr("cv4q.study.setup.shipped.version", lambda library: "99")
    assert jobs_due(folder) == EVERYTHING


def test_an_edit_is_noticed_even_without_snakemakes_records(folder):
    shutil.rmtree(folder / ".snakemake")
    edit(folder / "config/config.yaml", "J: 0.15", "J: 0.3")
    assert jobs_due(folder) >= ALL_OF_A
