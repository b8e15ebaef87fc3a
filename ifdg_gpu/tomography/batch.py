"""A tomography from files to a file, which can be stopped at any moment and carried on."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from ifdg_gpu.execution.destination import Destination
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.io.exports.writing import write_export_or_store
from ifdg_gpu.tomography.inversion import Inversion
from ifdg_gpu.tomography.problem import Machine
from ifdg_gpu.tomography.state import State


class BatchTomography:
    """Work is counted in evaluations of the misfit that are kept."""

    def __init__(
        self,
        inversion: Inversion,
        destination: Destination,
        backend: str,
        report: Callable[[State], None],
    ) -> None:
        """`report` is shown the state whenever its history has grown."""
        self._inversion, self._destination = inversion, destination
        self._backend, self._report = backend, report
        self._sizes = [stage.iterations + 1 for stage in inversion.plan.stages]
        destination.adopt(inversion.identity())
        inversion.state = State.load(destination.snapshots) or inversion.state
        self.result = xr.Dataset()

    @property
    def work_left(self) -> int:
        state = self._inversion.state
        return sum(self._sizes[state.stage :]) - len(state.misfits)

    @property
    def share_done(self) -> float:
        return 1 - self.work_left / sum(self._sizes)

    def run(self, progress: Progress, client: Any) -> None:
        machine, left = Machine(self._backend, client, lambda _: progress(0)), self.work_left
        for state in self._inversion.steps(machine):
            state.save(self._destination.snapshots)
            if state.misfits:
                self._report(state)
            progress(left - (left := self.work_left))
        self.result = self._inversion.result(machine)
        with self._destination.writing() as draft:
            write_export_or_store(self.result, draft, self._destination.output)
