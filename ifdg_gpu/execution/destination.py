"""An output that one run alone may write, and what an earlier run has left beside it."""

import hashlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import xarray as xr

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.results import check_not_empty
from ifdg_gpu.execution.checkpoint import Checkpoint, adopt
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.io.exports.writing import check_exportable, is_export, write_export
from ifdg_gpu.io.files.claims import claimed
from ifdg_gpu.io.files.places import Place, delete_folder, files_in, locate, naming
from ifdg_gpu.io.files.snapshots import Snapshots
from ifdg_gpu.io.files.staging import (
    check_apart,
    check_destination,
    check_room,
    clear_leftovers,
    put_back,
    staged,
)
from ifdg_gpu.io.stores.zarr_store import open_store
from ifdg_gpu.io.stores.zarr_writer import ResultWriter

logger = logging.getLogger("ifdg_gpu")

# These tell how a result is computed or where its input lies, and not what it is.
_FREE_SETTINGS = ("memory", "input", "group_velocity")


def _fingerprint(inputs: Sequence[str]) -> str:
    """Return a digest of the names, sizes and stamps of files. Their folder may move."""
    digest = hashlib.sha256()
    for place in map(locate, inputs):
        if isinstance(place, Path) and place.is_file():
            facts: object = place.name, (own := place.stat()).st_size, own.st_mtime_ns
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
        check_apart(self.output, *inputs)
        self._inputs, self._fingerprint = inputs, _fingerprint(inputs)

    def adopt(self, settings: Mapping[str, Any]) -> None:
        """Take over the checkpoint if it is of this input and these settings, ready for JSON."""
        advice = None if self._overwrite else "start again with --overwrite"
        settings = {name: value for name, value in settings.items() if name not in _FREE_SETTINGS}
        adopt(self.snapshots, {"input data": self._fingerprint, **settings}, self.discard, advice)
        self._check_free()

    def hold(self) -> None:
        """Save the checkpoint, so that what is written from now on counts as this run's."""
        self.snapshots.save(self.snapshots.record | {"held": True}, [])

    @property
    def was_held(self) -> bool:
        return "held" in self.snapshots.record

    def check_fit(self, coordinates: xr.Dataset, size: int) -> None:
        """Refuse a result of `size` bytes that the output's format or disk cannot hold."""
        if is_export(self.output):
            check_exportable(coordinates, self.output)
        written = [*files_in(self._workshop).values(), *files_in(self.scratch).values()]
        check_room(self.output, size - sum(file.size for file in written))

    @contextmanager
    def writing_result(
        self, coordinates: xr.Dataset, chunks: Mapping[str, int], band: str | None = None
    ) -> Iterator[ResultWriter]:
        """Yield a writer whose result becomes the output, in the format that its suffix names."""
        with self.writing() as draft:
            delete_folder(self.scratch / "result")
            store = self.scratch / "result" if is_export(self.output) else draft
            yield ResultWriter(store, coordinates, chunks, band)
            with naming(self.output):
                try:
                    check_not_empty(result := open_store(store))
                except InputError:
                    self.discard()  # or other settings would be refused as a change
                    raise
            if store != draft:
                write_export(result, draft, self.output.suffix)

    @contextmanager
    def writing(self, resumable: bool = False) -> Iterator[Place]:
        """Yield a path that becomes the output. If `resumable`, its content outlives a failure."""
        if resumable:
            self.hold()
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
    check_apart(output, *inputs)
    folder = target.with_name(f"{target.name}.partial")
    check_apart(folder, *inputs)
    check_room(output, 0)
    clear_leftovers(target)
    try:
        with claimed(folder / "lock", output) as confirm_claim:
            snapshots = Snapshots(folder / "checkpoint", confirm_claim)
            try:
                yield Destination(output, overwrite, folder, snapshots)
            finally:  # a run that has saved nothing leaves nothing
                if snapshots.record.keys() <= {"identity"}:
                    with suppress(InputError):
                        delete_folder(folder / "scratch")
    finally:
        for empty in (folder / "checkpoint", folder) if isinstance(folder, Path) else ():
            with suppress(OSError):
                empty.rmdir()


@contextmanager
def writing_to(
    output: Place,
    inputs: Sequence[Place],
    overwrite: bool,
    starting: AbstractContextManager[Runner],
    checkpoint_every: float | None = None,
) -> Iterator[tuple[Destination, Runner]]:
    """Claim the output, and yield it with a runner that saves its work beside it."""
    with claim_destination(output, overwrite, inputs) as destination, starting as runner:
        runner.checkpoint = Checkpoint(destination.snapshots, checkpoint_every)
        runner.scratch = destination.scratch
        yield destination, runner
