"""The functions that the rules call. They keep the rule files free of logic."""

import compileall
import json
import os
import re
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from snakemake.exceptions import WorkflowError
from snakemake.io import local

from cv4q.files.writing import check_no_batch, write_atomically
from cv4q.study.jobs.job import FAILED
from cv4q.study.settings import Analysed, Executed, Forecasting, digest
from cv4q.study.setup.config_file import read_layers
from cv4q.study.setup.experiment import Series
from cv4q.study.setup.fingerprint import fingerprint
from cv4q.study.setup.mistakes import checked_study
from cv4q.study.setup.shipped import PACKAGE, ROOT
from cv4q.study.setup.study import JobRequest

if TYPE_CHECKING:
    from snakemake.common import Rules
    from snakemake.iocontainers import InputFiles, OutputFiles, Wildcards
    from snakemake.workflow import Workflow

_UNUSED_ENGINE = {"native": "cv4q.quantum.engines.aer", "aer": "cv4q.quantum.engines.native.engine"}
_CONE_METHODS_CODE = ["cv4q.quantum.surrogate", "cv4q.quantum.by_cones"]


def one_of(names: Iterable[str]) -> str:
    """A wildcard's constraint. With no names it matches nothing."""
    return "|".join(map(re.escape, names)) or "(?!)"


_DEFAULT_SUBMISSIONS = 100  # per second


class Jobs:
    """Checks the config and everything that it names, then answers for each job."""

    def __init__(self, workflow: "Workflow", config: dict[str, object], rules: "Rules") -> None:
        # A workflow that uses ours as a module has a config/config.yaml and config files of its own.
        modifier = workflow.modifier
        main = modifier.is_main_snakefile()
        try:
            given = workflow.config_settings
            files, entries = (given.configfiles, given.config) if main else ((), {})
            self.study = checked_study(
                read_layers(config, files, local=main, command_line=entries),
                folder=Path(modifier.path_modifier.replace_prefix("measured/")),
                simulates=not _only_plans(workflow),
            )
        except ValueError as error:
            raise WorkflowError(f"The config cannot be used.\n{error}") from None
        # One that picks single rules also needs the rule that they inherit from.
        if modifier.rule_whitelist:
            modifier.rule_whitelist.add("job")
            modifier.allow_rule_overwrite = True
        self._results = modifier.path_modifier.replace_prefix("results/")
        if not self.study.is_waiting and not workflow.output_settings.dryrun:
            _spare_batch(page := Path(self._results, "missing.md"))
            page.unlink(missing_ok=True)
        self._rules, self._names, self._started = rules, list[str](), time.time()
        self._paths: dict[tuple[str, ...], str] = {}  # of the settings, by rule and wildcards
        self._jobs: dict[str, JobRequest] = {}  # by that path
        self._expected = cache(self._digest_of)
        in_conda = any(method.name == "CONDA" for method in workflow.deployment_settings.deployment_method)
        # Jobs import the very package whose code was hashed, also in a clone that is not installed.
        self._launch = [
            "python" if in_conda else sys.executable,
            "-P",
            str(PACKAGE / "study/jobs/__main__.py"),
        ]
        self.conda = str(ROOT / "envs/environment.yaml")

    def settings(self, rule: str) -> Callable[["Wildcards"], str]:
        """The input file that holds a job's settings. It is named after them and after the job's code.

        So any change re-runs the job. Unlike `params`, this still holds when Snakemake's records are lost.
        """
        self._names.append(rule)
        return lambda wildcards: local(self._settings_path(rule, wildcards))

    def depths(self, wildcards: "Wildcards") -> list[int]:
        return self.study.experiments[wildcards.experiment].depths

    def batch(self, wildcards: "Wildcards") -> str:
        """Without a module's prefix, which Snakemake adds."""
        path = self.study.measured[wildcards.experiment].paths[int(wildcards.n_trot)]
        return "/".join(("measured", *path.parts[-2:]))

    def bases(self, wildcards: "Wildcards") -> list[str]:
        """Those whose shots an estimate uses: a label such as x+z stands for several."""
        return self.study.experiments[wildcards.experiment].runs.get(wildcards.basis, [])

    def control_sets(self, wildcards: "Wildcards") -> list[str]:
        return self.study.control_sets(wildcards.experiment)

    def series(self, wildcards: "Wildcards") -> list[Series]:
        return self.study.series_of(wildcards.experiment)

    def command(self, wildcards: "Wildcards", input: "InputFiles", output: "OutputFiles") -> list[str]:
        """A job's command line. Snakemake does not track a parameter that it derives from the files."""
        words = list(self._launch)
        for name, paths in (*input.items(), *output.items()):
            for path in [paths] if isinstance(paths, str) else paths:
                words.append(f"{name}={path}")
                if path.endswith(".nc") and name in input.keys():  # noqa: SIM118 (it is no dict)
                    words.append(f"{name}.settings={self._expected(str(path))}")
        return words

    def threads(self, wildcards: "Wildcards", input: "InputFiles") -> int:
        return self._jobs[input.settings].demand.threads

    def memory(self, wildcards: "Wildcards", input: "InputFiles", attempt: int) -> int:
        return self._jobs[input.settings].demand.after(self.study.readings).mem_mb(attempt)

    def minutes(self, wildcards: "Wildcards", input: "InputFiles", attempt: int, threads: int) -> int:
        return self._jobs[input.settings].demand.after(self.study.readings).minutes(attempt, threads)

    def group(self, rule: str) -> Callable[["Wildcards"], str | None]:
        """On a cluster, small jobs of a rule share a submission; the profile says how many."""
        return lambda wildcards: (
            rule if self._jobs[self._settings_path(rule, wildcards)].demand.small else None
        )

    def caption(self, figure: str) -> str:
        return str(ROOT / f"workflow/report/{figure}.rst")

    def begin(self, workflow: "Workflow") -> None:
        """Just before the first job."""
        # As pip does. In a clone where imports keep no bytecode, every job would compile the package.
        if sys.dont_write_bytecode and os.access(PACKAGE, os.W_OK):
            compileall.compile_dir(PACKAGE, quiet=2)
        # Under any limit on submissions, each job that has ended wakes the scheduler every second until the
        # run is over. No option lifts the limit, and local jobs never reach the default one.
        limit = workflow.scheduling_settings.max_jobs_per_timespan
        if workflow.local_exec and limit and limit.max_jobs >= _DEFAULT_SUBMISSIONS * limit.timespan:
            workflow.scheduler.job_rate_limiter = None

    def show_failures(self) -> None:
        """End a failed run with its causes, which on a cluster are otherwise only in the jobs' logs."""
        for log in sorted(Path(self._results, "logs").rglob("*.log")):
            if log.stat().st_mtime >= self._started:
                _, failed, cause = log.read_text("utf-8", "replace").rpartition(FAILED)
                if failed:
                    print(f"{log}: {cause.strip()}", file=sys.stderr)

    def _settings_path(self, rule: str, wildcards: "Wildcards | dict[str, str]") -> str:
        """Write a job's settings. Returns their path."""
        wildcards = dict(wildcards.items())
        key = (self._results, rule, *(value for _, value in sorted(wildcards.items())))
        if key not in self._paths:
            if not self.study.asks_for(**wildcards):
                raise WorkflowError(
                    f"The config asks for no {rule} job with {', '.join(wildcards.values())}."
                )
            try:
                settings, _ = job = getattr(self.study, rule)(**wildcards)
            except ValueError as error:
                raise WorkflowError(str(error)) from None
            self._spare_batches(rule, wildcards)
            # The core loads the surrogate and the engines only when they are asked for.
            without = [_UNUSED_ENGINE[settings.engine]] if isinstance(settings, Executed) else []
            without += [] if isinstance(settings, Analysed | Forecasting) else _CONE_METHODS_CODE
            code = fingerprint("cv4q.study.jobs.__main__", f"cv4q.study.jobs.{rule}", without=(*without,))
            # Snakemake lists a folder only once, so each job has its own.
            path = Path(f".snakemake/cv4q/{rule}-{digest(key)[:16]}/{digest([code, vars(settings)])}.json")
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                whole = {"rule": rule, "kind": type(settings).__name__, "settings": vars(settings)}
                write_atomically(path, json.dumps(whole, sort_keys=True))
            self._paths[key], self._jobs[str(path)] = str(path), job
        return self._paths[key]

    def _spare_batches(self, name: str, wildcards: dict[str, str]) -> None:
        """Snakemake deletes a job's outputs and logs itself, before any write of ours could refuse."""
        try:
            rule = getattr(self._rules, name).rule
        except WorkflowError:  # the rule was left out of a module
            return
        for pattern in (*rule.output, *rule.log):
            _spare_batch(Path(pattern.apply_wildcards(wildcards)))

    def _digest_of(self, path: str) -> str:
        """The digest of the settings that a result should record; nothing if no rule of ours makes it."""
        for name in self._names:
            with suppress(WorkflowError):  # the rule was left out of a module
                for pattern in getattr(self._rules, name).rule.output:
                    if found := pattern.match(path):
                        return digest(vars(self._jobs[self._settings_path(name, found.groupdict())].settings))
        return ""


def _spare_batch(path: Path) -> None:
    try:
        check_no_batch(path)
    except ValueError as error:
        raise WorkflowError(str(error)) from None


def _only_plans(workflow: "Workflow") -> bool:
    """Whether the run is for the plan, or is one cluster job, for which the whole run was checked."""
    settings = workflow.dag_settings
    targets = settings.targets if settings else ()
    is_plan = [re.search(r"(^|[/_])plans?($|[/.])", str(target)) for target in targets]
    return bool(workflow.remote_exec or (is_plan and all(is_plan)))
