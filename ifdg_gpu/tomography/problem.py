"""The misfit of one stage, as a function of the shear velocity."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.simulation.solver import adjoint
from ifdg_gpu.simulation.solver.model import Model
from ifdg_gpu.simulation.survey import Survey, check_memory
from ifdg_gpu.tomography.band import Band
from ifdg_gpu.tomography.observed import END_TAPER, Observed
from ifdg_gpu.tomography.section import mesh_for
from ifdg_gpu.tomography.settings import Stage
from ifdg_gpu.tomography.shots import Comparison, Delays, Outcome, Target
from ifdg_gpu.tomography.windows import Ranges, Windows, dominant_period, find_ranges

# In periods. Nearer than this, a shot is in its near field, and the two sides of a correlation mix.
_NEAREST_SHOT, _NEAREST_CORRELATION = 0.75, 1.5
_USUAL_MAX_DELAY = 0.5  # periods; a longer delay may be a skipped cycle


class Evaluation(NamedTuple):
    delays: Delays
    """With the sources as a first axis."""
    kernels: dict[str, HostArray]
    illumination: HostArray
    """These two are on the model's (depth, x)."""
    synthetic: HostArray
    """The traces of `Problem.shown`."""
    backends: set[str]

    @property
    def misfit(self) -> float:
        """In s2."""
        return float(np.nansum(self.delays.counted**2) / 2)

    @property
    def window_count(self) -> int:
        return int(np.isfinite(self.delays.counted).sum())


@dataclass(frozen=True)
class Problem:
    stage: Stage
    job: Comparison
    ranges: Ranges
    silent: int
    """The traces that are all zero or have gaps."""

    @classmethod
    def of(cls, model: Model, observed: Observed, peak_frequency: float, stage: Stage) -> "Problem":
        band, time = Band(peak_frequency, stage.fmin, stage.fmax), observed.time
        components = observed.components(stage.components)
        _check_band(band, observed)
        places = np.vstack([observed.sources, observed.receivers])[:, 0]
        mesh = mesh_for(model, places, band.top, stage.spacing)
        check_memory(8 * observed.offsets.size * len(components) * time.span / band.interval)
        traces, times = observed.in_band(components, band), band.times(time.high)
        distances, is_silent = np.abs(observed.offsets), ~traces.any(axis=3)
        if not (~is_silent & (distances > 0)[:, None]).any():
            raise InputError(
                "Every trace is zero, has gaps, or is at its source. Check the gathers."
            )
        period = dominant_period(traces, band.interval)
        loudest = int(is_silent.sum(axis=(0, 2)).argmin())
        ranges = stage.group_velocities or find_ranges(traces[:, loudest], distances, times)
        nearest = _NEAREST_CORRELATION if observed.reading.correlations else _NEAREST_SHOT
        reach = max(nearest * period, time.low), time.high - END_TAPER / band.top
        targets = {
            n: Target(
                gather, Windows.of(gather, distance, times, ranges, stage.modes, period, reach)
            )
            for n, (gather, distance) in enumerate(zip(traces, distances, strict=True))
        }
        if not any(target.windows.is_usable.any() for target in targets.values()):
            spans = " and ".join(f"{ranges[m][0]:.0f} to {ranges[m][1]:.0f}" for m in stage.modes)
            raise InputError(
                f"Up to {stage.fmax:g} Hz, no trace has a window for group velocities of {spans} "
                f"m/s. The wave must arrive between {reach[0]:.3g} and {reach[1]:.3g} s. Give a "
                "higher fmax, other modes or group_velocities, or longer offsets and records."
            )
        ends = observed.sources, observed.receivers
        survey = Survey(model, mesh, *ends, 1 / period, band.interval, {})
        sources, receivers = map(survey.placed, ends, ("Source", "Receiver"))
        job = Comparison(
            replace(survey, sources=sources, receivers=receivers),
            band,
            str(observed.reading.source_type),
            components,
            stage.min_correlation,
            stage.max_delay or _USUAL_MAX_DELAY * period,
            targets,
        )
        return cls(stage, job, ranges, int((is_silent & (distances > 0)[:, None]).sum()))

    @property
    def period(self) -> float:
        """The dominant one of the observed traces (s)."""
        return self.job.targets[0].windows.period

    @property
    def shown(self) -> int:
        """The source with the most windows."""
        return int(np.argmax([t.windows.is_usable.sum() for t in self.job.targets.values()]))

    def evaluate(
        self,
        vs: HostArray,
        runner: Runner,
        followed: HostArray | None = None,
        with_kernels: bool = True,
    ) -> Evaluation:
        """`vs` is on (depth, x). With delays to follow, their windows count and no others."""
        survey, targets = self.job.survey, dict(self.job.targets)
        survey = replace(survey, model=replace(survey.model, vs=vs[:, None]))
        if followed is not None:
            targets = {n: target._replace(followed=followed[n]) for n, target in targets.items()}
        job = replace(self.job, survey=survey, targets=targets, with_adjoint=with_kernels)
        total = adjoint.Overlap.nothing(survey.mesh)
        delays, synthetic, shown = list[Delays](), list[HostArray](), self.shown

        def add(sources: range, outcome: Outcome) -> None:
            delays.append(outcome.delays)
            synthetic.extend([outcome.synthetic] * (shown in sources))
            for whole, part in zip(total, outcome.overlap or (), strict=False):
                whole += part

        runner.aside().map(job, add)
        materials = survey.materials
        kernels = {n: k[:, 0] for n, k in adjoint.kernels(materials, total.products).items()}
        light = adjoint.illumination(materials, total.illumination)[:, 0]
        found = Delays(*np.stack(delays, axis=1))
        return Evaluation(found, kernels, light, synthetic[0], runner.backends)

    def report_silence(self) -> None:
        if self.silent:
            warn(f"{self.silent:,} traces are all zero or have gaps, and are left out.")

    def check(self, found: Evaluation) -> None:
        """Refuse a misfit of no windows, and warn of one that has lost most of them."""
        delays, job = found.delays, self.job
        count = int(np.isfinite(delays.measured).sum())
        if 2 * found.window_count >= count:
            return
        unlike = int((delays.correlation < job.min_correlation).sum())
        message = (
            f"Up to {self.stage.fmax:g} Hz, {found.window_count:,} of {count:,} windows are "
            f"accepted: {unlike:,} correlate under {job.min_correlation:g}, and "
            f"{count - found.window_count - unlike:,} are over {job.max_delay:.3g} s off. Start "
            "with a lower fmax or a better model, and check the components' signs."
        )
        if not found.window_count:
            raise InputError(message)
        warn(message)

    def settings(self) -> dict[str, Any]:
        """Return the stage as it was carried out."""
        return vars(self.stage) | {
            "components": self.job.components,
            "group_velocities": self.ranges,
            "max_delay": self.job.max_delay,
            "period": self.period,
            "spacing": self.job.survey.mesh.x.step,
            "cells": self.job.survey.mesh.shape[::2],
        }


def _check_band(band: Band, observed: Observed) -> None:
    time = observed.time
    if min(band.fmax, band.peak_frequency) > 0.5 / time.spacing:
        raise InputError(
            f"The band lies above {0.5 / time.spacing:g} Hz, the Nyquist frequency of the "
            "gathers. Lower fmax, or check that it is in Hz."
        )
    if time.high * band.top < 3:
        raise InputError(
            f"The gathers end at {time.high:g} s, which is under three periods of the band up to "
            f"{band.top:.3g} Hz. Raise fmax and peak_frequency, or give longer records."
        )
