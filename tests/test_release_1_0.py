"""What release 1.0.0 promised: its programs keep working and its data keeps opening.

Add to these pins when you add to the product. Never edit or regenerate what is pinned.
"""

import inspect
import json
import shutil
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cv4q
from cv4q.cli.main import main
from cv4q.files.netcdf import read_netcdf
from cv4q.quantum.planning.plan import Plan
from cv4q.statistics.result import Departure, Term
from cv4q.study.setup.config import Config
from support import DATA
from support.workflows import NUMBERS, snakemake, table

RELEASE = DATA / "release-1"
ADAPTERS = ("lindblad", "executor", "mitiq", "cutting", "slc")


def parameters(function):
    """The signature without its annotations."""
    signature = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def public_surface():
    for module in (cv4q, *(import_module(f"cv4q.adapters.{name}") for name in ADAPTERS)):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(thing) and issubclass(thing, Warning):
                yield f"{path}: {thing.__base__.__name__}"
                continue
            yield path + parameters(thing)
            for member in (
                name for name in vars(thing) if not name.startswith("_") and inspect.isclass(thing)
            ):
                value = getattr(thing, member)
                yield f"{path}.{member}{parameters(value) if callable(value) else ''}"
    for returned in (Term, Departure, Plan):  # they are not exported, but public calls give them
        yield returned.__name__ + parameters(returned)
    yield from (f"Term.{name}" for name in Term.__annotations__)
    schema = Config.model_json_schema()
    for section in (schema, *schema["$defs"].values()):
        for key, about in section["properties"].items():
            yield f"config {section['title']}.{key} = {json.dumps(about.get('default'))}"


def pinned_signature(text):
    """A pin's parameters. Their defaults are literals."""
    return inspect.signature(eval(f"lambda {text[text.index('(') + 1 : -1]}: None", {"nan": "nan"}))


def old_calls_work(old, new):
    """Each old parameter keeps its name, place, kind and default, and each new one is optional."""
    old, new = (list(pinned_signature(text).parameters.values()) for text in (old, new))
    positional = [parameter for parameter in old if parameter.kind != parameter.KEYWORD_ONLY]
    return (
        new[: len(positional)] == positional
        and all(parameter in new for parameter in old)
        and all(parameter.default is not parameter.empty for parameter in new if parameter not in old)
    )


@pytest.mark.parametrize(
    ("new", "works"),
    [
        ("f(a, b=1, c=2, *, d=3, e=4)", True),
        ("f(a, c=2, b=1, *, d=3)", False),
        ("f(a, b=2, *, d=3)", False),
        ("f(a, b=1)", False),
        ("f(a, b=1, *, d=3, e)", False),
        ("f(a, *, b=1, d=3)", False),
    ],
)
def test_the_check_of_signatures(new, works):
    assert old_calls_work("f(a, b=1, *, d=3)", new) == works


def with_changed_default(pin):
    """These defaults have changed on purpose, and CHANGELOG.md gives the upgrade step."""
    changes = {"cv4q.Batch": ("checks=0", "checks=None"), "cv4q.plan": ("checks=False", "checks=True")}
    return pin.replace(*changes.get(pin.partition("(")[0], ("", "")))


def test_the_public_surface():
    """Every pin holds, and every public name has one."""
    lines = (line for path in DATA.glob("public_surface*.txt") for line in path.read_text().splitlines())
    pins, now = (
        list(map(with_changed_default, lines)),
        {line.partition("(")[0]: line for line in public_surface()},
    )
    assert {pin.partition("(")[0] for pin in pins} == set(now)
    for pin in pins:
        assert "(" not in pin or old_calls_work(pin, now[pin.partition("(")[0]]), pin


def test_the_targets(tmp_path):
    assert {"all", "calibrate", "plan", "export"} <= set(snakemake(tmp_path, "--list-target-rules").split())


@pytest.mark.parametrize(
    "path", sorted(RELEASE.glob("results/**/*.nc")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_result_files_open_whole(path):
    dataset = xr.load_dataset(path)
    data, settings = read_netcdf(path, dataset.cv4q_kind)
    assert settings["seed"] == 7
    assert set(data) == set(dataset.variables)
    for name, values in data.items():
        np.testing.assert_array_equal(values, dataset[name])


def test_the_results_folder_has_every_kind_of_file():
    kinds = {xr.load_dataset(path).cv4q_kind for path in RELEASE.glob("results/**/*.nc")}
    assert kinds == {"instances", "shots", "controls", "series", "estimates", "replicates", "calibration"}


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
def test_the_stored_shots_still_give_the_stored_estimates():
    instances = xr.load_dataset(RELEASE / "results/instances/chain/n3.nc")
    outcomes = read_netcdf(RELEASE / "results/shots/chain/n3_z.nc", "shots")[0]["outcome"]
    x = cv4q.expectation_values(outcomes, {"Z0 Z1": 1, "Z2": 0.5})
    result = cv4q.estimate(cv4q.QPD(instances.q.values, instances.p.values), instances.k.values, x)
    (stored,) = table(RELEASE).query("method == 'cv2'").itertuples()
    assert (result.value, result.stderr) == pytest.approx((stored.value, stored.stderr), rel=1e-9)


def test_the_config_still_runs_over_its_old_results(tmp_path):
    """Another release may draw other random numbers, but the tasks and columns stay."""
    folder = shutil.copytree(RELEASE, tmp_path / "old")
    snakemake(folder, NUMBERS)
    old, new = table(RELEASE), table(folder)
    assert list(new)[: len(old.columns)] == list(old)
    fixed = ["experiment", "n_trot", "basis", "observable", "method", "exact", "gamma"]
    pd.testing.assert_frame_equal(new[fixed], old[fixed], rtol=1e-9)


def test_a_users_netcdf_file_and_the_flags(tmp_path, capsys):
    assert (
        main(
            [
                "estimate",
                str(RELEASE / "samples.nc"),
                "--method",
                "cv2",
                "--json",
                "--output",
                str(tmp_path / "o.nc"),
            ]
        )
        == 0
    )
    rows = json.loads(capsys.readouterr().out)
    stored = xr.load_dataset(RELEASE / "samples_estimates.nc")
    assert [list(row) for row in rows] == [["observable", "method", "value", "stderr", "daf", "sorp"]] * 2
    assert [row["value"] for row in rows] == pytest.approx(stored.value.values.ravel().tolist(), rel=1e-9)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "o.nc"), stored)
