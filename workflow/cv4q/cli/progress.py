"""A Snakemake logger plugin that shows a run as one progress bar, with its warnings and errors.

The `rich` plugin shows no progress off a terminal, as in a batch job's log, and prints a traceback under a
config's mistakes. Snakemake's own log file is written as always.
"""

import logging
import re
import sys

from snakemake.common import NOTHING_TO_BE_DONE_MSG
from snakemake.logging import logger
from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent
from tqdm import tqdm

from cv4q.formatting import counted

_BAR_FORMAT = "{percentage:3.0f}%|{bar}| {n}/{total} jobs, {elapsed} {desc:<16.16}"
_LINES_OF_PROGRESS = 5  # printed in place of the bar where there is no terminal
_MOST_FAILURES = 5
_TRACEBACK = re.compile(r'^(WorkflowError( in .*)?:|  File ".*", line \d+, in .*)$\n?', re.MULTILINE)


class CompletionWatch(logging.Filter):
    """A filter that lets every log record pass, and notes whether all jobs are done.

    Snakemake's own success does not tell that, since it may only unlock, list or delete, or be told to stop.
    """

    is_up_to_date = False

    def filter(self, record: logging.LogRecord) -> bool:
        fields = vars(record)
        if fields.get("event") == LogEvent.PROGRESS:
            self.is_up_to_date = fields["done"] == fields["total"]
        if record.msg == NOTHING_TO_BE_DONE_MSG:
            self.is_up_to_date = True
        return True


class LogHandler(LogHandlerBase):
    """The plugin's handler, which Snakemake finds by this name."""

    writes_to_stream = has_filter = has_formatter = True
    writes_to_file = needs_rulegraph = False

    def __post_init__(self) -> None:
        self._bar: tqdm | None = None
        self._log_file = ""
        self._printed: set[str] = set()
        self._failures_shown = 0
        # Where no job runs, as with --unlock or --report, Snakemake's remarks are the result. They are
        # kept until the end, and become None once jobs start or an error comes.
        self._remarks: list[str] | None = []

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self._handle(getattr(record, "event", None), record)
        except Exception:  # an exception would end the thread that delivers all later records
            self.handleError(record)

    def close(self) -> None:
        for remark in self._remarks or ():
            self._print_once(remark)
        if self._bar is not None:
            self._bar.set_description_str("", refresh=False)
            self._bar.close()
            if self._log_file:
                self._print_once(f"Full log: {self._log_file}")
        self._bar = self._remarks = None
        super().close()

    def _handle(self, event: LogEvent | None, record: logging.LogRecord) -> None:
        message, fields = record.getMessage(), vars(record)
        if event == LogEvent.RUN_INFO:
            self._start(fields["stats"]["total"])
        elif event == LogEvent.PROGRESS:
            self._advance(fields["done"], fields["total"])
        elif event == LogEvent.JOB_INFO and self._bar is not None:
            self._bar.set_description_str(fields["rule_name"])
        elif event in (LogEvent.JOB_ERROR, LogEvent.GROUP_ERROR):
            for job in fields.get("job_error_info", [fields]):
                self._show_failure(job["rule_name"], job["log"])
        elif record.levelno >= logging.WARNING:
            if event == LogEvent.ERROR:
                self._remarks = None
            # A WorkflowError is the user's mistake, so the place in our code is no help.
            if fields.get("exception") == "WorkflowError":
                message = _TRACEBACK.sub("", message)
            if "CalledProcessError in file" not in message:  # that message is a failed job's whole command
                self._print_once(message.strip())
        elif message == NOTHING_TO_BE_DONE_MSG:
            self._remarks = [message]
        elif message.startswith("Building DAG"):  # only greetings come before it
            self._remarks = []
        elif event is None and self._remarks is not None:
            self._remarks.append(message)

    def _show_failure(self, rule: str, logs: list[str]) -> None:
        text = f"A job of {rule} failed: {', '.join(logs)}"
        if self._failures_shown < _MOST_FAILURES and text not in self._printed:
            self._failures_shown += 1
            self._print_once(text)

    def _start(self, total: int) -> None:
        self._remarks = None
        file_handlers = (handler for handler in logger.handlers if isinstance(handler, logging.FileHandler))
        self._log_file = next((handler.baseFilename for handler in file_handlers), "")
        self._bar = tqdm(total=total, bar_format=_BAR_FORMAT, disable=None, dynamic_ncols=True, miniters=1)
        if self._bar.disable:
            self._print_once(f"Running {counted(total, 'job')}.")

    def _advance(self, done: int, total: int) -> None:
        if self._bar is None:
            return
        if not self._bar.disable:
            self._bar.total = total
            self._bar.update(done - self._bar.n)
        elif done * _LINES_OF_PROGRESS // total > self._bar.n * _LINES_OF_PROGRESS // total:
            self._print_once(f"{done:,} of {total:,} jobs done.")
        self._bar.n = done

    def _print_once(self, text: str) -> None:
        """Print a text unless it was printed before, since Snakemake repeats its errors at the end."""
        if text and text not in self._printed:
            self._printed.add(text)
            tqdm.write(text, file=sys.stderr)
