"""Threads: running independent tasks at once, and reading one gather ahead of the computing."""

import itertools
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from ifdg_gpu.backend.base import Backend

Item = TypeVar("Item")
Result = TypeVar("Result")


class Memo:
    """Makes each thing once, whichever thread asks first. Other things are made meanwhile."""

    def __init__(self) -> None:
        self._made, self._locks = dict[Hashable, Any](), dict[Hashable, threading.Lock]()

    def __call__(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._made:
                self._made[key] = make()
            return self._made[key]


class _Pool(ThreadPoolExecutor):
    def __init__(self, size: int, backend: Backend) -> None:
        super().__init__(size, thread_name_prefix="ifdg", initializer=backend.enter_thread)
        self.unfinished: set[Future[Any]] = set()

    def submit(self, task: Any, /, *arguments: Any, **keywords: Any) -> Future[Any]:
        self.unfinished.add(future := super().submit(task, *arguments, **keywords))
        future.add_done_callback(self.unfinished.discard)
        return future


_idle_pools: ContextVar[dict[tuple[int, Backend], list[_Pool]]] = ContextVar("idle_pools")


@contextmanager
def lasting_threads() -> Iterator[None]:
    """Let the pools of this context be used again. New threads cost caches, heaps and FFT plans."""
    pools: dict[tuple[int, Backend], list[_Pool]] = {}
    token = _idle_pools.set(pools)
    try:
        yield
    finally:
        _idle_pools.reset(token)
        for pool in itertools.chain(*pools.values()):
            pool.shutdown()


@contextmanager
def thread_pool(size: int, backend: Backend) -> Iterator[ThreadPoolExecutor]:
    """Lend a pool, and drop its queue on the way out, so that errors and Ctrl-C act at once."""
    kept = _idle_pools.get(None)
    idle = [] if kept is None else kept.setdefault((size, backend), [])
    pool = idle.pop() if idle else _Pool(size, backend)
    try:
        yield pool
    finally:
        wait([future for future in pool.unfinished.copy() if not future.cancel()])
        pool.shutdown() if kept is None else idle.append(pool)


def in_parallel(
    work: Callable[[Item], Result], items: Sequence[Item], backend: Backend
) -> list[Result]:
    """Return the results of a short job that has no runner, in a session and on all threads."""
    if len(items) == 1 and backend.name == "cpu":
        return [work(items[0])]  # setting up would take longer than a small task
    with backend.session(), thread_pool(backend.threads, backend) as pool:
        return list(pool.map(work, items))


def one_ahead(start: Callable[[Item], Future[Result]], items: Iterable[Item]) -> Iterator[Result]:
    """Yield each item's result while the next item is worked on.

    What a result holds may be reused by the next item but one: by then the caller has asked for
    more, so is done with it.
    """
    pending: list[Result] = []
    for item in items:
        task = start(item)
        if pending:
            yield pending.pop()
        pending.append(task.result())
    yield from pending
