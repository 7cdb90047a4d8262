"""Writes the report: one HTML file that needs nothing else."""

import base64
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from jinja2 import Environment, StrictUndefined

from cv4q import __version__
from cv4q.statistics.metrics import studentized
from cv4q.study import percentiles
from cv4q.study.jobs.job import Job
from cv4q.study.methods import OWN_METHODS
from cv4q.study.settings import Reporting
from cv4q.study.tasks import Estimates

_PACKAGES = ("numpy", "numba", "qiskit", "qiskit-aer", "netCDF4", "matplotlib", "snakemake")
_MOST_ROWS = 2000


def run(job: Job[Reporting]) -> None:
    settings, table = job.settings, Estimates(**next(job.read("estimates")))
    header, sections = percentiles.readable(table, settings.published)
    paths = {path.stem: path for path in map(Path, job.files["figures"])}
    paths |= {f"{path.parent.name}/{path.stem}": path for path in map(Path, job.files["experiment_figures"])}
    figures = {
        name: {"data": base64.b64encode(path.read_bytes()).decode(), "caption": settings.captions[path.stem]}
        for name, path in paths.items()
    }
    versions = {"cv4q": __version__, "Python": platform.python_version()}
    source = Path(__file__).with_name("report.html.jinja").read_text("utf-8")
    template = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True).from_string(source)
    page = template.render(
        config=settings.config,
        config_text=yaml.safe_dump(
            settings.config, sort_keys=False, default_flow_style=None, allow_unicode=True
        ),
        tasks=len(table.exact),
        best=_best(table),
        header=header,
        sections=sections,
        captions=settings.captions,
        published=bool(settings.published),
        figures=figures,
        experiments=[_experiment(table, name, settings) for name in dict.fromkeys(table.experiment)],
        versions=versions | {name: version(name) for name in _PACKAGES},
    )
    job.write_file("page", page)


def _best(table: Estimates) -> list[tuple[str, str, str]]:
    """Among the paper's methods and among ours, the one with the largest median."""
    summary, best = percentiles.by_method(table), []
    for whose, own in (("the paper's", False), ("cv4q's", True)):
        if names := [n for n in table.method if n != "basic" and (n in OWN_METHODS) == own]:
            name = max(names, key=lambda n: summary[n][1])
            best.append((whose, table.label(name), f"{summary[name][1]:.3g}".replace("inf", "∞")))
    return best


def _experiment(table: Estimates, name: str, settings: Reporting) -> dict[str, Any]:
    rows = np.flatnonzero(table.experiment == name)
    doubted = rows[table.warning[rows] != ""]

    # One method, chosen beforehand, shows the bias: each task's smallest error bar would be too small.
    column = len(table.method) - 1
    z = studentized(table.value[:, column], table.stderr[:, column] ** 2, table.exact, np.zeros(1))
    tasks = [
        {
            "keys": [table.n_trot[row], table.basis[row], table.observable[row]],
            "gamma": f"{table.gamma[row]:.3g}",
            "exact": f"{table.exact[row]:.4f}",
            "bias": f"{table.bias[row, column]:+.2g} ± {table.stderr[row, column]:.2g}",
            "off": abs(z[row]) > 3,
            "warning": table.warning[row],
            "needed": [f"{n:,.0f}" if n < 1e9 else f"{n:.1e}" for n in table.instances_needed[row]],
        }
        for row in rows[:_MOST_ROWS]
    ]
    return {
        "name": name,
        "count": len(rows),
        "tasks": tasks,
        "methods": [(table.label(m, rows), m in OWN_METHODS) for m in table.method],
        "doubted": len(doubted),
        "doubted_depths": ", ".join(map(str, np.unique(table.n_trot[doubted]))),
        "first_warning": "".join(table.warning[doubted[:1]]),
        "wrong_noise": name in settings.wrong_noise,
        "off": int((np.abs(z[rows]) > 3).sum()),
    }
