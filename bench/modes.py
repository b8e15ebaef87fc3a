"""The speed of dispersion curves and sensitivities against disba, on one core.

python -m bench.modes
"""

import os
import time

import disba
import numpy as np

from bench.harness import start
from ifdg_gpu import modal_velocity

BAND = np.linspace(0.8, 0.2, 60)


def models(count, layers):
    """Gradients like the paper's under water, with 3 % of scatter in each layer."""
    random, depth = np.random.default_rng(0), np.linspace(0, 5e3, layers)
    vs = (1050 + 0.22 * depth) * random.uniform(0.8, 1.2, (count, 1))
    vs *= 1 + 0.03 * random.standard_normal(vs.shape)
    vs[:, -1] = 1.1 * vs.max(axis=1)
    solid = np.stack([np.full_like(vs, depth[1]), 1.8 * vs, vs, np.full_like(vs, 2250)], 1)
    water = np.tile([[800.0], [1500], [0], [1000]], (count, 1, 1))
    return np.concatenate([water, solid], axis=2)


def seconds(run):
    """Return the least of three times, after a first call that compiles, and the result."""
    result, times = run(), []
    for _ in range(3):
        started = time.perf_counter()
        run()
        times.append(time.perf_counter() - started)
    return min(times), result


def compare_curves(columns, modes):
    def theirs():
        solvers = [disba.PhaseDispersion(*column / 1e3) for column in columns]
        return [[1e3 * solve(1 / BAND, mode).velocity for mode in modes] for solve in solvers]

    def ours(batch):
        return modal_velocity(*batch.swapaxes(0, 1), frequencies=BAND, modes=modes, backend="cpu")

    (slow, expected), (fast, found) = seconds(theirs), seconds(lambda: ours(columns))
    single = seconds(lambda: [ours(column[None]) for column in columns])[0]
    agreeing = np.mean(
        [
            np.allclose(mine[: len(other)], other, rtol=1e-5)
            for curves, others in zip(found.phase_velocity.values, expected, strict=True)
            for mine, other in zip(curves, others, strict=True)
        ]
    )
    print(
        f"{columns.shape[2]:3} layers, {len(modes)} mode(s): "
        f"disba {1e3 * slow / len(columns):.2f} ms a model; "
        f"{slow / fast:.1f} x faster as a batch, {slow / single:.1f} x one at a time; "
        f"{agreeing:.1%} of curves the same to 1e-5"
    )


def compare_sensitivities(columns):
    """disba perturbs vs alone here; ours also gives vp, density and thickness."""

    def theirs():
        solvers = [disba.PhaseSensitivity(*column / 1e3) for column in columns]
        return np.array([[solve(1 / f).kernel for f in BAND] for solve in solvers])

    def ours():
        given = {"frequencies": BAND, "sensitivities": True, "backend": "cpu"}
        return modal_velocity(*columns.swapaxes(0, 1), **given).sensitivity_vs.values[:, 0]

    (slow, expected), (fast, found) = seconds(theirs), seconds(ours)
    print(
        f"{columns.shape[2]:3} layers, sensitivities: disba {1e3 * slow / len(columns):.0f} ms a "
        f"model; {slow / fast:.0f} x faster; its steps of 2.5 % differ by up to "
        f"{np.abs(found - expected).max() / found.max():.0%} of the peak"
    )


def main():
    os.environ["IFDG_THREADS"] = "1"
    arguments = start(__doc__, models=200)
    for layers in (5, 20):
        for modes in ((0,), (0, 1, 2)):
            compare_curves(models(arguments.models, layers), modes)
        compare_sensitivities(models(arguments.models // 10, layers))


if __name__ == "__main__":
    main()
