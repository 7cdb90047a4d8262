"""The functions that the rules call. They keep the rule files free of logic."""

import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError
from snakemake.io import local

import cv4q
from cv4q.study.jobs.job import FAILED
from cv4q.study.setup.config_file import load_config
from cv4q.study.setup.shipped import ROOT
from cv4q.study.setup.study import FIGURE, Job, Study

_WILDCARDS = ("experiment", "n_trot", "basis", "control_set", "observable", "chunk")


class Rules:
    """Checks the config and everything that it names, then answers for each rule."""

    def __init__(self, workflow: Any, config: dict[str, Any]) -> None:
        # A workflow that uses ours as a module has a config/config.yaml and config files of its own.
        main = workflow.modifier.is_main_snakefile()
        try:
            files = workflow.config_settings.configfiles if main else ()
            self._study = Study(load_config(config, files, local=main))
        except ValueError as error:
            raise WorkflowError(f"The config cannot be used.\n{error}") from None
        self._settings = self._study.write_settings()
        self._started = time.time()
        self._in_conda = any(
            method.name == "CONDA" for method in workflow.deployment_settings.deployment_method
        )
        self.conda = str(ROOT / "envs/environment.yaml")
        self.experiments = "|".join(map(re.escape, self._study.experiments))
        pngs = [FIGURE.format(name=name) for name in self._study.figure_names()]
        self.figures = [png.removesuffix("png") + suffix for png in pngs for suffix in ("png", "pdf")]

    def inputs(self, rule: str) -> Callable[[Any], dict[str, Any]]:
        def files(wildcards: Any) -> dict[str, Any]:
            job = self._job(rule, wildcards)
            paths = {name: [path for path, _ in files] for name, files in job.inputs.items()}
            return {"settings": local(self._settings[self._key(rule, wildcards)]), **paths}

        return files

    def command(self, wildcards: Any, input: Any, output: Any) -> list[str]:
        """A job's command line. Snakemake does not track a parameter that it derives from the files."""
        files = []
        for name, paths in (*input.items(), *output.items()):
            files += [f"{name}={path}" for path in ([paths] if isinstance(paths, str) else paths)]
        # Jobs import the very package whose code was hashed, also in a clone that is not installed.
        launcher = Path(cv4q.__file__).parent / "study/jobs/__main__.py"
        return ["python" if self._in_conda else sys.executable, "-P", str(launcher), *files]

    def threads(self, rule: str) -> Callable[[Any], int]:
        return lambda wildcards: self._job(rule, wildcards).demand.threads

    def memory(self, rule: str) -> Callable[..., int]:
        return lambda wildcards, attempt: self._job(rule, wildcards).demand.mem_mb(attempt)

    def minutes(self, rule: str) -> Callable[..., int]:
        return lambda wildcards, attempt, threads: self._job(rule, wildcards).demand.minutes(attempt, threads)

    def group(self, rule: str) -> Callable[[Any], str | None]:
        """On a cluster, small jobs of a rule share a submission; the profile says how many."""
        return lambda wildcards: rule if self._job(rule, wildcards).demand.small else None

    def caption(self, figure: str) -> str:
        return str(ROOT / f"workflow/report/{figure}.rst")

    def show_failures(self) -> None:
        """End a failed run with its causes, which on a cluster are otherwise only in the jobs' logs."""
        for log in sorted(Path("results/logs").rglob("*.log")):
            if log.stat().st_mtime >= self._started:
                _, failed, cause = log.read_text("utf-8", "replace").rpartition(FAILED)
                if failed:
                    print(f"{log}: {cause.strip()}", file=sys.stderr)

    def _job(self, rule: str, wildcards: Any) -> Job:
        return self._study.job(*self._key(rule, wildcards))

    def _key(self, rule: str, wildcards: Any) -> tuple[str, ...]:
        key = (rule, *(wildcards[name] for name in _WILDCARDS if hasattr(wildcards, name)))
        if key not in self._settings:
            raise WorkflowError(f"The config asks for no {rule} job with {', '.join(key[1:])}.")
        return key
