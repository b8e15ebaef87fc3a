"""One source's share of the misfit and its gradient: a forward run, delays, and an adjoint run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.simulation.solver.adjoint import Movie, Overlap, adjoint_signals
from ifdg_gpu.simulation.solver.points import Channels
from ifdg_gpu.simulation.solver.propagation import Watcher
from ifdg_gpu.simulation.survey import Survey
from ifdg_gpu.simulation.tasks import Solver, SolverTasks
from ifdg_gpu.tomography.band import FRAME_STRIDE, Band
from ifdg_gpu.tomography.delays import Correlations
from ifdg_gpu.tomography.windows import Windows

# In periods: how far past the longest delay allowed a peak is still sought, so that it is rejected
# and not taken for its neighbour; and how far a peak is followed from one model to the next.
_SOUGHT_BEYOND, _FOLLOWED = 2.0, 0.5
_SAMPLES_TO_SETTLE = 4  # after the last window, for the interpolation's taps
_BYTES_A_SAMPLE = 200


class Target(NamedTuple):
    """What one source is compared with."""

    traces: HostArray
    """On (component, receiver, sample)."""
    windows: Windows
    followed: HostArray | None = None
    """The delays in a model nearby, NaN where rejected. Those windows are kept, and no others."""


class Delays(NamedTuple):
    """On (component, mode, receiver), and NaN where there is no window."""

    counted: HostArray
    """In s, and NaN where rejected."""
    afresh: HostArray
    """What they would be with none to follow."""
    measured: HostArray
    """Rejected or not."""
    correlation: HostArray


class Outcome(NamedTuple):
    delays: Delays
    synthetic: HostArray
    overlap: Overlap | None


@dataclass(frozen=True)
class Comparison(SolverTasks[Outcome]):
    survey: Survey
    band: Band
    source_type: str
    components: str
    min_correlation: float
    max_delay: float
    targets: Mapping[int, Target]
    with_adjoint: bool = True

    @property
    def result_shape(self) -> tuple[int, ...]:
        return self.count, len(self.components), len(self.survey.receivers), self._most_samples

    @property
    def count(self) -> int:
        return len(self.survey.sources)

    @property
    def _most_samples(self) -> int:
        return max(len(self._times(target)) for target in self.targets.values())

    @property
    def samples_a_task(self) -> int:
        return 2 * self._most_samples

    @property
    def bytes_a_task(self) -> int:
        channels, samples = len(self.components) * len(self.survey.receivers), self._most_samples
        movie = Movie.bytes_for(self.survey.mesh, samples, FRAME_STRIDE)
        return movie + channels * (_BYTES_A_SAMPLE * samples + Channels.BYTES)

    def only(self, tasks: range) -> "Comparison":
        return replace(self, targets={task: self.targets[task] for task in tasks})

    def _times(self, target: Target) -> HostArray:
        return self.band.times(target.windows.end + _SAMPLES_TO_SETTLE * self.band.interval)

    def run(self, task: int, solver: Solver) -> Outcome:
        propagator, target = solver.propagator, self.targets[task]
        times = self._times(target)
        source = Channels(self.survey.sources[[task]], self.source_type)
        receivers, samples = Channels(self.survey.receivers, self.components), range(len(times))
        movie = Movie(propagator, len(times), FRAME_STRIDE) if self.with_adjoint else None

        def watching(watch: Watcher | None) -> Callable[[int, Array, float], None]:
            def both(sample: int, wave: Array, unit: float) -> None:
                solver.tick()
                if watch is not None:
                    watch(sample, wave, unit)

            return both

        forward = source, self.band.wavelet, propagator.receivers(receivers), samples
        watch = watching(movie.record if movie else None)
        records = propagator.run(*forward, watch, solver.helpers, watch_late=True)
        synthetic = records.T.reshape(len(self.components), -1, len(times))
        delays, weights = self._compare(target, synthetic, times)
        if movie is None or not weights.any():
            return Outcome(delays, synthetic, None)
        weights = weights.reshape(-1, len(times)).T
        signals = adjoint_signals(propagator.scheme, receivers, weights, differentiated=True)
        unheard = propagator.receivers(source), range(len(times), len(times))
        propagator.run(receivers, signals, *unheard, watching(movie.meet), solver.helpers)
        return Outcome(delays, synthetic, movie.overlap())

    def _compare(
        self, target: Target, synthetic: HostArray, times: HostArray
    ) -> tuple[Delays, HostArray]:
        """Also return the derivative of half the sum of squared delays by the synthetic traces."""
        usable, interval = target.windows.is_usable, self.band.interval
        delays = Delays(*np.full((len(Delays._fields), *usable.shape), np.nan))
        weights, period = np.zeros(synthetic.shape), target.windows.period / interval
        if not usable.any():
            return delays, weights
        component, mode, receiver = np.nonzero(usable)
        shapes = target.windows.shapes(times)[mode, receiver]
        observed = target.traces[component, receiver, : len(times)]
        observed = np.pad(observed, ((0, 0), (0, len(times) - observed.shape[1])))
        longest = self.max_delay / interval + _SOUGHT_BEYOND * period
        pairs = Correlations(shapes * observed, shapes * synthetic[component, receiver], longest)

        lags, correlation = pairs.peaks(pairs.highest())
        counts = (correlation >= self.min_correlation) & (np.abs(lags) * interval <= self.max_delay)
        delays.afresh[usable] = np.where(counts, lags * interval, np.nan)
        if target.followed is not None:
            counts = np.isfinite(before := target.followed[usable] / interval)
            near = pairs.highest_near(np.where(counts, before, lags), _FOLLOWED * period)
            lags, correlation = pairs.peaks(near)
        delays.measured[usable], delays.correlation[usable] = lags * interval, correlation
        delays.counted[usable] = np.where(counts, lags * interval, np.nan)
        if self.with_adjoint:
            slopes = (counts * lags * interval**2)[:, None] * shapes * pairs.derivatives(lags)
            np.add.at(weights, (component, receiver), slopes)
        return delays, weights
