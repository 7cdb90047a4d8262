"""Puts the report together."""

import base64
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import xarray as xr
import yaml
from jinja2 import DictLoader, Environment, StrictUndefined

from cv4q import __version__, notices
from cv4q.study import panels
from cv4q.study.methods import OUR_METHODS
from cv4q.study.page import cells
from cv4q.study.page.experiment import ExperimentSection
from cv4q.study.page.warnings import shown_warnings
from cv4q.study.settings import Reporting
from cv4q.study.tables import headline, summary
from cv4q.study.tables.tasks import by_experiment, methods_of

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
    whole: panels.Tile
    panels: list[panels.Tile]
    caption: str


class Best(NamedTuple):
    whose: str
    method: str
    daf: str
    by_experiment: dict[str, str]
    saved: str  # in device time; empty if that is not known


def page(
    estimates: xr.Dataset,
    terms: xr.Dataset,
    departures: xr.Dataset,
    pngs: Mapping[str, bytes],
    settings: Reporting,
) -> str:
    """`pngs` has the figures by their paths under figures/, with no suffix."""
    images = {
        name: Image(
            number, base64.b64encode(png).decode(), *panels.read(png), settings.captions[Path(name).name]
        )
        for number, (name, png) in enumerate(pngs.items())
    }
    experiments = [
        ExperimentSection(name, tasks, terms, departures, settings)
        for name, tasks in by_experiment(estimates).items()
    ]
    methods = methods_of(estimates)
    has_percentiles = int(summary.has_daf(estimates).sum()) >= _FEWEST_TASKS and methods != ["basic"]
    with_residual = headline.meaningful(estimates, "residual").notnull().any("method")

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
        tasks=estimates.sizes["task"],
        sizes=list(dict.fromkeys(zip(estimates.instances.values, estimates.shots.values, strict=True))),
        methods=methods,
        leading=headline.leading(estimates),
        experiments=experiments,
        warnings=shown_warnings({section.name: section.estimates for section in experiments}),
        warnings_page=notices.PAGE,
        doubted=int((estimates.warning != "").sum()),
        columns={name for experiment in experiments for name in experiment.values.header},
        has_checks=any(experiment.checked for experiment in experiments),
        has_daf=any(experiment.has_daf for experiment in experiments),
        gains=has_percentiles and summary.summaries(estimates, settings.published),
        best=has_percentiles and _best(estimates, experiments, settings.instance_cost),
        has_residuals=int(with_residual.sum()) >= _FEWEST_TASKS,
        config_text=yaml.safe_dump(
            settings.config, sort_keys=False, default_flow_style=None, allow_unicode=True
        ),
        versions={"cv4q": __version__, "Python": platform.python_version()}
        | {n: version(n) for n in _PACKAGES},
    )


def _best(estimates: xr.Dataset, experiments: list[ExperimentSection], instance_cost: float) -> list[Best]:
    """Among the paper's methods and among ours, the one with the largest median."""
    overall, saved = _median_dafs(estimates), summary.median_saved(estimates, instance_cost)
    apart = {section.name: _median_dafs(section.estimates) for section in experiments if section.has_daf}
    best = []
    for whose, is_ours in (("the paper's", False), ("cv4q's", True)):
        if rivals := [m for m in methods_of(estimates) if m != "basic" and (m in OUR_METHODS) == is_ours]:
            method = max(rivals, key=overall.__getitem__)
            medians = {name: cells.figures(dafs[method]) for name, dafs in apart.items() if len(apart) > 1}
            saving = cells.figures(saved[method]) if method in saved else ""
            best.append(Best(whose, method, cells.figures(overall[method]), medians, saving))
    return best


def _median_dafs(estimates: xr.Dataset) -> dict[str, float]:
    return {method: median for method, (_, median, *_) in summary.daf_percentiles(estimates).items()}
