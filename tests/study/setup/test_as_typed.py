"""What YAML would take for a number, a date, a boolean or null means what was typed."""

import sys

import pytest
from snakemake.cli import parse_config
from snakemake.settings.types import ConfigSettings

from cv4q.study.setup.config import check_config
from cv4q.study.setup.config_file import read_layers
from support.workflows import run, table, write_config

NAMES = ["2026_01_02", "010", "1.1", "1.10", "1e3", "0x10", "12:30", "2026-01-02", "no", "on", "yes", "null"]
EXPERIMENT = "{{name: {}, ising: {{qubits: 2}}, n_trot: 1, noise: {}, observables: {{{}}}}}"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def experiments(names=NAMES, observables=NAMES, noise="{uniform: {two_qubit: 0.01}}"):
    sums = ", ".join(f"{name}: Z0" for name in observables)
    return "[" + ", ".join(EXPERIMENT.format(name, noise, sums) for name in names) + "]"


def through_snakemake(folder, *texts, entries=()):
    files = [folder / f"{number}.yaml" for number in range(len(texts))]
    for file, text in zip(files, texts, strict=True):
        file.write_text(text)
    given = ConfigSettings(config=parse_config(entries), configfiles=files)
    return check_config(*read_layers(given.overwrite_config, files, local=True, command_line=given.config))


@pytest.mark.parametrize("way", ["local", "configfile", "config", "merged"])
def test_names(tmp_path, way):
    text = f"experiments: {experiments()}"
    if way == "local":
        write_config(tmp_path, text)
    texts = {"configfile": [text], "merged": [f"{text}\nseed: 1", "shots: 5"]}.get(way, [])
    entries = {"config": [f"experiments={experiments()}"], "merged": ["seed=2"]}.get(way, [])
    config = through_snakemake(tmp_path, *texts, entries=entries)
    assert [experiment.name for experiment in config.experiments] == NAMES
    assert sorted(config.experiments[0].observables) == sorted(NAMES)


@pytest.mark.parametrize("name", ["2026_01_02", "2026-01-02", "0x10", "no"])
def test_files(tmp_path, name):
    keys = f"step: {name}, prepare: null, n_trot: 1, noise: {name}, scales: {name}, pack: yes, device: off"
    (experiment,) = through_snakemake(tmp_path, f"experiments: {{name: a, {keys}}}").experiments
    assert (experiment.step, experiment.noise.file, experiment.scales) == (name,) * 3
    assert (experiment.prepare, experiment.pack, experiment.device) == (None, True, False)


@pytest.mark.parametrize(
    ("text", "number"), [("1_000", 1000), ("0x1b", 27), ("0b101", 5), ("+7", 7), ("1e3", 1000), ("007", 7)]
)
def test_numbers(tmp_path, text, number):
    config = through_snakemake(tmp_path, f"seed: {text}\nprecision: {text}\nshot_seconds: 1e-3")
    assert (config.seed, config.precision, config.shot_seconds) == (number, number, 0.001)


def test_a_leading_zero_is_not_octal_and_the_command_line_wins(tmp_path):
    assert through_snakemake(tmp_path, "seed: 010").seed == 10
    assert through_snakemake(tmp_path, "seed: 010", entries=["seed=8"]).seed == 8


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("shots: 1:30", "should be a number, not '1:30'"),
        ("shots: yes", "should be a number, not 'yes'"),
        (f"experiments: {experiments(['~'])}", "'~' is not a usable name"),
        ("experiments: {ising: {qubits: 2, J: 0,15}}", "decimal comma"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        through_snakemake(tmp_path, text)


def test_snakemakes_values_hold_where_a_config_file_is_a_pipe(tmp_path):
    (tmp_path / "mine.yaml").write_text("seed: 1\nshots: 5")
    layers = read_layers({"seed": 2, "shots": 5}, ["mine.yaml", "drained pipe"], local=False)
    assert (check_config(*layers).seed, check_config(*layers).shots) == (2, 5)


def test_a_config_whose_text_is_out_of_reach():
    entry = {"ising": {"qubits": 2}, "n_trot": 1, "noise": {"uniform": {}}}
    with pytest.warns(UserWarning, match="came as the number 8. .* quote it"):
        assert check_config({"experiments": entry | {"name": 8}}).experiments[0].name == "8"
    for name in (1.1, False, None):
        with pytest.raises(ValueError, match="quote"):
            check_config({"experiments": entry | {"name": name}})


@pytest.mark.slow
def test_names_reach_the_tables_the_folders_and_the_report(tmp_path):
    names, observables = ["010", "12:30"], ["1.10", "null"]
    text = f"instances: 40\nshots: 8\nmethods: [lightcone]\nexperiments: {experiments(names, observables)}"
    (tmp_path / "mine.yaml").write_text(text)
    output = run([sys.executable, "-m", "cv4q", "run", "mine.yaml", "--cores=2"], tmp_path)
    for name in ("estimates", "terms"):
        rows = table(tmp_path, name)
        assert (sorted(set(rows.experiment)), sorted(set(rows.observable))) == (names, observables)
    assert sorted(path.name for path in (tmp_path / "results/shots").iterdir()) == names
    report = (tmp_path / "results/report.html").read_text()
    assert all(f">{name}</h2>" in report for name in names)
    assert all(name in output for name in names + observables)
