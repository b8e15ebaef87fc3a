"""SIGTERM and Ctrl-C: stop at once, or at the next point where a checkpoint can be written."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SIGNALS = signal.SIGINT, signal.SIGTERM


@contextmanager
def _handling(handler: Callable[[int, object], None]) -> Iterator[None]:
    in_main_thread = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in _SIGNALS if in_main_thread}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


@contextmanager
def exiting_on_signals() -> Iterator[None]:
    """Leave through every `finally`. As a container's first process, SIGTERM would do nothing."""

    def leave(number: int, frame: object) -> None:
        raise SystemExit(128 + number)

    with _handling(leave):
        yield


@contextmanager
def noting_signals() -> Iterator[list[int]]:
    """Yield a list that the first signal's number is added to. A second one ends the process."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        received.append(number)
        for each in _SIGNALS:
            signal.signal(each, signal.SIG_DFL)

    with _handling(note):
        yield received
