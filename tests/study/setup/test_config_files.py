"""Config files that are empty, huge when unfolded, or random get a clear refusal."""

import contextlib

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from cv4q.cli.main import main
from cv4q.study.setup.config import Config
from cv4q.study.setup.config_file import read_layers, read_yaml
from cv4q.study.setup.study import checked_study
from support.configs import load_config
from support.workflows import snakemake_in_process, tiny, write_config

BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12))
MERGES = "a0: &a0 {x: 1}\n" + "".join(f"a{i + 1}: &a{i + 1} {{<<: [{f'*a{i}, ' * 9}]}}\n" for i in range(12))
CHAIN = "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(2000))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((text, "holds no setting") for text in ("", "# seed: 1\n", "{}", "---\n", "\ufeff\n")),
        ("seed: " + "[" * 100_000, "line 1: .*nested over"),
        ("".join(f"{' ' * i}a:\n" for i in range(1000)), "line 20: .*nested over"),
        ("seed: &a [*a]", "nested over"),
        (CHAIN, "nested over"),
        (BOMB, "aliases repeat over"),
        (MERGES, "aliases repeat over"),
        *((f"seed: {value}", "malformed") for value in ("!!timestamp x", "!!bool x", "!!int ''")),
        ("#" * 2**23, "the limit is"),
    ],
    ids=lambda value: ascii(value[:12]),
)
def test_refusals(tmp_path, text, message):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(ValueError, match=f"mine.yaml.*{message}"):
        read_yaml(tmp_path / "mine.yaml")


def test_aliases_in_moderation(tmp_path):
    (tmp_path / "mine.yaml").write_text("a: &a {x: [1]}\nb: {<<: *a, y: *a}")
    assert read_yaml(tmp_path / "mine.yaml")["b"] == {"x": ["1"], "y": {"x": ["1"]}}


def test_an_empty_file_by_each_way(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(write_config(tmp_path, "{}"))
    for arguments in (
        {},
        {"files": ["config/config.yaml"], "local": False},
        {"files": ["pipe"], "local": False},
    ):
        with pytest.raises(ValueError, match="holds no setting"):
            load_config({}, **arguments)
    assert main(["run", "--configfile=config/config.yaml"]) != 0
    assert "holds no setting" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "with keys at top level"), ("{}", "holds no setting"), (BOMB, "aliases repeat over")],
    ids=["nothing", "no key", "aliases"],
)
def test_through_snakemakes_own_reader(tmp_path, text, message):
    (tmp_path / "mine.yaml").write_text(text)
    assert message in snakemake_in_process(tmp_path, "--configfile", "mine.yaml", fails=True)


SCHEMA = Config.model_json_schema()
KEYS = sorted({key for model in (SCHEMA, *SCHEMA["$defs"].values()) for key in model["properties"]})
FILES = ["resources/noise/ibm_hanoi_4q.csv", "resources/circuits/qaoa_step.qasm", "resources", "~x"]
LABELS = ["z", "xyz", "Z0", "Z0 Z1", "I", "weight_1", "weight_0", "cx 0 1"]
WORDS = st.sampled_from([*KEYS, *FILES, *LABELS, "from", "to", "cv4", "aer", "1e999", "0,5"])
EXTREMES = st.sampled_from([0, 1, 4, 10**400, 1e308, 1e-320, "\0", "x" * 5000, "²", "9" * 5000])
LEAVES = WORDS | EXTREMES | st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5)
VALUES = st.recursive(
    LEAVES | st.dates() | st.binary(max_size=2),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(LEAVES, inner, max_size=3),
    max_leaves=4,
)


@st.composite
def damaged_configs(draw):
    """A good config with one value replaced or added, and sometimes a piece of YAML put in at random."""
    config = yaml.safe_load(yaml.safe_dump(tiny()))
    (experiment,) = config["experiments"]
    experiment["observables"] = {"o": {"Z0": 1}}
    noise, observables = experiment["noise"], experiment["observables"]
    section = draw(
        st.sampled_from(
            [config, experiment, experiment["ising"], noise, noise["uniform"], observables, observables["o"]]
        )
    )
    section[draw(st.sampled_from(list(section)) | WORDS)] = draw(LEAVES | VALUES)
    text = yaml.safe_dump(config, sort_keys=False)
    pieces = [
        "&a ",
        "*a",
        "!!set ",
        "!!omap ",
        "!!float ",
        "<<: ",
        "? ",
        "[",
        "{",
        "\t",
        "'",
        "\n---\n",
        "\0",
    ]
    place = draw(st.integers(0, len(text)))
    return text[:place] + draw(st.sampled_from([""] * 40 + pieces)) + text[place:]


@settings(max_examples=60)
@given(damaged_configs())
def test_only_clear_refusals_come_out(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "damaged.yaml"
    path.write_text(text)
    with contextlib.suppress(ValueError):
        study = checked_study(read_layers({}, [path], local=False))
        assert study.report().settings.seed >= 0
