"""Dask: starting or joining a cluster, and reducing tasks on it in a fixed order."""

import logging
import sys
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from typing import Any, TypeVar

from ifdg_gpu.backend.devices import cupy_is_installed
from ifdg_gpu.backend.machine import available_memory, usable_cores
from ifdg_gpu.datasets import put_off
from ifdg_gpu.datasets.errors import InputError, import_extra
from ifdg_gpu.datasets.provenance import exact_version
from ifdg_gpu.execution.pacing import Progress

Result = TypeVar("Result")

MAX_WORKERS = 256
# How soon a request to stop, or a new worker, is noticed.
_SECONDS_BETWEEN_POLLS = 0.1
_SECONDS_TO_CONNECT = 15


def _distributed() -> Any:
    put_off.reveal("dask")
    return import_extra("distributed", "dask", "Running on a cluster")


@contextmanager
def join_cluster(address: str) -> Iterator[Any]:
    """Yield a client of the scheduler at `address`."""
    if "@" in address:
        raise InputError("The scheduler's address must not hold a password. Give tcp://HOST:PORT.")
    distributed = _distributed()
    try:
        client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it is running."
        ) from error
    with client:
        yield client


@contextmanager
def local_cluster(workers: int, backend: str) -> Iterator[tuple[Any, str]]:
    """Yield a client of worker processes on this machine, and the backend that they should use."""
    if not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"--workers is {workers}; give 1 to {MAX_WORKERS}.")
    distributed = _distributed()
    options = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "memory_limit": available_memory() // workers,
        "env": {"IFDG_THREADS": str(max(1, usable_cores() // workers))},
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "silence_logs": logging.CRITICAL,
    }
    gpus = _gpus_for_workers(backend)
    if 0 < gpus < workers:
        raise InputError(f"--workers is {workers}, and there are {gpus} GPU(s). Give one a GPU.")
    kind = _dask_cuda().LocalCUDACluster if gpus else distributed.LocalCluster
    with kind(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client, backend if gpus else "cpu"


def _dask_cuda() -> Any:
    return import_extra("dask_cuda", "multi-gpu", "Giving each worker a GPU")


def _gpus_for_workers(backend: str) -> int:
    """Count GPUs through NVML. Touching CUDA here would put all the workers on one of them."""
    if backend == "cpu" or (backend == "auto" and not cupy_is_installed()):
        return 0
    cause = "dask-cuda is not installed (pip install 'ifdg-gpu[multi-gpu]')"
    if "dask_cuda" in sys.modules or find_spec("dask_cuda"):
        cause = "dask-cuda finds no GPU"
        with suppress(Exception):  # NVML has errors of its own for a missing driver
            if count := int(_dask_cuda().utils.get_n_gpus()):
                return count
    if backend == "cuda":
        raise InputError(f"Cannot give each worker a GPU: {cause}. Or use backend 'cpu'.")
    logging.getLogger("ifdg_gpu").warning("The workers run on the CPU: %s.", cause)
    return 0


def worker_memory() -> int:
    """Return the bytes that Dask allows the worker which calls this."""
    return int(_distributed().get_worker().memory_manager.memory_limit or sys.maxsize)


def _check_versions(client: Any, checked: set[str]) -> int:
    """Refuse workers of other code, whose results could differ in meaning. Return their count."""
    if new := sorted((workers := set(client.nthreads())) - checked):
        for worker, found in client.run(exact_version, workers=new, on_error="return").items():
            # One that is leaving gives OSError, and is asked again if it stays.
            if found == exact_version():
                checked.add(worker)
            elif not isinstance(found, OSError):
                raise InputError(
                    f"The Dask worker at {worker} has another version of ifdg-gpu "
                    f"({found if isinstance(found, str) else 'an older one, or none'}) than this "
                    f"process ({exact_version()}). Install the same one everywhere."
                )
    return len(workers)


def reduce_in_rounds(
    client: Any,
    task: Callable[..., Result],
    rounds: Iterable[list[tuple[Any, ...]]],
    progress: Progress,
    merge: Callable[[Result, Result], Result] | None = None,
) -> Generator[Result, None, None]:
    """Yield each round's tasks merged into one result, in order.

    Workers merge neighbours in pairs, so rounding is the same whoever finishes first. If one
    dies, Dask repeats what it held, which is never more than the rounds under way.
    """
    distributed = _distributed()
    if not isinstance(client, distributed.Client):
        raise InputError(f"client must be a distributed.Client, not {type(client).__name__}.")
    queued, checked = enumerate(rounds), set[str]()
    pending: deque[tuple[Any, int]] = deque()

    def top_up() -> None:
        # Enough to keep all workers busy while the oldest round ends. More would only pile up.
        wanted = 2 * max(_check_versions(client, checked), 1)
        while sum(size for _, size in list(pending)[1:]) < wanted:
            if (numbered := next(queued, None)) is None:
                return
            pending.append((_submit(client, task, merge, *numbered), len(numbered[1])))

    try:
        top_up()
        while pending:
            progress(0)
            with suppress(TimeoutError), client.as_current():
                distributed.wait(pending[0][0], _SECONDS_BETWEEN_POLLS)
            is_done = pending[0][0].done()
            top_up()  # by now the worker that did it has been checked
            if is_done:
                yield pending.popleft()[0].result()
    except (CancelledError, distributed.KilledWorker, distributed.comm.CommClosedError) as error:
        progress(0)  # Ctrl-C reaches local workers too, and is then the real cause
        raise InputError(
            f"The Dask cluster failed ({type(error).__name__}: {error}). See its logs; if workers "
            "ran out of memory, give a lower memory limit."
        ) from error
    finally:
        with suppress(Exception):
            client.cancel([future for future, _ in pending])


def _submit(
    client: Any, task: Any, merge: Any, number: int, arguments: list[tuple[Any, ...]]
) -> Any:
    options = {"pure": False, "priority": -number}
    with warnings.catch_warnings():
        # Gathers in memory have to travel with their tasks.
        warnings.filterwarnings("ignore", "Sending large graph")
        level = [client.submit(partial(task, *each), **options) for each in arguments]
    while len(level) > 1:
        pairs = (level[i : i + 2] for i in range(0, len(level), 2))
        level = [client.submit(merge, *p, **options) if len(p) == 2 else p[0] for p in pairs]
    return level[0]
