"""Results go to stdout; progress, warnings and errors to stderr."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import typer

from ifdg_gpu.datasets.units import format_size

_SECONDS_BETWEEN_LOG_LINES = 10.0


def say(message: str) -> None:
    typer.echo(message, file=sys.stderr)


def show_facts(facts: Mapping[str, str], *, to_stderr: bool = False) -> None:
    width = max(map(len, facts)) + 2
    for title, fact in facts.items():
        (say if to_stderr else typer.echo)(f"{title + ':':<{width}}{fact}")


@contextmanager
def progress_bar(total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts bytes. Shows a bar on a terminal, and lines in a log."""
    if not sys.stderr.isatty():
        yield _ProgressLog(total)
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.DownloadColumn(),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
        "left",
        console=Console(stderr=True),
    ) as bar:
        task = bar.add_task("", total=total)
        yield lambda size: bar.advance(task, size)


class _ProgressLog:
    def __init__(self, total: int) -> None:
        self._total, self._done, self._lock = total, 0, threading.Lock()
        self._started = self._last = time.monotonic()

    def __call__(self, size: int) -> None:
        with self._lock:
            self._done += size
            now = time.monotonic()
            if now - self._last < _SECONDS_BETWEEN_LOG_LINES and self._done < self._total:
                return
            self._last, rate = now, self._done / (now - self._started)
            say(
                f"{self._done / self._total:4.0%}  {format_size(self._done)} of "
                f"{format_size(self._total)}, {format_size(rate)}/s, "
                f"{(self._total - self._done) / rate:.0f} s left"
            )
