"""Results go to stdout; progress, warnings and errors to stderr."""

import json
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

import typer

from ifdg_gpu.datasets.errors import InputError, without_secrets
from ifdg_gpu.datasets.units import format_size

_SECONDS_BETWEEN_LOG_LINES = 10.0
_log_format = "text"


def set_log_format(name: str | None) -> None:
    global _log_format
    if name is not None:
        if name.lower() not in ("text", "json"):
            raise InputError(f"--log-format is {name!r}; choose text or json.")
        _log_format = name.lower()


def say(message: str, level: str = "info", event: str | None = None, **fields: Any) -> None:
    """Write a line of the log. `event` and `fields` appear only in JSON."""
    line = message if level == "info" else f"{level.capitalize()}: {message}"
    if _log_format == "json":
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        entry = {"time": now, "level": level, "event": event or level, "message": message}
        line = json.dumps(entry | fields)
    typer.echo(without_secrets(line), file=sys.stderr)


class _LogLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), "warning")


@contextmanager
def showing_library_warnings() -> Iterator[None]:
    logger, handler = logging.getLogger("ifdg_gpu"), _LogLines(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def log_facts(event: str, facts: Mapping[str, str], **fields: Any) -> None:
    if _log_format == "json":
        say("; ".join(f"{title}: {fact}" for title, fact in facts.items()), event=event, **fields)
    else:
        show_facts(facts, to_stderr=True)


def show_facts(facts: Mapping[str, str], *, to_stderr: bool = False) -> None:
    width = max(map(len, facts)) + 2
    for title, fact in facts.items():
        (say if to_stderr else typer.echo)(f"{title + ':':<{width}}{fact}")


@contextmanager
def progress_bar(total: int, in_bytes: bool = True) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts work. Shows a bar on a terminal, and lines in a log."""
    if _log_format == "json" or not sys.stderr.isatty():
        yield (log := _ProgressLog(total, in_bytes))
        log.report(total)
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        *[progress.DownloadColumn(), progress.TransferSpeedColumn()] * in_bytes,
        progress.TimeRemainingColumn(),
        "left",
        console=Console(stderr=True),
    ) as bar:
        task = bar.add_task("", total=total)
        yield lambda size: bar.advance(task, size)


class _ProgressLog:
    def __init__(self, total: int, in_bytes: bool) -> None:
        self._in_bytes = in_bytes
        self._total, self._done, self._lock = total, 0, threading.Lock()
        self._started = self._last = time.monotonic()

    def __call__(self, size: int) -> None:
        with self._lock:
            self._done += size
            if time.monotonic() - self._last >= _SECONDS_BETWEEN_LOG_LINES and self._done:
                # Chunks are read again after memory has run out.
                self.report(min(self._done, self._total))

    def report(self, done: int) -> None:
        self._last = time.monotonic()
        rate = max(self._done, 1) / max(self._last - self._started, 1e-6)
        left = (self._total - done) / rate
        share = done / self._total if self._total else 1
        if not self._in_bytes:
            say(
                f"{share:4.0%}  {left:.0f} s left",
                event="progress",
                done=share,
                seconds_left=round(left),
            )
            return
        say(
            f"{share:4.0%}  {format_size(done)} of "
            f"{format_size(self._total)}, {format_size(rate)}/s, {left:.0f} s left",
            event="progress",
            bytes_read=done,
            bytes_total=self._total,
            bytes_per_second=round(rate),
            seconds_left=round(left),
        )
