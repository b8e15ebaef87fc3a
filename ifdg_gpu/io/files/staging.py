"""Writing outputs so that a failure harms nothing and leaves nothing that looks finished."""

import errno
import glob
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size
from ifdg_gpu.io.files.bucket import BucketPath, cause_of, is_bucket_error
from ifdg_gpu.io.files.places import (
    ZARR_MARKERS,
    PathLike,
    Place,
    delete_folder,
    files_in,
    is_inside,
    is_zarr_store,
    locate,
)

_COPIES_AT_ONCE = 8  # hides a bucket's latency
_MARKED, _SEARCHED = (
    (".nc", ".rsf", ".sgy", ".segy", ".tif", ".tiff"),
    4_000_000,
)  # bytes at each end
_PART_OF_A_STORE = re.compile(r"([^/]+/)?(zarr\.json|\.z\w+)|[^/]+/(c|\d+)([./]\d+)*(\.\w*lock)?")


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
        if foreign := _foreign_part(target):
            raise InputError(
                f"{path}: {foreign}, so it will not be replaced. Choose another path, or remove it."
            )
    check_room(path, size)


def _foreign_part(target: Place) -> str | None:
    """Say what keeps this from being a result of ours. Text and pictures bear no mark."""
    if not target.is_dir():
        if not isinstance(target, Path) or target.suffix.lower() not in _MARKED:
            return None
        with target.open("rb") as stream:
            content = stream.read(_SEARCHED)
            stream.seek(max(target.stat().st_size - _SEARCHED, 0))
            content += stream.read(_SEARCHED)
        is_data = b"\0" in content or b"n1=" in content
        is_ours = any("ifdg".encode(code) in content for code in ("ascii", "cp500"))
        return "another program wrote this file" if is_data and not is_ours else None
    names = {name for name in files_in(target) if not name.endswith(".DS_Store")}
    if not names:
        return None
    if not is_zarr_store(target):
        traces = sorted(names - {"stations.csv"})
        is_sac = bool(traces) and all(name.endswith(".sac") for name in traces)
        is_ours = is_sac and all(b"ifdg" in (target / n).read_bytes()[:632] for n in traces)
        return None if is_ours else "this folder is not a Zarr store"
    if not any(
        b'"ifdg_version"' in (target / n).read_bytes() for n in names & {"zarr.json", ".zattrs"}
    ):
        return "this Zarr store is not a result of ifdg-gpu"
    others = sorted(name for name in names if not _PART_OF_A_STORE.fullmatch(name))
    return f"it holds {others[0]}, which is no part of a result" if others else None


def check_apart(path: Place, *inputs: PathLike | None) -> None:
    if not (target := path.resolve()).name:
        raise InputError(f"{path}: the output needs a name. Add one, such as cube.zarr.")
    # Inputs may be very many. One can lie in the output only if that is there, and else must be
    # one of the folders above it, which are few.
    above = (
        {facts for own in target.parents if (facts := _identity(own))}
        if isinstance(target, Path)
        else set()
    )
    is_there = not isinstance(target, Path) or target.exists()
    for source in (locate(given) for given in inputs if given is not None):
        if _identity(source) in above or (
            is_there and (is_inside(source, target) or is_inside(target, source))
        ):
            raise InputError(f"{path}: the output overlaps the input. Choose another path.")


def _identity(place: Place) -> tuple[int, int] | None:
    with suppress(OSError):
        return ((own := place.stat()).st_dev, own.st_ino) if isinstance(place, Path) else None
    return None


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
    is_own = workshop is None
    workshop = workshop or target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    new = workshop / "new"
    try:
        with explaining_write_errors(path), ExitStack() as held:
            clear_leftovers(target)
            delete_folder(workshop / "replaced" if keep else workshop)
            if isinstance(workshop, Path):
                workshop.mkdir(parents=True, exist_ok=True)
                if is_own:
                    held.enter_context(filelock.FileLock(workshop / "lock"))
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


def clear_leftovers(target: Place) -> None:
    """Remove the drafts of writers that were killed. A living one holds the lock in its draft."""
    if isinstance(target, Path):
        for draft in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.partial"):
            with suppress(OSError):  # which a lock that is held raises too
                with filelock.FileLock(draft / "lock", timeout=0):
                    put_back(draft, target)
                delete_folder(draft)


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
