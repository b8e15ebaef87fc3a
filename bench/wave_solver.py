"""Cell updates a second of the wave solver, against Devito and against the memory's bandwidth.

pip install devito
python -m bench.wave_solver

Both are fourth order in space and second in time, in float32, with a model that varies in every
cell, on all cores. The cells counted include the absorbing edges.
"""

import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import xarray as xr

from bench.harness import start
from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.simulation.shots import Shots
from ifdg_gpu.simulation.solver.points import Channels
from ifdg_gpu.simulation.solver.propagation import Propagator
from ifdg_gpu.simulation.solver.scheme import make_scheme
from ifdg_gpu.simulation.survey import plan_survey

SPACING, REPEATS = 20.0, 3


def survey_of(sizes):
    axes = {dim: SPACING * (np.arange(size) + 0.5) for dim, size in sizes.items()}
    scatter = np.random.default_rng(0).uniform(0.98, 1.02, tuple(sizes.values()))
    vs = xr.DataArray(1200 * scatter, axes)
    vs = vs.where(vs.depth > 20 * SPACING, 0)
    earth = xr.Dataset({"vs": vs, "vp": np.maximum(2 * vs, 1500), "density": 1000 + vs})
    middle = [axes[dim].mean() for dim in ("x", "y", "depth") if dim in axes]
    return plan_survey(earth, [middle], [middle], 3.0, None, None)


def ours(survey, duration):
    """Return the seconds of a time step, sources, receivers and the seabed's terms included."""
    backend, job = CpuBackend(), Shots.plan(survey, duration)
    scheme = make_scheme(survey.materials, survey.peak_frequency, survey.interval)
    propagator, place = Propagator(scheme, backend), Channels(survey.sources, "Z")
    stamps = []
    with backend.session(), ThreadPoolExecutor(backend.threads) as pool:
        propagator.run(
            place,
            survey.wavelet(),
            propagator.receivers(place),
            range(len(job.lags)),
            lambda *_: stamps.append(time.perf_counter()),
            pool,
        )
    return float(np.median(np.diff(stamps))) / scheme.substeps


def devito_seconds(shape, steps):
    """The equations of Devito's own elastic example, whose edges are a plain sponge."""
    import devito as dv

    dv.configuration["log-level"] = "ERROR"
    warnings.filterwarnings("ignore", category=DeprecationWarning)  # of SymPy, inside Devito
    grid = dv.Grid(shape, extent=tuple(SPACING * (n - 1) for n in shape), dtype=np.float32)
    options = {"grid": grid, "space_order": 4}
    v = dv.VectorTimeFunction(name="v", time_order=1, **options)
    tau = dv.TensorTimeFunction(name="tau", time_order=1, **options)
    values = {"lam": 6e9, "mu": 3e9, "b": 1 / 2200, "damp": 0.9999}
    lam, mu, b, damp = (dv.Function(name=name, **options) for name in values)
    random = np.random.default_rng(0)
    for function in (lam, mu, b, damp):
        function.data_with_halo[:] = values[function.name]
    for component in v:
        component.data[0] = random.standard_normal(shape)
    step, gradient = grid.stepping_dim.spacing, dv.grad(v.forward)
    strain = gradient + gradient.transpose(inner=False)
    rate = lam * dv.diag(dv.div(v.forward)) + mu * strain
    operator = dv.Operator(
        [
            dv.Eq(v.forward, damp * (v + step * b * dv.div(tau))),
            dv.Eq(tau.forward, damp * (tau + step * rate)),
        ]
    )
    times = []
    for _ in range(REPEATS + 1):
        started = time.perf_counter()
        operator.apply(time_M=steps - 1, dt=1e-3)
        times.append(time.perf_counter() - started)
    return np.median(times[1:]) / steps


def bandwidth():
    """Bytes a second, read and written, of a += b on all cores."""
    cores = CpuBackend().threads
    pairs = [np.ones((2, 60_000_000), np.float32) for _ in range(cores)]
    times = []
    with ThreadPoolExecutor(cores) as pool:
        for _ in range(5):
            started = time.perf_counter()
            list(pool.map(lambda pair: np.add(*pair, out=pair[0]), pairs))
            times.append(time.perf_counter() - started)
    return 3 * cores * pairs[0][0].nbytes / min(times)


def main():
    start(__doc__)
    os.environ |= {"DEVITO_LANGUAGE": "openmp", "OMP_NUM_THREADS": str(CpuBackend().threads)}
    print(f"Memory bandwidth: {(limit := bandwidth()) / 1e9:.1f} GB/s")
    for sizes in ({"depth": 1000, "x": 4000}, {"depth": 100, "y": 250, "x": 250}):
        survey = survey_of(sizes)
        mesh, seconds = survey.mesh, ours(survey, 0.2)
        shape, axes = tuple(n for n in mesh.shape if n > 1), mesh.axes
        # Each field is read twice and written once; so is the edges' memory, but read only once.
        floats = (4 * mesh.field_count + 2 - axes) * np.prod(shape) + 4 * axes * mesh.strip_cells
        rate, theirs = np.prod(shape) / seconds, np.prod(shape) / devito_seconds(shape, 30)
        print(
            f"{' x '.join(map(str, shape))}: {rate / 1e6:.0f} million cells a second, "
            f"{rate / theirs:.2f} times Devito's {theirs / 1e6:.0f}; "
            f"{4 * floats / seconds / limit:.0%} of the bandwidth"
        )


if __name__ == "__main__":
    main()
