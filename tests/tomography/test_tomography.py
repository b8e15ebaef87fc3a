"""Travel-time tomography: the adjoint, the delays, the gradient, and small inversions."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from ifdg_gpu import (
    DataWarning,
    InputError,
    adjoint_tomography,
    simulate_correlations,
    simulate_shots,
    traveltime_gradient,
)
from ifdg_gpu.backend import select_backend
from ifdg_gpu.io.files.snapshots import Snapshots
from ifdg_gpu.simulation.solver.adjoint import adjoint_signals
from ifdg_gpu.simulation.solver.points import Channels
from ifdg_gpu.simulation.solver.propagation import Propagator, UnstableError
from ifdg_gpu.simulation.solver.scheme import make_scheme
from ifdg_gpu.simulation.survey import plan_survey
from ifdg_gpu.tomography import problem
from tests.support.gpu.inputs import resident

PEAK = 0.3
BAND = {"peak_frequency": PEAK, "fmax": 0.5}


def sediment(cell=200.0, width=14e3):
    depth = np.arange(cell / 2, 4400, cell)
    below, is_solid = depth - 600, depth > 600
    columns = {
        "vp": np.where(is_solid, 2000 + 0.4 * below, 1500),
        "vs": np.where(is_solid, 900 + 0.22 * below, 0),
        "density": np.where(is_solid, 2200.0, 1000),
    }
    earth = xr.Dataset(
        {name: ("depth", values) for name, values in columns.items()}, {"depth": depth}
    )
    return earth.expand_dims(x=np.arange(0, width + 1, cell), axis=1).copy(deep=True)


def blob(earth, x=7e3, depth=1500):
    shape = np.exp(-(((earth.depth - depth) / 700) ** 2) - ((earth.x - x) / 1800) ** 2)
    return shape.where(earth.vs > 0, 0)


def record(earth, sources=(1e3, 13e3), **choices):
    receivers = [(x, np.nan) for x in np.arange(1e3, 13.1e3, 600)]
    survey = {"sources": [(x, np.nan) for x in sources], "receivers": receivers}
    return simulate_shots(earth, **survey, peak_frequency=PEAK, duration=26, **choices)


@pytest.fixture(scope="module")
def start():
    return sediment()


@pytest.fixture(scope="module")
def observed(start):
    """Over an anomaly that is 8 % fast, on a finer grid than any inversion's."""
    return record(start.assign(vs=start.vs * (1 + 0.08 * blob(start))), spacing=100)


@pytest.fixture(scope="module")
def explained(start):
    return record(start, sources=[1e3])


def later(gathers, seconds):
    return gathers.assign_coords(time=gathers.time + seconds)


def accepted_delays(found):
    return found.delay.values[found.accepted.values]


@pytest.mark.parametrize(("sent", "received"), [("Z", "XP"), ("P", "ZP")])
def test_the_solvers_adjoint_passes_a_dot_test(start, sent, received):
    """With random signals, under a sloping seabed, and for long enough to reach the edges."""
    earth = start.isel(x=slice(25))
    earth = earth.where(earth.depth > 600 + 0.12 * earth.x, earth.isel(depth=0, drop=True))
    survey = plan_survey(earth, [(1130, np.nan)], [(3310, np.nan), (2470, 2050)], PEAK, None, None)
    scheme = make_scheme(survey.materials, PEAK, survey.interval)
    solver, count = Propagator(scheme, select_backend("cpu")), 120
    ends = Channels(survey.sources, sent), Channels(survey.receivers, received)
    rng, smooth = np.random.default_rng(0), np.hanning(9)

    def signals(channels):
        noise = np.pad(rng.normal(size=(len(channels), count - 40)), ((0, 0), (20, 20)))
        return np.array([np.convolve(row, smooth, "same") for row in noise]).T

    def run(source, receiver, drive):
        return solver.run(source, drive, solver.receivers(receiver), range(count), lambda *_: None)

    x, y = map(signals, ends)
    forward = run(*ends, x)
    y /= np.abs(forward).max(axis=0)
    adjoint = run(*ends[::-1], adjoint_signals(scheme, ends[1], y))[::-1]
    sign = -1 if sent == "P" else 1
    assert np.vdot(forward, y) == pytest.approx(
        sign * survey.interval * np.vdot(x, adjoint), rel=5e-3
    )


@pytest.mark.parametrize(("name", "components"), [("vs", "ZX"), ("vp", "Z"), ("density", "P")])
def test_gradient_matches_a_finite_difference(start, observed, name, components):
    def at(step):
        earth = start.assign({name: start[name] * np.exp(step * change)})
        return traveltime_gradient(earth, observed.isel(source=[0]), **BAND, components=components)

    change = blob(start, 6e3, 1000)
    predicted = float((at(0)[f"kernel_{name}"] * change).sum())
    assert predicted == pytest.approx(float(at(0.005).misfit - at(-0.005).misfit) / 0.01, rel=0.02)


def test_delays_are_found_to_a_fraction_of_a_sample(start, explained):
    found = traveltime_gradient(start, later(explained, 0.137), **BAND, modes="fundamental")
    assert found.accepted.sum() > 25
    assert np.median(accepted_delays(found)) == pytest.approx(-0.137, abs=0.007)
    assert float(found.misfit) == pytest.approx(np.sum(accepted_delays(found) ** 2) / 2)
    # The observed waves are late, so a faster model is worse; and vs matters most.
    assert found.kernel_vs.sum() > 3 * abs(found.kernel_vp).sum() > 0


def test_windows_that_are_unlike_or_far_off_are_rejected(start, explained):
    traces = explained.amplitude.copy()
    traces[0, :, 14] = traces[0, :, 14].shift(
        time=round(2.8 / float(np.diff(traces.time)[0])), fill_value=0
    )
    traces[0, :, 17] = np.random.default_rng(0).normal(size=traces[0, :, 17].shape)
    traces[0, :, 19, 5] = np.nan
    with pytest.warns(DataWarning, match="2 traces are all zero or have gaps"):
        found = traveltime_gradient(
            start, explained.assign(amplitude=traces), **BAND, modes=0, group_velocities=[600, 1100]
        )
    kept = found.accepted.isel(source=0, mode=0).sel(component="Z")
    assert [n for n in range(10, 21) if not kept[n]] == [14, 17, 19]
    assert found.misfit < 1e-3


def test_correlations_are_turned_into_greens_functions():
    earth = sediment(width=24e3).assign_coords(x=lambda e: e.x - 6e3)
    survey = {
        "sources": [(1e3, np.nan)],
        "receivers": [(x, np.nan) for x in range(7000, 12001, 1000)],
    }
    gathers = simulate_correlations(
        earth, **survey, peak_frequency=PEAK, max_lag=24, components="ZZ,ZR"
    )
    found = traveltime_gradient(earth, gathers, **BAND, modes=0)
    assert found.accepted.all()
    assert np.abs(found.delay).max() < 0.1  # of a period of 3 s


def test_point_sources_are_turned_into_line_sources():
    earth = sediment(300.0, 9e3)
    survey = {"sources": [(300, 300, np.nan)], "receivers": [(x, 300, np.nan) for x in (7e3, 8e3)]}
    block = earth.expand_dims(y=[0.0, 300, 600])
    gathers = simulate_shots(block, **survey, peak_frequency=0.2, duration=20, components="Z")
    band = {"peak_frequency": 0.2, "fmax": 0.35, "modes": 0}
    period = json.loads((found := traveltime_gradient(earth, gathers, **band)).settings)["stages"][
        0
    ]["period"]
    assert np.abs(found.delay).max() < period / 50
    wrong = traveltime_gradient(earth, gathers, **band, point_sources=False)
    assert_allclose(np.abs(wrong.delay), period / 8, rtol=0.25)


def test_forms_of_one_line_agree(start, observed):
    """Along y, in km; and at stations of a slanting line, with NaN where data say nothing."""
    expected = traveltime_gradient(start, observed, **BAND, components="Z")
    turned = observed.rename(x="y", y="x", source_x="source_y", source_y="source_x")
    north = start.rename(x="y").assign_coords(y=("y", start.x.values / 1e3, {"units": "km"}))
    found = traveltime_gradient(north, turned, **BAND, components="Z")
    assert_allclose(
        found.kernel_vs, expected.kernel_vs, atol=1e-3 * float(abs(expected.kernel_vs).max())
    )

    def slanting(along, prefix=""):
        return {f"{prefix}x": 5e5 + 0.8 * along, f"{prefix}y": 3e6 + 0.6 * along}

    places = slanting(xr.Variable("station", start.x.values))
    stations = start.drop_vars("x").rename_dims(x="station").assign_coords(places)
    stations["vs"] = stations.vs.where(stations.depth < 4200)
    moved = observed.assign_coords(
        slanting(observed.x.variable) | slanting(observed.source_x.variable, "source_")
    )
    found = traveltime_gradient(stations, moved, **BAND, components="Z")
    assert_allclose(found.delay, expected.delay, atol=0.01)
    assert_allclose(found.easting, places["x"])


def test_columns_that_end_early_go_on_as_the_others_do(start, explained):
    ragged = start.where((start.x > 2e3) | (start.depth < 1500))
    found = traveltime_gradient(ragged, explained, **BAND)
    assert_allclose(found.vs, start.vs)
    assert ragged.vs.isnull().any()


def test_recovers_a_fast_anomaly(start, observed):
    result = adjoint_tomography(start, observed, peak_frequency=PEAK, stages=[0.3, 0.6])
    change = (result.vs / start.vs - 1).fillna(0)
    peak = change.isel(change.argmax(...))
    assert 0.05 < peak < 0.1
    assert abs(peak.x - 7e3) <= 400
    assert abs(peak.depth - 1500) <= 400
    assert np.abs(change - 0.08 * blob(start)).max() < 0.035
    assert (result.vs.where(start.vs == 0, 0) == 0).all()
    before, after = (
        traveltime_gradient(e, observed, peak_frequency=PEAK, fmax=0.6) for e in (start, result)
    )
    assert after.misfit < 0.03 * before.misfit


SHORT = {
    "peak_frequency": PEAK,
    "stages": [{"fmax": 0.3, "iterations": 2}, {"fmax": 0.4, "iterations": 1}],
}


@pytest.fixture(scope="module")
def short_run(start, observed):
    return adjoint_tomography(start, observed, **SHORT)


def test_steps_that_make_the_solver_unstable_are_refused(start, observed, monkeypatch):
    evaluate, tried = problem.Problem.evaluate, []

    def fragile(self, vs, *arguments, **keywords):
        tried.append(float(np.nanmax(vs / start.vs.where(start.vs > 0))))
        if tried[-1] > 1.01:
            raise UnstableError("it blew up")
        return evaluate(self, vs, *arguments, **keywords)

    monkeypatch.setattr(problem.Problem, "evaluate", fragile)
    result = adjoint_tomography(
        start, observed, peak_frequency=PEAK, stages={"fmax": 0.3, "iterations": 3}
    )
    assert max(tried) > 1.01
    assert 1 < (result.vs / start.vs).max() <= 1.01
    assert (np.diff(result.misfit) < 0).all()


def test_vs_stays_within_its_bounds(start, explained):
    """Waves this late call for a far slower model."""
    with pytest.warns(DataWarning, match="stuck on a bound"):
        result = adjoint_tomography(start, later(explained, 1.0), **SHORT, vs_bounds=(900, 5000))
    assert float(result.vs.where(start.vs > 0).min()) == pytest.approx(900)


def test_resumes_at_the_last_iteration(start, observed, short_run, tmp_path, monkeypatch):
    save, saved = Snapshots.save, []

    def interrupted(snapshots, *content):
        save(snapshots, *content)
        saved.append(len(snapshots.record["state of steps"][1]["history"]))
        if len(saved) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Snapshots, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        adjoint_tomography(start, observed, **SHORT, checkpoint=tmp_path)
    resumed = adjoint_tomography(start, observed, **SHORT, checkpoint=tmp_path)
    assert saved[:3] == [1, 2, 3]
    xr.testing.assert_equal(resumed, short_run)
    with pytest.raises(InputError, match="changed since: starting model"):
        adjoint_tomography(start.assign(vs=1.01 * start.vs), observed, **SHORT, checkpoint=tmp_path)


def test_command_resumes_too(start, observed, short_run, ifdg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    start.to_netcdf("start.nc", engine="h5netcdf")
    observed.to_zarr("observed.zarr", zarr_format=2)
    (tmp_path / "run.toml").write_text(
        'peak_frequency = "0.3Hz"\n[[stages]]\nfmax = 0.3\niterations = 2\n'
        '[[stages]]\nfmax = "400mHz"\niterations = 1\n'
    )
    command = "tomography", "start.nc", "observed.zarr", "-o", "out.nc", "--config", "run.toml"

    def stop(state):
        if len(state.history) == 2:
            raise InputError("stopped")

    with monkeypatch.context() as patch:
        patch.setattr("ifdg_gpu.cli.tomography._report", stop)
        ifdg(*command, status=2)
    log = ifdg(*command).err
    assert "Stage 1, step 2" in log
    assert "Stage 1, step 1" not in log
    assert_allclose(xr.load_dataset("out.nc").vs, short_run.vs)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "observed.zarr",
        "out.nc",
        "run.toml",
        "start.nc",
    ]


def test_workers_of_a_cluster_change_nothing(start, observed, client):
    here, there = (traveltime_gradient(start, observed, **BAND, client=c) for c in (None, client))
    xr.testing.assert_allclose(here, there)


def test_on_a_gpu(cupy):
    earth = sediment(600.0, 9e3)
    survey = {"sources": [(0, np.nan)], "receivers": [(9e3, np.nan)], "peak_frequency": 0.1}
    gathers = later(simulate_shots(earth, **survey, duration=30, backend="cpu"), 0.3)
    on_cpu, on_gpu = (
        traveltime_gradient(*given, peak_frequency=0.1, fmax=0.2, backend=name)
        for name, *given in (
            ("cpu", earth, gathers),
            ("cuda", resident(cupy, earth), resident(cupy, gathers)),
        )
    )
    assert on_gpu.attrs["backend"] == "cuda"
    assert_allclose(
        on_gpu.kernel_vs, on_cpu.kernel_vs, atol=1e-3 * float(abs(on_cpu.kernel_vs).max())
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stages": []}, "1 to 200 stages"),
        ({"stages": [{"fmax": 0.3, "smothing": 1}]}, "smothing"),
        ({"stages": [{"fmax": 0.3, "modes": 2}]}, "higher"),
        ({"stages": [0.3, 0.01]}, "under three periods"),
        ({"stages": [300], "peak_frequency": 300}, "Nyquist|memory"),
        ({"stages": [{"fmax": 0.3, "group_velocities": [0.6, 1.1]}]}, "no trace has a window"),
        ({"vs_bounds": (3000, 100)}, "lower one first"),
        ({"earth": sediment().expand_dims(y=[0.0, 200])}, "vertical section"),
        ({"earth": sediment().assign_coords(x=lambda e: e.x + 5e5)}, "units and origin"),
    ],
)
def test_mistakes(start, observed, change, message):
    with pytest.raises(InputError, match=message):
        adjoint_tomography(**{"earth": start, "observed": observed} | SHORT | change)
