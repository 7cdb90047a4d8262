"""Puts a study's report together: it gathers what the Jinja templates beside this file show, and fills them.

A method's DAF is the basic estimator's variance over its own.
"""

import base64
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import xarray as xr
import yaml
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from cv4q import __version__, notices
from cv4q.formatting import counted
from cv4q.statistics.methods import BASIC, EXTRAPOLATE, METHODS
from cv4q.study.page.experiment import ExperimentSection
from cv4q.study.page.warnings import shown_warnings
from cv4q.study.page.wording import significant
from cv4q.study.settings import Reporting
from cv4q.study.tables import headline, summary
from cv4q.study.tables.tasks import by_experiment, methods_of
from cv4q.study.tasks import STUDY_METHODS

_PACKAGES = ("numpy", "numba", "qiskit", "qiskit-aer", "netCDF4", "matplotlib", "snakemake")
_FEWEST_TASKS = 20  # for percentiles, or a distribution of residuals


class FigureImage(NamedTuple):
    """A figure's PNG file, with the fields of its `Sheet.layout`, in pixels."""

    png: bytes
    width: int
    height: int
    panels: list[dict[str, int]]  # each has its left, top, width and height

    @property
    def base64(self) -> str:
        return base64.b64encode(self.png).decode()


class BestMethod(NamedTuple):
    """The method with the largest median DAF in one group of methods, with its figures as text."""

    whose: str  # the group
    method: str
    daf: str
    by_experiment: dict[str, str]  # the median DAF in each, if there are several
    saved: str  # the factor in device time; empty if that is not known


def report_html(
    estimates: xr.Dataset,
    terms: xr.Dataset,
    departures: xr.Dataset,
    images: Mapping[str, FigureImage],
    settings: Reporting,
) -> str:
    """Return the whole page. `images` has the figures by their paths under figures/, with no suffix."""
    experiments = [
        ExperimentSection(name, tasks, terms, departures, settings)
        for name, tasks in by_experiment(estimates).items()
    ]
    methods = methods_of(estimates)
    pec_methods = [name for name in methods if name != EXTRAPOLATE.name]
    gains, best = [], []
    if int(summary.has_daf(estimates).sum()) >= _FEWEST_TASKS and pec_methods != [BASIC.name]:
        gains = summary.summary_tables(estimates, settings.published)
        best = _best_methods(estimates, experiments, settings.instance_cost)
    has_residual = headline.where_meaningful(estimates, "residual").notnull().any("method")
    versions = {"cv4q": __version__, "Python": platform.python_version()}
    versions |= {package: version(package) for package in _PACKAGES}

    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["count"] = counted
    environment.globals.update(images=images, captions=settings.captions)  # the macros see only globals
    return environment.get_template("report.html.jinja").render(
        settings=settings,
        tasks=estimates.sizes["task"],
        sizes=list(dict.fromkeys(zip(estimates.instances.values, estimates.shots.values, strict=True))),
        methods=methods,
        has_pec=bool(pec_methods),
        has_gains=EXTRAPOLATE.name in methods,
        prior_remark=summary.PRIOR_REMARK,
        # With PEC the glossary always explains the basic estimator, against which the gains are measured.
        explained_methods=[
            m for m in STUDY_METHODS.values() if m.name in methods or (m == BASIC and pec_methods)
        ],
        leading=headline.leading_methods(estimates),
        experiments=experiments,
        warnings=shown_warnings({section.name: section.estimates for section in experiments}),
        warnings_page=notices.PAGE,
        tasks_with_warnings=int((estimates.warning != "").sum()),
        columns={name for experiment in experiments for name in experiment.values.header},
        has_checks=any(experiment.tasks_with_checks for experiment in experiments),
        has_daf=any(experiment.has_daf for experiment in experiments),
        gains=gains,
        best=best,
        has_residuals=int(has_residual.sum()) >= _FEWEST_TASKS,
        config_text=yaml.safe_dump(
            settings.config, sort_keys=False, default_flow_style=None, allow_unicode=True
        ),
        versions=versions,
    )


def _best_methods(
    estimates: xr.Dataset, experiments: list[ExperimentSection], instance_cost: float
) -> list[BestMethod]:
    """Return the best of the paper's methods and the best of cv4q's, as far as the study has any."""
    dafs = _median_dafs(estimates)
    time_saved = summary.median_time_saved(estimates, instance_cost)
    dafs_by_experiment = {
        section.name: _median_dafs(section.estimates) for section in experiments if section.has_daf
    }
    rivals = [METHODS[name] for name in methods_of(estimates) if name not in (BASIC.name, EXTRAPOLATE.name)]
    groups = {
        "the paper's": [method.name for method in rivals if method.is_from_paper],
        "cv4q's": [method.name for method in rivals if not method.is_from_paper],
    }
    best = []
    for whose, names in groups.items():
        if not names:
            continue
        winner = max(names, key=lambda name: dafs[name])
        medians = {}
        if len(dafs_by_experiment) > 1:
            medians = {name: significant(its_dafs[winner]) for name, its_dafs in dafs_by_experiment.items()}
        saved = significant(time_saved[winner]) if winner in time_saved else ""
        best.append(BestMethod(whose, winner, significant(dafs[winner]), medians, saved))
    return best


def _median_dafs(estimates: xr.Dataset) -> dict[str, float]:
    position = summary.PERCENTILES.index(50)
    return {method: values[position] for method, values in summary.daf_percentiles(estimates).items()}
