"""Writing outputs so that a failure harms nothing and leaves nothing that looks finished."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size
from ifdg_gpu.io.zarr_array import brief
from ifdg_gpu.io.zarr_store import PathLike, is_zarr_store


def check_destination(
    path: Path, *, overwrite: bool, size: int = 0, made_from: PathLike | None = None
) -> None:
    """Refuse a destination that is taken, is the input, or has no room for `size` bytes."""
    target = path.resolve()
    if made_from is not None:
        source = Path(made_from).resolve()
        if source.is_relative_to(target) or target.is_relative_to(source):
            raise InputError(f"{path}: the output overlaps the input. Choose another path.")
    if target.exists():
        if not overwrite:
            raise InputError(
                f"{path}: this already exists. Choose another path, or replace it with "
                "--overwrite (overwrite=True in Python)."
            )
        if target.is_dir() and not is_zarr_store(target) and any(target.iterdir()):
            raise InputError(
                f"{path}: this folder is not a Zarr store, so it will not be replaced. "
                "Choose another path."
            )
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path}: cannot write in {folder}. Choose another path.")
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{path}: the disk is too full: this needs {format_size(size)} and "
            f"{format_size(free)} is free. Free some space or write elsewhere."
        )


@contextmanager
def explaining_write_errors(path: PathLike) -> Iterator[None]:
    """Turn the errors of a full or failing disk into one message."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:
        # TensorStore reports every failure of the system as a ValueError with this mark.
        if isinstance(error, ValueError) and "os_error_code" not in str(error):
            raise
        full = any(os.strerror(code) in str(error) for code in (errno.ENOSPC, errno.EDQUOT))
        cause = "the disk is full" if full else f"writing failed ({brief(error)})"
        raise InputError(
            f"{path}: {cause}. Free some space or write elsewhere. No existing result was changed."
        ) from error


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yield a path to write a file or folder at, which takes the place of `path` on success."""
    target = path.resolve()
    workshop = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    new, old = workshop / target.name, workshop / f"{target.name}.replaced"
    try:
        with explaining_write_errors(path):
            workshop.mkdir(parents=True)
            yield new
            if target.exists():
                target.rename(old)
            new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(workshop, ignore_errors=True)


def write_file(path: Path, content: bytes) -> None:
    """Write a file whole or not at all."""
    with staged(path) as new:
        new.write_bytes(content)
