"""Gathers from point sources."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import positive
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.simulation.recording import (
    Camera,
    Traces,
    make_gathers,
    snapshot_samples,
    with_snapshots,
)
from ifdg_gpu.simulation.solver.points import Channels
from ifdg_gpu.simulation.survey import EarthLike, Spacing, Survey, check_memory, plan_survey
from ifdg_gpu.simulation.tasks import Solver, SolverTasks


def simulate_shots(
    earth: EarthLike,
    *,
    sources: ArrayLike,
    receivers: ArrayLike,
    peak_frequency: float,
    duration: float,
    source_type: str = "Z",
    components: str | Sequence[str] | None = None,
    spacing: Spacing = None,
    sample_interval: float | None = None,
    snapshots: Sequence[float] = (),
    backend: str = "auto",
    client: Any = None,
) -> xr.Dataset:
    """Simulate point sources in water over an elastic solid.

    Parameters
    ----------
    earth
        ``vp``, ``vs`` and ``density`` on (depth, [y], [x]), with a vs of 0 in water; or its path.
    sources, receivers
        Rows of (x, depth) for a plane, or of (x, y, depth), in m. A NaN depth is on the seabed.
    peak_frequency
        Of the Ricker wavelet (Hz), which peaks at time 0.
    duration
        Of the record after that (s).
    source_type
        "Z", "X" or "Y" for a force of 1 N, or "P" for an injection of 1 m³/s.
    components
        Those to record, of "P" (Pa), "X", "Y" and "Z" (m/s). By default all.
    spacing
        Of the grid (m), or "auto". By default the model's own cells are used.
    sample_interval
        In s. By default a round number, with 14 or more samples a period of the peak.
    snapshots
        Times (s) at which to keep a section of the first source's wavefield.
    backend
        "auto", "cpu" or "cuda".
    client
        A `distributed.Client` whose workers each take a source.

    Returns
    -------
    Gathers, on a grid if the receivers form one and else at stations. They start 1.5 periods
    before time 0, so that the wavelet is whole.
    """
    survey = plan_survey(earth, sources, receivers, peak_frequency, spacing, sample_interval)
    job = Shots.plan(survey, duration, source_type, components, snapshots)
    with Runner.of(backend, client=client) as runner:
        return job.gathers(runner)


def available_components(survey: Survey) -> str:
    return "PXYZ" if survey.mesh.axes == 3 else "PXZ"


@dataclass(frozen=True)
class Shots(SolverTasks[Traces]):
    survey: Survey
    source_type: str
    components: str
    lags: HostArray
    snapshots: tuple[int, ...]

    @classmethod
    def plan(
        cls,
        survey: Survey,
        duration: float,
        source_type: str = "Z",
        components: str | Sequence[str] | None = None,
        snapshots: Sequence[float] | HostArray = (),
    ) -> "Shots":
        known = available_components(survey)
        listed = (
            "".join(known if components is None else components).upper().replace(",", " ").split()
        )
        chosen, kind = "".join(dict.fromkeys("".join(listed))), str(source_type).upper()
        if not (chosen and len(kind) == 1 and set(chosen + kind) <= set(known)):
            raise InputError(
                f"The source type is {source_type!r} and the components are {components!r}. "
                f"Choose among {', '.join(known)}."
            )
        count = survey.samples_in(positive(duration, "duration", "s"))
        check_memory(4 * count * len(survey.receivers))
        lags = (survey.interval * np.arange(-survey.lead, count + 1)).round(12)
        return cls(survey, kind, chosen, lags, snapshot_samples(snapshots, lags))

    @property
    def result_shape(self) -> tuple[int, ...]:
        survey = self.survey
        return len(survey.sources), len(self.components), len(survey.receivers), len(self.lags)

    @property
    def count(self) -> int:
        return len(self.survey.sources)

    @property
    def samples_a_task(self) -> int:
        return len(self.lags)

    @property
    def bytes_a_task(self) -> int:
        return (
            len(self.components)
            * len(self.survey.receivers)
            * (4 * len(self.lags) + Channels.BYTES)
        )

    def run(self, task: int, solver: Solver) -> Traces:
        survey, propagator = self.survey, solver.propagator
        source = Channels(survey.sources[[task]], self.source_type)
        receivers = propagator.receivers(Channels(survey.receivers, self.components))
        camera = Camera(solver, self.snapshots if task == 0 else (), survey.sources[task, 1])
        samples = range(len(self.lags))
        records = propagator.run(
            source, survey.wavelet(), receivers, samples, camera, solver.helpers
        )
        return records.T.reshape(len(self.components), -1, len(samples)), camera.pictures

    def gathers(self, runner: Runner) -> xr.Dataset:
        recording = self.blank_recording(runner)

        def keep(tasks: range, traces: Traces) -> None:
            recording["amplitude"][tasks[0]] = traces[0]
            recording.update({"pictures": np.array(traces[1])} if traces[1] else {})

        runner.map(self, keep, recording)
        settings = {"simulation": "shots", "source_type": self.source_type}
        parts = recording["amplitude"], self.components, self.lags, runner.backends, settings
        gathers = make_gathers(self.survey, *parts)
        return with_snapshots(gathers, self.survey, self.snapshots, recording.get("pictures"))
