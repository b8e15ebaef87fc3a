"""An output that one run alone may write, and what an earlier run has left beside it."""

import hashlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ifdg_gpu._version import __version__
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.files.claims import claimed
from ifdg_gpu.io.files.places import Place, delete_folder, files_in, locate
from ifdg_gpu.io.files.snapshots import Snapshots
from ifdg_gpu.io.files.staging import check_apart, check_destination, check_room, put_back, staged

logger = logging.getLogger("ifdg_gpu")


def _fingerprint(inputs: Sequence[str]) -> str:
    """Return a digest of the names, sizes and stamps of files. Their folder may move."""
    digest = hashlib.sha256()
    for place in map(locate, inputs):
        if isinstance(place, Path) and place.is_file():
            facts: object = place.name, place.stat().st_size, place.stat().st_mtime_ns
        else:
            facts = sorted(files_in(place).items())
        digest.update(repr(facts).encode())
    return digest.hexdigest()


class Destination:
    def __init__(self, output: Place, overwrite: bool, folder: Place, snapshots: Snapshots) -> None:
        self.output, self._overwrite, self.snapshots = output, overwrite, snapshots
        self._workshop = folder / "staging"
        self.scratch = folder / "scratch"
        """Lasts as long as the checkpoint does."""
        put_back(self._workshop, output.resolve())
        if snapshots.is_damaged:
            logger.warning("The checkpoint in %s is damaged, so the run starts again.", folder)
        if not snapshots.record:
            self.discard()
        self._check_free()

    def watch(self, inputs: Sequence[str]) -> None:
        """Note the state of the input, before any of its samples is read."""
        for path in inputs:
            check_apart(self.output, path)
        self._inputs, self._fingerprint = inputs, _fingerprint(inputs)

    def adopt(self, settings: Mapping[str, Any]) -> None:
        """Take over the checkpoint if it is of this input and these settings, ready for JSON."""
        identity = {"ifdg-gpu version": __version__, "input data": self._fingerprint, **settings}
        stored = self.snapshots.record.get("identity", identity)
        if changed := [name for name in identity if stored.get(name) != identity[name]]:
            if not self._overwrite:
                raise InputError(
                    f"{self.output}: an unfinished run left a checkpoint, and these have changed "
                    f"since: {', '.join(changed)}. Restore them to carry on, or start again with "
                    "--overwrite."
                )
            logger.warning("Starting again, because these have changed: %s.", ", ".join(changed))
            self.discard()
        # Stored with the first checkpoint, so that a run which achieves nothing leaves nothing.
        self.snapshots.record["identity"] = identity

    @property
    def draft(self) -> Place:
        """What `writing` yields."""
        return self._workshop / "new"

    @contextmanager
    def writing(self, resumable: bool = False) -> Iterator[Place]:
        """Yield a path that becomes the output. If `resumable`, its content outlives a failure."""
        if resumable:
            self.snapshots.save(self.snapshots.record, [])
        with staged(self.output, self._workshop, keep=resumable) as draft:
            yield draft
            if _fingerprint(self._inputs) != self._fingerprint:
                self.discard()
                raise InputError(
                    f"{self._inputs[0]}: the input changed while it was being read, so nothing "
                    "was written. Run again once it is complete."
                )
            self._check_free()
            # From now on, whatever is at the output may be this run's own work.
            self.snapshots.save(self.snapshots.record | {"publishing": True}, [])
        self.discard()

    def discard(self) -> None:
        self.snapshots.clear()
        delete_folder(self._workshop)
        delete_folder(self.scratch)

    def _check_free(self) -> None:
        if not self.snapshots.record.get("publishing"):
            check_destination(self.output, overwrite=self._overwrite)


@contextmanager
def claim_destination(
    output: Place, overwrite: bool, inputs: Sequence[Place]
) -> Iterator[Destination]:
    target = output.resolve()
    check_apart(output, None)
    folder = target.with_name(f"{target.name}.partial")
    for place in inputs:
        check_apart(output, place)
        check_apart(folder, place)
    check_room(output, 0)
    try:
        with claimed(folder / "lock", output) as confirm_claim:
            snapshots = Snapshots(folder / "checkpoint", confirm_claim)
            yield Destination(output, overwrite, folder, snapshots)
    finally:
        if isinstance(folder, Path):
            for empty in (folder / "checkpoint", folder):
                with suppress(OSError):
                    empty.rmdir()
