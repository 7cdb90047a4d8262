"""The functions that the Snakefile and its rules call. They keep the rule files free of logic.

Every job has a settings file among its inputs, which holds all that the job is told. The file is named after
a hash of its content and of cv4q's code, so a change to either runs the job again. Unlike Snakemake's
`params`, that still holds when Snakemake's records are lost.
"""

import compileall
import json
import os
import re
import sys
import time
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from snakemake.exceptions import WorkflowError
from snakemake.io import local

from cv4q.files.writing import check_no_batch, write_atomically
from cv4q.study.device_batches import MISSING_LIST, MISSING_PAGE
from cv4q.study.jobs.job import FAILED
from cv4q.study.settings import Settings, digest
from cv4q.study.setup.config_file import read_layers
from cv4q.study.setup.experiment import Series
from cv4q.study.setup.shipped import PACKAGE, ROOT, code_digest
from cv4q.study.setup.sizes import Demand
from cv4q.study.setup.study import JobRequest, Study, checked_study

if TYPE_CHECKING:
    from snakemake.common import Rules
    from snakemake.iocontainers import InputFiles, OutputFiles, Wildcards
    from snakemake.rules import Rule
    from snakemake.workflow import Workflow

_DEFAULT_SUBMISSIONS_PER_SECOND = 100
_PLAN_TARGET = re.compile(r"(^|[/_])plans?($|[/.])")


def one_of(names: Iterable[str]) -> str:
    """Return a wildcard constraint that matches these names. With no names it matches nothing."""
    return "|".join(map(re.escape, names)) or "(?!)"


class Jobs:
    """Checks the config and every file that it names, and then answers the rules' questions on each job."""

    def __init__(self, workflow: "Workflow", config: dict[str, object], rules: "Rules") -> None:
        self.study = _load_study(workflow, config)
        self.conda = str(ROOT / "envs/environment.yaml")
        # A workflow that picks single rules from ours also needs the rule that they inherit from.
        modifier = workflow.modifier
        if modifier.rule_whitelist:
            modifier.rule_whitelist.add("job")
            modifier.allow_rule_overwrite = True
        self._results = modifier.path_modifier.replace_prefix("results/")
        if not self.study.is_waiting and not workflow.output_settings.dryrun:
            for name in (MISSING_PAGE, MISSING_LIST):
                path = Path(self._results, name)
                _refuse_batch_at(path)
                path.unlink(missing_ok=True)

        self._rules = rules
        self._rule_names: list[str] = []
        self._start_time = time.time()
        self._code_digest = code_digest()
        self._settings_paths: dict[tuple[str, ...], str] = {}  # by rule and wildcards
        self._requests: dict[str, JobRequest] = {}  # by the path of their settings
        self._expected_digest = cache(self._find_expected_digest)
        # Jobs import the very package whose code was hashed, also in a clone that is not installed.
        in_conda = any(method.name == "CONDA" for method in workflow.deployment_settings.deployment_method)
        python = "python" if in_conda else sys.executable
        self._launcher = [python, "-P", str(PACKAGE / "study/jobs/__main__.py")]

    def settings(self, rule: str) -> Callable[["Wildcards"], str]:
        """Return a rule's input function for its jobs' settings files."""
        self._rule_names.append(rule)
        return lambda wildcards: local(self._settings_path(rule, wildcards))

    def depths(self, wildcards: "Wildcards") -> list[int]:
        return self.study.experiments[wildcards.experiment].depths

    def pec_depths(self, wildcards: "Wildcards") -> list[int]:
        return self.study.pec_depths(wildcards.experiment)

    def batch(self, wildcards: "Wildcards") -> str:
        """Return the path of a device's batch, without a module's prefix, which Snakemake adds."""
        path = self.study.measured[wildcards.experiment].paths[int(wildcards.n_trot)]
        return f"measured/{path.parent.name}/{path.name}"

    def bases(self, wildcards: "Wildcards") -> list[str]:
        """Return the bases whose shots an estimate uses. A label such as x+z stands for several."""
        return self.study.experiments[wildcards.experiment].bases_by_label.get(wildcards.basis, [])

    def control_sets(self, wildcards: "Wildcards") -> list[str]:
        return self.study.control_sets(wildcards.experiment)

    def series(self, wildcards: "Wildcards") -> list[Series]:
        return self.study.series_of(wildcards.experiment)

    def command(self, wildcards: "Wildcards", input: "InputFiles", output: "OutputFiles") -> list[str]:
        """Return a job's command line, which names its files and the settings that its inputs must record.

        Snakemake does not track a parameter that is derived from the files, so a moved folder reruns nothing.
        """
        words = list(self._launcher)
        for name, path in _named_paths(input):
            words.append(f"{name}={path}")
            if path.endswith(".nc"):
                words.append(f"{name}.settings={self._expected_digest(path)}")
        for name, path in _named_paths(output):
            words.append(f"{name}={path}")
        return words

    def threads(self, wildcards: "Wildcards", input: "InputFiles") -> int:
        return self._requests[input.settings].demand.threads

    def memory(self, wildcards: "Wildcards", input: "InputFiles", attempt: int) -> int:
        return self._cluster_demand(input).mem_mb(attempt)

    def minutes(self, wildcards: "Wildcards", input: "InputFiles", attempt: int, threads: int) -> int:
        return self._cluster_demand(input).minutes(attempt, threads)

    def group(self, rule: str) -> Callable[["Wildcards"], str | None]:
        """Return a rule's group function, by which its small jobs share a cluster's submissions.

        The profile says how many jobs share one.
        """

        def group_of(wildcards: "Wildcards") -> str | None:
            request = self._requests[self._settings_path(rule, wildcards)]
            return rule if request.demand.is_small else None

        return group_of

    def caption(self, figure: str) -> str:
        return str(ROOT / f"workflow/report/{figure}.rst")

    def begin(self, workflow: "Workflow") -> None:
        """Make the run quicker, just before its first job."""
        # In a clone where imports keep no bytecode, every job would compile the package. pip compiles it too.
        if sys.dont_write_bytecode and os.access(PACKAGE, os.W_OK):
            compileall.compile_dir(PACKAGE, quiet=2)
        # Under any limit on submissions, each job that has ended wakes the scheduler every second until the
        # run is over. No option lifts the limit, and local jobs never reach the default one.
        limit = workflow.scheduling_settings.max_jobs_per_timespan
        is_loose = limit and limit.max_jobs >= _DEFAULT_SUBMISSIONS_PER_SECOND * limit.timespan
        if workflow.local_exec and is_loose:
            workflow.scheduler.job_rate_limiter = None

    def show_failures(self) -> None:
        """End a failed run with its causes, which on a cluster are otherwise only in the jobs' logs."""
        for log in sorted(Path(self._results, "logs").rglob("*.log")):
            if log.stat().st_mtime >= self._start_time:
                _, marker, cause = log.read_text("utf-8", "replace").rpartition(FAILED)
                if marker:
                    print(f"{log}: {cause.strip()}", file=sys.stderr)

    def _cluster_demand(self, input: "InputFiles") -> Demand:
        return self._requests[input.settings].demand + self.study.sweep_reading

    def _settings_path(self, rule: str, wildcards: "Wildcards | dict[str, str]") -> str:
        """Return the path of a job's settings file, which is written on first use."""
        values = dict(wildcards.items())
        key = (self._results, rule, *(values[name] for name in sorted(values)))
        if key not in self._settings_paths:
            request = self._request(rule, values)
            self._protect_batches(rule, values)
            # Snakemake lists a folder only once, so each job has its own.
            folder = Path(f".snakemake/cv4q/{rule}-{digest(key)[:16]}")
            path = str(self._write_settings(folder, rule, request.settings))
            self._settings_paths[key] = path
            self._requests[path] = request
        return self._settings_paths[key]

    def _request(self, rule: str, wildcards: dict[str, str]) -> JobRequest:
        if not self.study.asks_for(**wildcards):
            raise WorkflowError(f"The config asks for no {rule} job with {', '.join(wildcards.values())}.")
        try:
            return getattr(self.study, rule)(**wildcards)
        except ValueError as error:
            raise WorkflowError(str(error)) from None

    def _write_settings(self, folder: Path, rule: str, settings: Settings) -> Path:
        path = folder / f"{digest([self._code_digest, vars(settings)])}.json"
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            content = {"rule": rule, "kind": type(settings).__name__, "settings": vars(settings)}
            write_atomically(path, json.dumps(content, sort_keys=True))
        return path

    def _protect_batches(self, rule_name: str, wildcards: dict[str, str]) -> None:
        """Stop the run if a batch lies at the path of a job's output or log.

        Snakemake deletes those files itself, before any write of ours could refuse.
        """
        rule = self._find_rule(rule_name)
        if rule is not None:
            for pattern in (*rule.output, *rule.log):
                _refuse_batch_at(Path(pattern.apply_wildcards(wildcards)))

    def _find_expected_digest(self, path: str) -> str:
        """Return the digest of the settings that a result should record, or "" if no rule here makes it."""
        for name in self._rule_names:
            rule = self._find_rule(name)
            if rule is None:
                continue
            for pattern in rule.output:
                match = pattern.match(path)
                if match:
                    request = self._requests[self._settings_path(name, match.groupdict())]
                    return digest(vars(request.settings))
        return ""

    def _find_rule(self, name: str) -> "Rule | None":
        """Return Snakemake's rule, or None if a workflow that uses ours as a module has left it out."""
        try:
            return getattr(self._rules, name).rule
        except WorkflowError:
            return None


def _load_study(workflow: "Workflow", config: dict[str, object]) -> Study:
    # If another workflow uses ours as a module, config/config.yaml and the command line's files are its own.
    is_main = workflow.modifier.is_main_snakefile()
    options = workflow.config_settings
    files = options.configfiles if is_main else []
    try:
        layers = read_layers(config, files, local=is_main, command_line=options.config)
        # A Snakefile that includes ours may have changed the config, which the files then no longer give.
        # The comparison must follow the reading, which refuses a file whose aliases unfold without end.
        if files and config != options.overwrite_config:
            layers[-1] = config
        return checked_study(
            layers,
            folder=Path(workflow.modifier.path_modifier.replace_prefix("measured/")),
            # A cluster job need not test the simulations again, since its whole run was tested.
            simulates=not workflow.remote_exec and not _only_plans(workflow),
        )
    except ValueError as error:
        raise WorkflowError(f"The config cannot be used.\n{error}") from None


def _only_plans(workflow: "Workflow") -> bool:
    """Return whether all of the run's targets belong to the plan, which simulates none of the study."""
    targets = workflow.dag_settings.targets if workflow.dag_settings else ()
    return bool(targets) and all(_PLAN_TARGET.search(str(target)) for target in targets)


def _named_paths(files: "InputFiles | OutputFiles") -> list[tuple[str, str]]:
    """Return each of a job's files with its name in the rule. A name may stand for a list of files."""
    pairs = []
    for name, paths in files.items():
        if isinstance(paths, str):
            paths = [paths]
        pairs += [(name, str(path)) for path in paths]
    return pairs


def _refuse_batch_at(path: Path) -> None:
    try:
        check_no_batch(path)
    except ValueError as error:
        raise WorkflowError(str(error)) from None
