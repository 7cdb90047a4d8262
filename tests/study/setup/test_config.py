"""Every mistake in a config gets one clear message before any job starts."""

import pytest
import yaml

from cv4q.study.setup.config import Config, check_config
from cv4q.study.setup.config_file import read_yaml
from cv4q.study.setup.paper import published_percentiles
from cv4q.study.setup.study import Study
from support import ROOT
from support.configs import load_config
from support.workflows import snakemake_in_process, tiny, write_config

HANOI = "resources/noise/ibm_hanoi_4q.csv"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_experiment(**changes):
    config = tiny()
    config["experiments"][0] = {
        k: v for k, v in (config["experiments"][0] | changes).items() if v is not None
    }
    return config


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"shot": 5}, "unknown key 'shot'; did you mean 'shots'"),
        ({"instances": 3}, r"instances: should be greater than or equal to 4 \(found 3\)"),
        ({"instances": 4.5}, "instances: should be a valid integer"),
        ({"instances": True}, "instances: should be a number"),
        ({"shots": "1,024"}, "decimal comma or a thousands separator"),
        ({"shots": 10**400}, "shots: should be less than"),
        ({"precision": 1e-320}, "precision: should be greater than"),
        (with_experiment(ising={"qubits": 3, "h": 1e308}), "ising.h: should be less than"),
        (with_experiment(observables={"e": {"Z0": 10**400}}), "Z0: should be"),
        (with_experiment(noise="~nobody-at-all/x"), "There is no file ~nobody"),
        (with_experiment(noise="x" * 5000), "There is no file xxx"),
        ({"methods": ["cv7"]}, "unknown method 'cv7'"),
        ({"engine": "qulacs"}, "engine: should be 'native' or 'aer'"),
        ({"experiments": []}, "experiments: .*at least 1 item"),
        ({"experiments": tiny()["experiments"] * 2}, "name 'a' appears twice"),
        ({"instances": 10**7, "shots": 10**4}, "GiB for their outcomes"),
        (with_experiment(ising={"qubits": 1000}, n_trot=200), "399,800 rotations; the limit is"),
        (
            with_experiment(readout=0.1) | {"readout_calibration": 10**7, "shots": 10**6},
            "readout_calibration",
        ),
        (with_experiment(nois="x"), r"experiments\[0\]: unknown key 'nois'; did you mean 'noise'"),
        (with_experiment(noise=None), r"experiments\[0\].noise: is missing"),
        (
            with_experiment(noise={"uniform": {"one_qubit": -0.1}}),
            r"noise.uniform.one_qubit: should be greater",
        ),
        (with_experiment(noise="gone.csv"), "experiment a: noise: There is no file gone.csv"),
        (with_experiment(noise=HANOI), r"The noise is for 4 qubits.*\n  layer 1: cx 0 1\n  layer 2: cx 1 2"),
        (with_experiment(noise={"uniform": {"one_qubit": 9}}), "weights are about"),
        (with_experiment(step="x.qasm"), "either ising or step"),
        (with_experiment(ising={"qubits": 3, "J": 0, 15: None}), "decimal comma"),
        (
            with_experiment(ising={"qubits": 40}, n_trot=40) | {"methods": "lightcone"},
            r"qubits live at once, which would take [\d,.]+ GiB",
        ),
        (with_experiment(ising={"qubits": 1001}), "qubits: should be less than or equal to 1000"),
        (with_experiment(ising={"qubits": 99}, observables=["weight_3"]), "weight_3: It has 1.57e.05 terms"),
        (with_experiment(observables={"e": {"weight_1": 2}}), "weight_1 needs its basis"),
        (with_experiment(readout=[0.1, 0.2, 0.3]), "such a pair for each of the 3 qubits"),
        (with_experiment(readout=[0.1, 2]), "readout: should be less than or equal to 1"),
        ({"checks": 1}, "checks: an error bar needs 2 circuits"),
        ({"checks": True}, "checks: should be a number"),
        (with_experiment(checks=-5), r"experiments\[0\].checks: should be greater than or equal to 0"),
        ({"checks": 10**7, "shots": 1024}, "experiment a: checks: 10,000,000 checks would .* the limits are"),
        (
            with_experiment(ising={"qubits": 20}, observables=["weight_10"], checks=50),
            "weight_10: It has 1.85e.05 terms, .* checks",
        ),
        (with_experiment(preparation=0.6), "preparation: .* from 0 to 0.5"),
        (with_experiment(preparation=[0.1, 0.2]), "preparation: .* one for each of the 3 qubits"),
        (with_experiment(preparation="step.qasm"), "preparation: should be a number"),
        (with_experiment(rate_spread=35), "rate_spread: should be less than or equal to 2"),
        (with_experiment(preparation=0.01, device=True), "preparation describes a simulated device"),
        (with_experiment(rate_spread=0.3, device=True), "rate_spread describes a simulated device"),
        (with_experiment(scales="1,5"), "scales: should be less than or equal to 1"),
        (with_experiment(scales="n{n_trot}.json"), "scales: There is no file n1.json"),
        (with_experiment(n_trot={"from": 3, "to": 1}), "from 3 to 1 is empty"),
        (with_experiment(n_trot={"from": 1, "too": 3}), "n_trot.*unknown key 'too'"),
        (with_experiment(n_trot=[0]), r"n_trot\[0\]: should be greater"),
        (with_experiment(n_trot=[2, 2]), "2 appears twice"),
        (with_experiment(bases=["zz"]), "one such letter for each of the 3 qubits"),
        (with_experiment(observables=["weight_4"]), "weight_1 to weight_3"),
        (with_experiment(observables={"e": {"Z0": 1, "X1": 1}}), "observable e: basis z cannot measure X1"),
        (with_experiment(observables={"e": "Z3"}), "Z3 does not fit 3 qubits"),
        (with_experiment(observables={"e": {"Z0": "much"}}), "should be a number"),
    ],
)
def test_mistakes(config, message):
    with pytest.raises(ValueError, match=message):
        Study(load_config(tiny() | config))


@pytest.mark.parametrize(
    "name",
    ["../up", "a/b", "..", "a b", "$(id)", "a;b", "<b>", "$x$", "=1+1", "-x", "{a}", "a\n", "", "x" * 99],
)
def test_names_cannot_be_paths_code_or_markup(name):
    for config in (with_experiment(name=name), with_experiment(observables={name: "Z0"})):
        with pytest.raises(ValueError, match="not a usable name"):
            load_config(config)
    with pytest.raises(ValueError, match="A basis is"):
        Study(load_config(with_experiment(bases=[name])))


def test_the_message_reaches_the_terminal_before_any_job(tmp_path):
    output = snakemake_in_process(write_config(tmp_path, tiny(instanses=10)), fails=True)
    assert "unknown key 'instanses'; did you mean 'instances'?" in output
    assert "Traceback" not in output
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_as_people_save_it(tmp_path, encoding):
    text = """# Größe
Instances: 6e1
Methods: [CV2, Basic]
shots: 32

experiments:
  Name: a
  n_trot: [2, 1]
  ising:
    QUBITS: 3
    j: 0,15
  bases: Z
  observables: Weight_1
  noise:
    uniform:
      one_qubit: 1e-2
      two_qubit: 0,003
"""
    (tmp_path / "saved.yaml").write_text(text, encoding, newline="\r\n")
    assert check_config(read_yaml("saved.yaml")) == check_config(tiny())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nshots: 2\nseed: 3\n", "line 3: the key seed appears twice"),
        ("a:\n\tb: 1\n", "line 2: .*not tabs"),
        ("- 1\n", "key: value"),
    ],
)
def test_broken_yaml(tmp_path, text, message):
    (tmp_path / "broken.yaml").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_yaml("broken.yaml")


def test_later_layers_replace_whole_keys(tmp_path):
    write_config(tmp_path, tiny(seed=1))
    config = load_config({"Seed": 2})
    assert (config.seed, config.instances, config.noiseless_shots, len(config.experiments)) == (
        2,
        60,
        2**20,
        1,
    )
    assert load_config({}, local=False).instances == 200


def test_the_shipped_config_states_the_models_defaults():
    shipped = read_yaml(ROOT / "config/config.yaml")
    assert check_config(shipped) == check_config({"experiments": shipped["experiments"]})


def test_every_key_is_documented():
    text, schema = (ROOT / "config/README.md").read_text(), Config.model_json_schema()
    keys = [key for model in (schema, *schema["$defs"].values()) for key in model["properties"]]
    assert len(keys) > 25
    assert [key for key in keys if f"`{key}`" not in text] == []


def test_observables_go_with_the_bases_that_measure_them():
    observables = {"a": "Z0", "b": {"X0 Z2": 1}, "c": "X1", "d": {"I": 2}}
    study = Study(load_config(with_experiment(bases=None, observables=observables)))
    assert {basis: list(names) for basis, names in study.experiments["a"].observables.items()} == {
        "z": ["a", "d"],
        "xzz": ["b", "d"],
        "x": ["c", "d"],
    }


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("seed: 2025", "seed: 1", True),
        ("J: 0.15", "J: 0.2", False),
        ("shots: 1024", "shots: 99", False),
        ("to: 7", "to: 6", False),
        (HANOI, "edited.csv", False),
    ],
)
def test_only_the_papers_study_gets_the_published_table(tmp_path, old, new, same):
    (tmp_path / "edited.csv").write_text((ROOT / HANOI).read_text().replace("0.000669", "0.000679"))
    config = check_config(yaml.safe_load((ROOT / "config/config.yaml").read_text().replace(old, new)))
    assert bool(published_percentiles(config, list(Study(config).experiments.values()))) == same
