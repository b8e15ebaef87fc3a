"""Keeping a second run away from an output, in a way that does not outlive the first."""

import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import filelock

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.files.bucket import BucketPath
from ifdg_gpu.io.files.places import Place
from ifdg_gpu.io.files.staging import explaining_write_errors

RENEWAL_SECONDS = 2.0
# A lease that has missed this many renewals belongs to a run that has died.
_RENEWALS_MISSED = 5


@contextmanager
def claimed(file: Place, output: Place) -> Iterator[Callable[[], None]]:
    """Hold the lock `file`, and yield a function that raises if it has been lost."""
    busy = InputError(
        f"{output}: another run is writing this. Wait for it, or choose another path."
    )
    if isinstance(file, BucketPath):
        with _Lease(file, busy) as lease:
            yield lease.renew
        return
    # The system drops this lock when its process ends, however that happens.
    lock = filelock.FileLock(file, timeout=0)
    with explaining_write_errors(output):
        try:
            lock.acquire()
        except filelock.Timeout:
            raise busy from None
    try:
        yield lambda: None
    finally:
        with suppress(OSError):
            Path(file).unlink()
        lock.release()


class _Lease:
    """An object that its holder keeps rewriting, each time on condition that nobody else has.

    Only changes are watched for, so no two clocks need agree.
    """

    def __init__(self, file: BucketPath, busy: InputError) -> None:
        self._file, self._busy, self._holder = file, busy, uuid.uuid4().hex
        self._mode: Any = "create"
        self._lock, self._ended = threading.Lock(), threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)

    def __enter__(self) -> "_Lease":
        if not self._write():
            found = self._look()
            for _ in range(2 * _RENEWALS_MISSED if found else 0):
                time.sleep(RENEWAL_SECONDS / 2)
                if self._look() != found:
                    raise self._busy
            self._mode = found[1] if found else "create"
            self.renew()
        self._renewer.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._ended.set()
        self._renewer.join()
        with suppress(InputError):
            self.renew()
            with self._file.access() as store:
                store.delete(self._file.key)

    def renew(self) -> None:
        with self._lock:
            if self._write():
                return
            # A write that was retried because its reply was lost finds its own first attempt.
            if (found := self._look()) is None or not found[0].startswith(self._holder):
                raise self._busy
            self._mode = found[1]

    def _keep_renewing(self) -> None:
        while not self._ended.wait(RENEWAL_SECONDS):
            with suppress(InputError):  # the run finds out when it next has something to write
                self.renew()

    def _write(self) -> bool:
        content = f"{self._holder} {uuid.uuid4().hex}".encode()
        with self._file.access() as store:
            errors = import_module("obstore.exceptions")
            try:
                self._mode = _version(store.put(self._file.key, content, mode=self._mode))
            except (errors.AlreadyExistsError, errors.PreconditionError, FileNotFoundError):
                return False
        return True

    def _look(self) -> tuple[str, dict[str, Any]] | None:
        with self._file.access() as store:
            try:
                reply = store.get(self._file.key)
            except FileNotFoundError:
                return None
            version = _version(reply.meta)
            return bytes(reply.bytes()).decode(errors="replace"), version


def _version(facts: Any) -> dict[str, Any]:
    return {key: facts[key] for key in ("e_tag", "version") if facts[key] is not None}
