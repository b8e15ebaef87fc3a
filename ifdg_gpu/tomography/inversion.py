"""Working through the stages, a step at a time."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import positive
from ifdg_gpu.datasets.errors import warn
from ifdg_gpu.datasets.gathers import node_positions
from ifdg_gpu.execution.job import Work
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.io.gathers.opening import GathersLike, as_gathers
from ifdg_gpu.simulation.solver.propagation import UnstableError
from ifdg_gpu.simulation.survey import EarthLike
from ifdg_gpu.tomography.band import Band
from ifdg_gpu.tomography.descent import MEMORY, Limits, Preconditioner, direction, line_search
from ifdg_gpu.tomography.observed import Observed, Reading
from ifdg_gpu.tomography.problem import Evaluation, Problem
from ifdg_gpu.tomography.results import inverted_section
from ifdg_gpu.tomography.section import Section, wavelength
from ifdg_gpu.tomography.settings import Bounds, Stage
from ifdg_gpu.tomography.state import State

# Along x and depth, in wavelengths at the dominant period.
_USUAL_SMOOTHING = 1 / 5, 1 / 10
# A stage ends when two steps together lower the misfit by less than this share.
_LEAST_PROGRESS = 0.02
# The windows are chosen again once this share of them would be chosen differently.
_STALE_WINDOWS = 0.1


@dataclass(frozen=True)
class Plan:
    section: Section
    observed: Observed
    peak_frequency: float
    stages: list[Stage]

    @classmethod
    def of(
        cls,
        earth: EarthLike,
        gathers: GathersLike,
        peak_frequency: float,
        stages: list[Stage],
        reading: Reading,
    ) -> "Plan":
        peak, dataset = positive(peak_frequency, "peak_frequency", "Hz"), as_gathers(gathers)
        top = max(Band(peak, stage.fmin, stage.fmax).top for stage in stages)
        section = Section.of(earth, node_positions(dataset), top)
        return cls(section, Observed.of(dataset, section.line, reading), peak, stages)

    def problem(self, number: int, vs: HostArray) -> Problem:
        model = replace(self.section.model, vs=vs[:, None])
        return Problem.of(model, self.observed, self.peak_frequency, self.stages[number])

    def check(self) -> None:
        """Refuse at once a stage that could not start, and report damaged traces."""
        distinct = {replace(s, smoothing=None, iterations=0): n for n, s in enumerate(self.stages)}
        vs = self.section.model.vs[:, 0]
        problems = (self.problem(number, vs) for number in distinct.values())
        max(problems, key=lambda problem: problem.silent).report_silence()

    def settings(self) -> dict[str, Any]:
        return {"peak_frequency": self.peak_frequency, **self.observed.reading._asdict()}


class Inversion:
    def __init__(self, plan: Plan, bounds: Bounds) -> None:
        self.plan, self._bounds = plan, bounds
        vs, vp = plan.section.model.vs[:, 0], plan.section.model.vp[:, 0]
        self.state = State(vs[None], np.zeros(vs.shape))
        # A start that is outside the bounds may stay there, but go no further.
        ends = bounds.vs[0], np.minimum(bounds.vs[1], vp / bounds.least_vp_to_vs)
        low, high = (np.log(end / np.where(vs > 0, vs, end)) for end in ends)
        self._limits = Limits(np.minimum(low, 0), np.maximum(high, 0))

    def identity(self) -> dict[str, Any]:
        """Return all that the result depends on, ready for JSON."""
        model, observed = self.plan.section.model, self.plan.observed
        arrays = {
            "starting model": [model.vp, model.vs, model.density, model.depth, model.seabed],
            "geometry": [observed.sources, observed.receivers, observed.time.values],
            "observed traces": observed.raw("".join(observed.mixtures)),
        }
        identity = self.plan.settings() | {"stages": [asdict(s) for s in self.plan.stages]}
        for name, parts in arrays.items():
            digest = hashlib.sha256(repr(model.x).encode())
            for part in parts:
                digest.update(part.tobytes())
            identity[name] = digest.hexdigest()
        return identity | {"bounds": asdict(self._bounds)}

    def run(
        self, runner: Runner, report: Callable[[State], None] = lambda state: None
    ) -> xr.Dataset:
        """Work through the stages. `report` is shown the state whenever its history has grown."""
        sizes = [stage.iterations + 1 for stage in self.plan.stages]

        def steps(done: int) -> Iterator[int]:
            for state in self._steps(runner):
                before, done = done, sum(sizes[: state.stage]) + len(state.misfits)
                yield done
                if state.misfits:
                    report(state)
                runner.progress(done - before)

        runner.expect(Work("steps", np.ones(sum(sizes))))
        runner.iterate("steps", vars(self.state), steps)
        return self._result(runner)

    def _steps(self, runner: Runner) -> Iterator[State]:
        """Yield the state whenever it has changed, until all stages have ended."""
        state = self.state
        while state.stage < len(self.plan.stages):
            problem = self.plan.problem(state.stage, state.models[-1])
            if not state.misfits:
                self._begin(problem, runner)
                yield state
            model, widths = problem.job.survey.model, state.stages[-1]["smoothing"]
            precondition = Preconditioner(model, state.illumination, widths)
            while self._has_promise(problem) and self._step(problem, precondition, runner):
                yield state
            state.models = np.append(state.models, [state.vs()], axis=0)
            yield state

    def _begin(self, problem: Problem, runner: Runner) -> None:
        state = self.state
        found = problem.evaluate(state.vs(), runner)
        problem.check(found)
        if not state.stage:
            state.first_kernels = np.array(list(found.kernels.values()))
        length = wavelength(problem.job.survey.model, 1 / problem.period)
        widths = problem.stage.smoothing or [share * length for share in _USUAL_SMOOTHING]
        state.stages.append(problem.settings() | {"smoothing": widths})
        state.illumination, state.pairs = found.illumination, np.zeros((0, 2, *state.change.shape))
        self._adopt(found)
        state.history.append((state.stage, found.misfit, found.window_count))

    def _adopt(self, found: Evaluation) -> None:
        self.state.delays, self.state.gradient = found.delays.counted, found.kernels["vs"]
        self.state.backends = sorted({*self.state.backends, *found.backends})

    def _has_promise(self, problem: Problem) -> bool:
        misfits = self.state.misfits
        has_stalled = len(misfits) > 3 and 0 <= 1 - misfits[-1] / misfits[-3] < _LEAST_PROGRESS
        return len(misfits) <= problem.stage.iterations and misfits[-1] > 0 and not has_stalled

    def _step(self, problem: Problem, precondition: Preconditioner, runner: Runner) -> bool:
        """Move to a better model, or else leave the state as it is and return False."""
        state, misfit = self.state, float(np.nansum(self.state.delays**2) / 2)

        def evaluate(change: HostArray) -> tuple[float, Evaluation | None]:
            try:
                found = problem.evaluate(state.vs(change), runner, state.delays)
            except UnstableError:
                return np.inf, None
            return found.misfit, found

        is_free = self._limits.is_free(state.change, state.gradient)
        # If what it has learnt of the curvature leads nowhere, go straight downhill.
        for pairs in [state.pairs, state.pairs[:0]][not len(state.pairs) :]:
            step = is_free * direction(is_free * state.gradient, misfit, [*pairs], precondition)
            if taken := line_search(
                state.change, misfit, state.gradient, step, self._limits, evaluate
            ):
                break
        else:
            return False
        change, found = taken
        assert found is not None
        pair = np.array([change - state.change, found.kernels["vs"] - state.gradient])
        row = state.stage, found.misfit, found.window_count
        if _is_stale(found, problem.period):
            found = problem.evaluate(state.vs(change), runner)
        state.pairs = np.append(pairs, [pair], axis=0)[-MEMORY:] if np.vdot(*pair) > 0 else pairs
        state.change = change
        state.history.append(row)
        self._adopt(found)
        return True

    def _result(self, runner: Runner) -> xr.Dataset:
        """Return the model, with how it fits the last stage's data."""
        state, limits = self.state, self._limits
        problem = self.plan.problem(state.stage - 1, state.models[-2])
        found = problem.evaluate(state.vs(), runner, with_kernels=False)
        is_stuck = (state.change != 0) & (
            (state.change <= limits.low) | (state.change >= limits.high)
        )
        if is_stuck.any():
            warn(
                f"In {is_stuck.sum():,} cells vs is stuck on a bound. If vp is too low there, give "
                "a better one or a lower min_vp_vs_ratio; else widen vs_bounds."
            )
        settings = self.plan.settings() | {
            "vs_bounds": self._bounds.vs,
            "min_vp_vs_ratio": self._bounds.least_vp_to_vs,
        }
        return inverted_section(self.plan.section, problem, found, state, settings)


def _is_stale(found: Evaluation, period: float) -> bool:
    counted, afresh = found.delays.counted, found.delays.afresh
    differ = (np.isnan(counted) != np.isnan(afresh)) | (np.abs(counted - afresh) > period / 4)
    return bool(differ.sum() > _STALE_WINDOWS * found.window_count and np.isfinite(afresh).any())
