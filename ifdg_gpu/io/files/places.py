"""What can be done alike to a path on disk and to one in a bucket."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.files.bucket import BucketPath, FileFacts

Place = Path | BucketPath
PathLike = str | os.PathLike[str] | BucketPath

ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
"""A folder opens as a store only if it has one of these files."""


def locate(path: PathLike) -> Place:
    if isinstance(path, BucketPath):
        return path
    # pathlib folds the two slashes of an address into one.
    address = re.fullmatch(r"(s3|gs|gcs|\w{2,}(?=://))://?(.*)", os.fspath(path), re.I | re.S)
    if address is None:
        return Path(path)
    scheme, (bucket, _, key) = address[1].lower(), address[2].partition("/")
    if scheme == "file":
        return Path(address[2])
    if scheme not in ("s3", "gs", "gcs"):
        raise InputError(f"Cannot use {scheme}:// addresses. Give a path, or s3:// or gs://.")
    if not re.fullmatch(r"[\w.-]+", bucket) or "?" in key or re.search(r"(^|/)\.*/|/\.+$", key):
        # The address is not repeated, because it may hold a password.
        raise InputError(
            f"Write the address as {scheme}://BUCKET/PATH, with nothing else in it. Credentials "
            "come from the environment."
        )
    return BucketPath("s3" if scheme == "s3" else "gs", bucket, key.strip("/"))


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Put the file's name in front of any InputError that does not have it yet."""
    try:
        yield
    except InputError as error:
        if path is None or str(error).startswith(str(path)):
            raise
        raise type(error)(f"{path}: {error}") from error.__cause__


def is_paths(value: object) -> bool:
    return isinstance(value, str | os.PathLike | BucketPath | list | tuple | Iterator)


def is_zarr_store(place: Place) -> bool:
    return any((place / name).is_file() for name in ZARR_MARKERS)


def is_inside(place: Place, folder: Place) -> bool:
    if isinstance(place, Path) and isinstance(folder, Path):
        return place.resolve().is_relative_to(folder.resolve())
    return f"{place}/".startswith(f"{folder}".rstrip("/") + "/")


def for_zarr(place: Place, *, read_only: bool = True) -> Any:
    """Return what zarr-python and xarray accept as this store."""
    if isinstance(place, Path):
        return place
    from zarr.storage import ObjectStore

    with place.access(below=True) as store:
        return ObjectStore(store, read_only=read_only)


def file_stamp(file: Path) -> str:
    """Return text that changes when the file does."""
    return f"{(facts := file.stat()).st_size} {facts.st_mtime_ns}"


def files_in(folder: Place) -> dict[str, FileFacts]:
    """Return every file below a folder, by its relative path."""
    if isinstance(folder, BucketPath):
        return folder.files()
    found = {}
    for parent, _, names in os.walk(folder, followlinks=True):
        for file in (Path(parent, name) for name in names):
            with suppress(FileNotFoundError):
                facts = file.stat()
                stamp = str(facts.st_mtime_ns)
                found[file.relative_to(folder).as_posix()] = FileFacts(facts.st_size, stamp)
    return found


def write_durably(file: Place, content: bytes | memoryview) -> None:
    """Write a file so that, even after a power cut, it is either whole or as it was."""
    if isinstance(file, BucketPath):
        file.write_bytes(content)
        return
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_name(f"{file.name}.draft")
    with draft.open("wb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())
    draft.replace(file)


def sync_folder(folder: Place) -> None:
    """Make the names in a folder durable, where the file system has a way to."""
    if isinstance(folder, Path):
        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def delete_files(folder: Place, names: list[str]) -> None:
    if isinstance(folder, BucketPath):
        folder.delete(names)
        return
    for name in names:
        (folder / name).unlink(missing_ok=True)


def delete_folder(folder: Place) -> None:
    if isinstance(folder, BucketPath):
        folder.delete(list(folder.files()))
    else:
        shutil.rmtree(folder, ignore_errors=True)
