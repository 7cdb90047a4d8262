"""Programs that follow the manual keep working: its names, signatures and config keys are pinned.

Add a line to tests/data/public_surface.txt when you add to the product. Change one only together with an
upgrade step in CHANGELOG.md.
"""

import dataclasses
import inspect
import json
from importlib import import_module

import pytest

import cv4q
from cv4q.batch.learning_batch import LearningBatch
from cv4q.estimator.plan import CallPlan, PointPlan
from cv4q.quantum.planning.plan import Plan
from cv4q.statistics.result import Departure, Term
from cv4q.study.setup.config import Config
from support import DATA

ADAPTERS = ("lindblad", "executor", "mitiq", "cutting", "slc")
# Public calls return these. Users read their members, and never construct one.
RETURNED = (cv4q.Estimate, Term, Departure, Plan, CallPlan, PointPlan, LearningBatch)
NOT_IN_THE_MANUAL = {"cv4q.Scales.to_dict", "Estimate.covariance_matrix", "Estimate.observable_names"}


def parameters(function):
    """The signature without its annotations."""
    signature = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def members(kind, path):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own_classes = [base for base in kind.__mro__ if base.__module__.startswith("cv4q.")]
    names = [name for base in own_classes for name in vars(base)]
    for name in dict.fromkeys([*(fields if kind in RETURNED else ()), *names]):
        if not name.startswith("_") and f"{path}.{name}" not in NOT_IN_THE_MANUAL:
            value = getattr(kind, name, None)
            yield f"{path}.{name}{parameters(value) if callable(value) else ''}"


def config_keys(section, definitions, path=""):
    """Yield each key as users write it, such as `experiments.ising.h`, with its default."""
    for key, about in section["properties"].items():
        yield f"config {path}{key} = {json.dumps(about.get('default'))}"
        for name, inner_section in definitions.items():
            if f'"#/$defs/{name}"' in json.dumps(about) and "properties" in inner_section:
                yield from config_keys(inner_section, definitions, f"{path}{key}.")


def public_surface():
    for module in (cv4q, *(import_module(f"cv4q.adapters.{name}") for name in ADAPTERS)):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(thing) and issubclass(thing, Warning):
                yield f"{path}: {thing.__base__.__name__}"
            elif thing not in RETURNED:
                yield path + parameters(thing)
                if inspect.isclass(thing):
                    yield from members(thing, path)
    for kind in RETURNED:
        yield from members(kind, kind.__name__)
    schema = Config.model_json_schema()
    yield from config_keys(schema, schema["$defs"])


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


def test_every_pin_holds_and_every_public_name_has_one():
    pins = (DATA / "public_surface.txt").read_text().splitlines()
    now = {line.partition("(")[0]: line for line in public_surface()}
    assert {pin.partition("(")[0] for pin in pins} == set(now)
    for pin in pins:
        assert "(" not in pin or old_calls_work(pin, now[pin.partition("(")[0]]), pin
