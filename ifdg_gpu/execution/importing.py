"""Copying gathers into the streaming layout, so that it can be stopped and carried on."""

from typing import Any

import xarray as xr

from ifdg_gpu.execution.destination import Destination
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.io.files.staging import check_room
from ifdg_gpu.io.gathers.streaming_layout import GatherWriter


class BatchImport:
    """Each shard is written whole or not at all, so the shards are the checkpoint."""

    def __init__(self, gathers: xr.Dataset, fmax: float | None, destination: Destination) -> None:
        self.writer, self._destination = GatherWriter(gathers, fmax), destination
        self._input_bytes = int(gathers["amplitude"].nbytes)
        check_room(destination.output, round((1 - self.share_done) * self.writer.size))

    @property
    def share_done(self) -> float:
        return self.writer.share_in(self._destination.draft)

    @property
    def work_left(self) -> int:
        return round((1 - self.share_done) * self._input_bytes)

    def run(self, progress: Progress, client: Any = None) -> None:
        with self._destination.writing(resumable=True) as store:
            self.writer.write(store, progress=progress)
