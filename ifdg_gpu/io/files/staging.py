"""Writing outputs so that a failure harms nothing and leaves nothing that looks finished."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size
from ifdg_gpu.io.files.bucket import BucketPath, cause_of, is_bucket_error
from ifdg_gpu.io.files.places import (
    ZARR_MARKERS,
    PathLike,
    Place,
    delete_folder,
    is_inside,
    is_zarr_store,
    locate,
)

_COPIES_AT_ONCE = 8  # hides a bucket's latency


def check_destination(
    path: Place, *, overwrite: bool, size: int = 0, made_from: PathLike | None = None
) -> None:
    """Refuse a destination that is taken, is the input, or has no room for `size` bytes."""
    target = path.resolve()
    check_apart(path, made_from)
    if target.exists():
        if not overwrite:
            raise InputError(
                f"{path}: this already exists. Choose another path, or replace it with "
                "--overwrite (overwrite=True in Python)."
            )
        is_empty = isinstance(target, Path) and target.is_dir() and not any(target.iterdir())
        if target.is_dir() and not is_zarr_store(target) and not is_empty:
            raise InputError(
                f"{path}: this folder is not a Zarr store, so it will not be replaced. "
                "Choose another path."
            )
    check_room(path, size)


def check_apart(path: Place, made_from: PathLike | None) -> None:
    if not path.resolve().name:
        raise InputError(f"{path}: the output needs a name. Add one, such as cube.zarr.")
    if made_from is not None:
        source = locate(made_from)
        if is_inside(source, path) or is_inside(path, source):
            raise InputError(f"{path}: the output overlaps the input. Choose another path.")


def check_room(path: Place, size: int) -> None:
    if isinstance(path, BucketPath):
        return
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path}: cannot write in {folder}. Choose another path.")
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{path}: the disk is too full: this needs {format_size(size)} and "
            f"{format_size(free)} is free. Free some space or write elsewhere."
        )


@contextmanager
def explaining_write_errors(path: PathLike) -> Iterator[None]:
    """Turn the errors of a full or failing disk or bucket into one message."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        # TensorStore reports every failure of the system as a ValueError with this mark.
        from_system = isinstance(error, OSError) or "os_error_code" in str(error)
        if not (from_system or is_bucket_error(error)):
            raise
        full = any(os.strerror(code) in str(error) for code in (errno.ENOSPC, errno.EDQUOT))
        cause = "the disk is full" if full else f"writing failed ({cause_of(error)})"
        advice = "Free some space" if from_system else "Check the credentials and the network,"
        raise InputError(
            f"{path}: {cause}. {advice} or write elsewhere. No existing result was changed."
        ) from None


@contextmanager
def staged(path: Place, workshop: Place | None = None, keep: bool = False) -> Iterator[Place]:
    """Yield a path to write a file or folder at, which takes the place of `path` on success.

    `workshop` is the folder to work in, beside `path`. It is emptied before and after, unless
    the caller is to `keep` it.
    """
    target = path.resolve()
    workshop = workshop or target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    new = workshop / "new"
    try:
        with explaining_write_errors(path):
            delete_folder(workshop / "replaced" if keep else workshop)
            if isinstance(workshop, Path):
                workshop.mkdir(parents=True, exist_ok=True)
            yield new
            if isinstance(new, BucketPath) and isinstance(target, BucketPath):
                new.copy_to(target) if new.is_file() else _copy_store(new, target)
            else:
                assert isinstance(new, Path) and isinstance(target, Path)
                if target.exists():
                    target.rename(new.with_name("replaced"))
                new.rename(target)
    finally:
        put_back(workshop, target)
        with suppress(InputError):  # a bucket that has failed will fail again
            if not keep:
                delete_folder(workshop)


def put_back(workshop: Place, target: Place) -> None:
    """Restore a result that was moved aside and then not replaced."""
    old = workshop / "replaced"
    if isinstance(old, Path) and isinstance(target, Path) and old.exists() and not target.exists():
        old.rename(target)


def _copy_store(new: BucketPath, target: BucketPath) -> None:
    """A bucket cannot rename, so what makes a store open is removed first and copied last."""
    names, old = set(new.files()), set(target.files())
    markers = set(ZARR_MARKERS)
    target.delete(sorted(old & markers))
    target.delete(sorted(old - markers - names))
    with ThreadPoolExecutor(_COPIES_AT_ONCE) as pool:
        for part in (names - markers, names & markers):
            list(pool.map(lambda name: (new / name).copy_to(target / name), part))


def write_file(path: Place, content: bytes) -> None:
    """Write a file whole or not at all."""
    if isinstance(path, BucketPath):
        path.write_bytes(content)
        return
    with staged(path) as new:
        new.write_bytes(content)
