"""A set of arrays and a record about them, which are replaced together or not at all."""

import json
import uuid
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.io.files.places import Place, delete_files, files_in, sync_folder, write_durably
from ifdg_gpu.io.files.staging import explaining_write_errors

_MANIFEST = "manifest.json"


class Snapshots:
    """Each array is a file of raw bytes, under a name that is never used twice.

    The manifest names them, with their checksums, and writing it is what makes them count.
    """

    def __init__(self, folder: Place, confirm_claim: Callable[[], None]) -> None:
        self.folder, self._confirm_claim = folder, confirm_claim
        self.record: dict[str, Any] = {}
        self._arrays: dict[str, Any] = {}
        self.is_damaged = False
        if (folder / _MANIFEST).is_file():
            try:
                manifest = json.loads((folder / _MANIFEST).read_bytes())
                if manifest["checksum"] != _checksum(manifest["record"], manifest["arrays"]):
                    raise ValueError
                self.record, self._arrays = manifest["record"], manifest["arrays"]
            except (ValueError, KeyError, TypeError):
                self.is_damaged = True

    def load(self, key: str) -> bytes | None:
        """Return an array's bytes, or None if they are missing or damaged."""
        try:
            content = (self.folder / self._arrays[key]["file"]).read_bytes()
        except (KeyError, FileNotFoundError):
            return None
        return content if zlib.crc32(content) == self._arrays[key]["checksum"] else None

    def save(
        self,
        record: Mapping[str, Any],
        arrays: Iterable[tuple[str, HostArray]],
        dropped: Iterable[str] = (),
    ) -> None:
        """Replace the record and these arrays. Other arrays are kept, unless `dropped`."""
        listed, batch = dict(self._arrays), uuid.uuid4().hex[:8]
        for key in dropped:
            listed.pop(key, None)
        with explaining_write_errors(self.folder):
            self._sweep()
            for key, array in arrays:
                content = array.data.cast("B")
                listed[key] = {"file": f"{key}-{batch}", "checksum": zlib.crc32(content)}
                write_durably(self.folder / listed[key]["file"], content)
            sync_folder(self.folder)
            self._confirm_claim()
            manifest = {"record": record, "arrays": listed, "checksum": _checksum(record, listed)}
            write_durably(self.folder / _MANIFEST, json.dumps(manifest).encode())
            sync_folder(self.folder)
            self.record, self._arrays = dict(record), listed
            self._sweep()

    def clear(self) -> None:
        self._confirm_claim()
        delete_files(self.folder, [_MANIFEST])
        self.record, self._arrays = {}, {}
        self._sweep()

    def _sweep(self) -> None:
        """Delete what has been superseded, or was left by a save that did not end."""
        needed = {_MANIFEST, *(array["file"] for array in self._arrays.values())}
        if unneeded := sorted(files_in(self.folder).keys() - needed):
            self._confirm_claim()
            delete_files(self.folder, unneeded)


def _checksum(*content: object) -> int:
    return zlib.crc32(json.dumps(content).encode())
