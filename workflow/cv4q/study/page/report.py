"""Puts the report together."""

import base64
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml
from jinja2 import DictLoader, Environment, StrictUndefined

from cv4q import __version__
from cv4q.study import tiles
from cv4q.study.methods import OWN_METHODS
from cv4q.study.page import cells
from cv4q.study.page.experiment import ExperimentSection
from cv4q.study.settings import Reporting
from cv4q.study.tables import headline, summary
from cv4q.study.tables.estimates import Estimates, TermTable

# The page first. A job's fingerprint finds them by these names.
_TEMPLATES = (
    "report.html.jinja",
    "parts.html.jinja",
    "experiment.html.jinja",
    "gains.html.jinja",
    "glossary.html.jinja",
    "style.css.jinja",
)
_PACKAGES = ("numpy", "numba", "qiskit", "qiskit-aer", "netCDF4", "matplotlib", "snakemake")
_FEWEST_TASKS = 20  # for percentiles, or a distribution of residuals


class Image(NamedTuple):
    number: int
    data: str
    whole: tiles.Tile
    tiles: list[tiles.Tile]
    caption: str


class Best(NamedTuple):
    whose: str
    method: str
    daf: str
    by_experiment: dict[str, str]
    saved: str  # in device time; empty if that is not known


def page(table: Estimates, terms: TermTable, pngs: Mapping[str, bytes], settings: Reporting) -> str:
    """`pngs` has the figures by their paths under figures/, with no suffix."""
    images = {
        name: Image(
            number, base64.b64encode(png).decode(), *tiles.read(png), settings.captions[Path(name).name]
        )
        for number, (name, png) in enumerate(pngs.items())
    }
    names = dict.fromkeys(table.experiment.tolist())
    experiments = [
        ExperimentSection(name, headline.of_experiment(table, name), terms, settings) for name in names
    ]
    has_percentiles = summary.compared(table).sum() >= _FEWEST_TASKS and any(table.method != "basic")
    residuals = headline.meaningful(table, table.residual)

    sources = {name: Path(__file__).with_name(name).read_text("utf-8") for name in _TEMPLATES}
    environment = Environment(
        loader=DictLoader(sources),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["count"] = lambda number, noun: f"{number:,} {noun}{'s' * (int(number) != 1)}"
    environment.globals["images"] = images
    return environment.get_template(_TEMPLATES[0]).render(
        settings=settings,
        tasks=len(table.n_trot),
        sizes=list(dict.fromkeys(zip(table.instances.tolist(), table.shots.tolist(), strict=True))),
        methods=table.method.tolist(),
        leading=list(headline.leading(table)),
        experiments=experiments,
        columns={name for experiment in experiments for name in experiment.values.header},
        has_daf=any(experiment.has_daf for experiment in experiments),
        gains=has_percentiles and summary.tables(table, settings.published),
        best=has_percentiles and _best(table, experiments, settings.instance_cost),
        has_residuals=(~np.isnan(residuals)).any(axis=1).sum() >= _FEWEST_TASKS,
        config_text=yaml.safe_dump(
            settings.config, sort_keys=False, default_flow_style=None, allow_unicode=True
        ),
        versions={"cv4q": __version__, "Python": platform.python_version()}
        | {n: version(n) for n in _PACKAGES},
    )


def _best(table: Estimates, experiments: list[ExperimentSection], instance_cost: float) -> list[Best]:
    """Among the paper's methods and among ours, the one with the largest median."""
    overall, best = summary.by_method(table), []
    saved = {m: cells.figures(own) for m, own in summary.median_saved(table, instance_cost).items()}
    each = {own.name: summary.by_method(own.table) for own in experiments if own.has_daf}
    for whose, is_ours in (("the paper's", False), ("cv4q's", True)):
        if names := [name for name in table.method if name != "basic" and (name in OWN_METHODS) == is_ours]:
            name = max(names, key=lambda name: overall[name][1])
            medians = {key: cells.figures(own[name][1]) for key, own in each.items()} if len(each) > 1 else {}
            best.append(Best(whose, name, cells.figures(overall[name][1]), medians, saved.get(name, "")))
    return best
