"""The correlations that ambient noise would give, by two passes of the solver.

The first pass sends the wavelet from a virtual source to the noise sources. The second sends what
arrived back out from them, reversed in time and weighted by their power (Pandey et al. 2025).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import positive
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.interferometry.rotation import choose_pairs, mixture, needed_components
from ifdg_gpu.simulation.noise import Noise, noise_sources
from ifdg_gpu.simulation.recording import (
    Camera,
    Traces,
    make_gathers,
    snapshot_samples,
    with_snapshots,
)
from ifdg_gpu.simulation.shots import available_components
from ifdg_gpu.simulation.solver.points import Channels
from ifdg_gpu.simulation.survey import EarthLike, Spacing, Survey, check_memory, plan_survey
from ifdg_gpu.simulation.tasks import Solver, SolverTasks

# The first pass waits for a wave of this share of the lowest speed, and for some periods more.
_SLOWEST_GROUP, _PERIODS_TO_RING = 0.7, 6
# The end of its record is tapered, and should hold no more than this share of the energy.
_TAPER, _MOST_ENERGY_LEFT = 0.1, 0.005


def simulate_correlations(
    earth: EarthLike,
    *,
    sources: ArrayLike,
    receivers: ArrayLike,
    peak_frequency: float,
    max_lag: float,
    noise: Noise | None = None,
    components: str | Sequence[str] | None = None,
    duration: float | None = None,
    spacing: Spacing = None,
    sample_interval: float | None = None,
    snapshots: Sequence[float] = (),
    backend: str = "auto",
    client: Any = None,
) -> xr.Dataset:
    """Simulate the virtual shot gathers of endless ambient noise.

    Parameters
    ----------
    earth, receivers, spacing, sample_interval, backend, client
        As for `simulate_shots`.
    sources
        The virtual sources, as rows of (x, [y], depth) in m. A NaN depth is on the seabed.
    peak_frequency
        Of the Ricker wavelet (Hz) that is the noise's autocorrelation.
    max_lag
        On each side of 0 (s).
    noise
        By default, uniform pressure on the sea surface.
    components
        Pairs such as "ZZ", the source's first, of P, X, Y, Z, R and T. By default "PP" and the
        tensor of R, T and Z, or in a plane of X and Z. Each component of the source takes two runs.
    duration
        How long the first pass lasts (s). By default, until slow waves have passed all the noise.
    snapshots
        Lags (s) at which to keep a section of the first source's wavefield.

    Returns
    -------
    Gathers, on a grid if the receivers form one and else at stations.
    """
    survey = plan_survey(earth, sources, receivers, peak_frequency, spacing, sample_interval)
    job = Correlations.plan(survey, max_lag, noise, components, duration, snapshots)
    with Runner.of(backend, client=client) as runner:
        return job.gathers(runner)


@dataclass(frozen=True)
class Correlations(SolverTasks[tuple[Traces, float]]):
    survey: Survey
    pairs: list[str]
    sent: str
    received: str
    """The components of the runs that the pairs are mixed from."""
    noise: Channels
    power: HostArray
    description: dict[str, Any]
    listening: int
    """The samples of the first pass, after the wavelet's peak."""
    lags: HostArray
    snapshots: tuple[int, ...]

    @classmethod
    def plan(
        cls,
        survey: Survey,
        max_lag: float,
        noise: Noise | None = None,
        components: str | Sequence[str] | None = None,
        duration: float | None = None,
        snapshots: Sequence[float] | HostArray = (),
    ) -> "Correlations":
        known, noise = available_components(survey), Noise() if noise is None else noise
        pairs = choose_pairs(known if components is None else "PXYZ", components)
        if "Y" not in known and set("".join(pairs)) & set("YT"):
            raise InputError(
                "A plane has no Y or T. Give three-dimensional sources, or other pairs."
            )
        sent, received = ("".join(needed_components([p[n] for p in pairs], known)) for n in (0, 1))
        channels, power = noise_sources(noise, survey)
        if duration is None:
            ends = channels.places.min(axis=0), channels.places.max(axis=0)
            reach = np.maximum(*(np.abs(survey.sources - end) for end in ends))
            speed = _SLOWEST_GROUP * survey.model.slowest_by_depth().min()
            duration = (
                np.linalg.norm(reach, axis=1).max() / speed
                + _PERIODS_TO_RING / survey.peak_frequency
            )
        count = survey.samples_in(positive(max_lag, "max_lag", "s"))
        listening = max(survey.samples_in(positive(duration, "duration", "s")), count)
        check_memory(8 * count * len(survey.receivers))
        lags = (survey.interval * np.arange(-count, count + 1)).round(12)
        description = {"kind": noise.kind, "depth": float(noise.depth), "places": len(power)}
        parts = pairs, sent, received, channels, power, description, listening, lags
        return cls(survey, *parts, snapshot_samples(snapshots, lags))

    @property
    def result_shape(self) -> tuple[int, ...]:
        survey = self.survey
        return len(survey.sources), len(self.pairs), len(survey.receivers), len(self.lags)

    @property
    def count(self) -> int:
        return len(self.survey.sources) * len(self.sent)

    @property
    def samples_a_task(self) -> int:
        return self.survey.lead + 2 * self.listening + 2 + len(self.lags) // 2

    @property
    def bytes_a_task(self) -> int:
        records = (
            len(self.received) * len(self.survey.receivers) * (4 * len(self.lags) + Channels.BYTES)
        )
        return records + len(self.noise) * (
            12 * (self.survey.lead + self.listening) + Channels.BYTES
        )

    def run(self, task: int, solver: Solver) -> tuple[Traces, float]:
        """Also return the share of the first pass's energy that came in at its very end."""
        survey, propagator, helpers = self.survey, solver.propagator, solver.helpers
        number, component = task // len(self.sent), self.sent[task % len(self.sent)]
        source = Channels(survey.sources[[number]], component)
        samples = range(survey.lead + self.listening + 1)
        heard = propagator.run(
            source,
            survey.wavelet(),
            propagator.receivers(self.noise),
            samples,
            Camera(solver),
            helpers,
        )

        power, taper = np.tile(self.power, len(self.noise.components)), round(_TAPER * len(samples))
        energy = np.array([np.square(row, dtype=np.float64) @ power for row in heard])
        # Reciprocity changes the sign between a force and an injection of volume.
        heard *= (-1 if (component == "P") != (self.noise.components == "P") else 1) * power.astype(
            np.float32
        )
        heard[-taper:] *= np.cos(np.linspace(0, np.pi / 2, taper, dtype=np.float32))[:, None] ** 2

        first = self.listening - len(self.lags) // 2
        wanted = [first + sample for sample in self.snapshots if task == self._task_in_pictures]
        camera = Camera(solver, wanted, survey.sources[number, 1])
        receivers = propagator.receivers(Channels(survey.receivers, self.received))
        samples = range(first, first + len(self.lags))
        records = propagator.run(self.noise, heard[::-1], receivers, samples, camera, helpers)
        traces = records.T.reshape(len(self.received), -1, len(samples))
        return (traces, camera.pictures), float(energy[-taper:].sum() / (energy.sum() or 1))

    @property
    def _task_in_pictures(self) -> int:
        return len(self.sent) - 1  # the vertical, if there is one

    def gathers(self, runner: Runner) -> xr.Dataset:
        survey, recording = self.survey, self.blank_recording(runner)

        def keep(tasks: range, result: tuple[Traces, float]) -> None:
            (traces, pictures), (source, sent) = result[0], divmod(tasks[0], len(self.sent))
            self._add(
                recording["amplitude"][source], survey.sources[source], self.sent[sent], traces
            )
            recording["left"] = max(recording.get("left", 0), result[1])
            recording.update({"pictures": np.array(pictures)} if pictures else {})

        runner.map(self, keep, recording)
        duration = self.listening * survey.interval
        if (left := recording["left"]) > _MOST_ENERGY_LEFT:
            warn(
                f"Waves were still reaching the noise sources when the first pass ended: its last "
                f"tenth holds {left:.1%} of the energy. Give a duration longer "
                f"than {duration:.4g} s."
            )
        settings = {"simulation": "correlations", "noise": self.description, "duration": duration}
        parts = recording["amplitude"], self.pairs, self.lags, runner.backends, settings
        gathers = make_gathers(survey, *parts)
        return with_snapshots(gathers, survey, self.snapshots, recording.get("pictures"))

    def _add(self, gather: HostArray, source: HostArray, sent: str, traces: HostArray) -> None:
        """Add one run's share to each pair."""
        azimuth = np.arctan2(*(self.survey.receivers - source).T[:2])
        known = available_components(self.survey)
        for total, pair in zip(gather, self.pairs, strict=True):
            if (weight := mixture(pair[0], known, azimuth).get(sent)) is not None:
                for name, other in mixture(pair[1], known, azimuth).items():
                    if name in self.received:
                        total += (weight * other).astype(np.float32)[:, None] * traces[
                            self.received.index(name)
                        ]
