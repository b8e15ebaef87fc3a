"""Reporting progress, stopping on request, and spacing checkpoints."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[int], None]
"""Called, from any thread, with each amount of work done. It may raise InterruptError."""

# Saving takes a twentieth of the time. Timing a tiny save says little, hence the floor (s).
_WORK_PER_SAVE, _SHORTEST_INTERVAL = 20, 0.5
_ASSUMED_WRITING_SPEED = 400e6  # bytes a second, until a save has been timed


class InterruptError(BaseException):
    """Stops a run at a point from which it can carry on."""


def quiet(progress: Progress) -> Progress:
    """Return progress that counts nothing, and through which a run can still be stopped."""
    return lambda size: progress(0)


class Pace:
    def __init__(self, interval: float | None) -> None:
        """`interval` is the time between checkpoints (s); None keeps their cost near 5 %."""
        self._interval, self._due_at = interval, 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due_at

    def start(self, size: int) -> None:
        self._schedule(size / _ASSUMED_WRITING_SPEED)

    @contextmanager
    def saving(self) -> Iterator[None]:
        started = time.monotonic()
        yield
        self._schedule(time.monotonic() - started)

    def _schedule(self, cost: float) -> None:
        wait = max(_SHORTEST_INTERVAL, _WORK_PER_SAVE * cost)
        self._due_at = time.monotonic() + (wait if self._interval is None else self._interval)
