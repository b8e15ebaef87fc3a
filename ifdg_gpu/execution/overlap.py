"""Threads: running independent tasks at once, and reading one gather ahead of the computing."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from ifdg_gpu.backend.base import Backend

Item = TypeVar("Item")
Result = TypeVar("Result")


@contextmanager
def thread_pool(size: int, backend: Backend) -> Iterator[ThreadPoolExecutor]:
    """Yield a pool that drops its queue on the way out, so that errors and Ctrl-C act at once."""
    pool = ThreadPoolExecutor(size, thread_name_prefix="ifdg", initializer=backend.enter_thread)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def for_each_block(work: Callable[[slice], None], count: int, most: int, backend: Backend) -> None:
    """Work through `count` items in a session, in blocks of up to `most`, on all threads."""
    blocks = [slice(low, min(low + most, count)) for low in range(0, count, most)]
    if len(blocks) == 1 and backend.name == "cpu":
        work(blocks[0])  # setting up would take longer than a small task
        return
    with backend.session(), thread_pool(backend.threads, backend) as pool:
        for _ in pool.map(work, blocks):
            pass


def one_ahead(
    start: Callable[[Item], tuple[Result, list[Future[None]]]], items: Iterable[Item]
) -> Iterator[Result]:
    """Yield each item's result while the tasks of the next item run.

    `start` returns a result together with the tasks that will fill it in. A result may be
    reused by the next item but one: by then the caller has asked for more, so is done with it.
    """
    pending: list[Result] = []
    for item in items:
        result, tasks = start(item)
        if pending:
            yield pending.pop()
        for task in tasks:
            task.result()
        pending.append(result)
    yield from pending
