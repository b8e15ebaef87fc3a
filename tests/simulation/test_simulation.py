"""The wave solver, against closed forms and against itself where physics says it must agree."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import hankel2

from ifdg_gpu import DataWarning, InputError, Noise, simulate_correlations, simulate_shots
from tests.support.gpu.inputs import resident

SEDIMENT = 2600, 1450, 1900
SCHOLTE = 1157.14  # the closed form's root for that sediment under deep water


def half_space(cell, width, depth, water, solid=SEDIMENT, start=0.0):
    z = np.arange(cell / 2, depth, cell)
    pairs = zip(("vp", "vs", "density"), solid, (1500, 0, 1000), strict=True)
    column = {name: ("depth", np.where(z > water, float(a), b)) for name, a, b in pairs}
    return xr.Dataset(column, {"depth": z}).expand_dims(x=np.arange(start, width + 1, cell))


def sloping(earth):
    """The same sediment, under a seabed that deepens to the east and, if it can, to the north."""
    floor = 500 + 0.1 * earth.x + 0.07 * earth.get("y", 0)
    return earth.isel(depth=-1, drop=True).where(
        earth.depth > floor, earth.isel(depth=0, drop=True)
    )


def ricker_spectrum(frequency, peak):
    return 2 / np.sqrt(np.pi) * frequency**2 / peak**3 * np.exp(-((frequency / peak) ** 2))


def mismatch(found, expected):
    return float(np.abs(found - expected).max() / np.abs(expected).max())


@pytest.mark.parametrize("axes", [2, 3])
def test_pressure_in_water_with_its_surface_ghost(axes):
    """Until the seabed echoes, the field is the source's less its image's."""
    earth = half_space(100, 1500, 3800, 3500, (1700, 1450, 1900))
    earth = earth if axes == 2 else earth.expand_dims(y=[0.0, 100, 200])
    source, receiver = np.array([230.0, 120, 410]), np.array([1345.0, 75, 655])
    kept = [0, 2] if axes == 2 else [0, 1, 2]
    trace = simulate_shots(
        earth, sources=[source[kept]], receivers=[receiver[kept]], peak_frequency=1, duration=2.4,
        source_type="P", components="P",
    ).amplitude[0, 0]  # fmt: skip
    frequency = np.arange(0.005, 4, 0.01)
    omega, spectrum = 2 * np.pi * frequency, 0
    for sign in (1, -1):
        r = np.linalg.norm((receiver - source * [1, 1, sign])[kept])
        wave = (
            hankel2(0, omega * r / 1500) / 4j
            if axes == 2
            else np.exp(-1j * omega * r / 1500) / (4 * np.pi * r)
        )
        spectrum = spectrum + sign * 1j * omega * 1000 * wave * ricker_spectrum(frequency, 1)
    expected = 0.02 * (np.exp(1j * np.outer(trace.time, omega)) @ spectrum).real
    assert mismatch(trace.values, expected) < 0.02


def test_scholte_velocity_converges():
    errors, offsets = [], SCHOLTE * np.linspace(8, 13, 21)
    for cell in (SCHOLTE / 8, SCHOLTE / 12):
        traces = simulate_shots(
            half_space(cell, 13 * SCHOLTE, 4 * SCHOLTE, 2 * SCHOLTE),
            sources=[(0, np.nan)], receivers=[(x, np.nan) for x in offsets], peak_frequency=0.5,
            duration=16, components="Z",
        ).amplitude[0]  # fmt: skip
        window = np.exp(-(((traces.time.values - offsets[:, None] / SCHOLTE) / 2) ** 4))
        phase = np.unwrap(
            np.angle(traces.values * window @ np.exp(2j * np.pi * traces.time.values))
        )
        errors.append(abs(2 * np.pi / np.polyfit(offsets, phase, 1)[0] / SCHOLTE - 1))
    assert errors[0] < 0.01
    assert errors[1] < errors[0] / 2


def test_rayleigh_wave_on_land():
    offsets, expected = np.linspace(8e3, 12e3, 17), 1000 * np.sqrt(2 - 2 / np.sqrt(3))
    traces = simulate_shots(
        half_space(100, 12e3, 3e3, 0, (1732.05, 1000, 2000)), sources=[(0, 0)],
        receivers=[(x, 0) for x in offsets], peak_frequency=0.6, duration=16, components="Z",
    ).amplitude[0]  # fmt: skip
    phase = np.unwrap(np.angle(traces.values @ np.exp(2j * np.pi * 0.6 * traces.time.values)))
    assert 2 * np.pi * 0.6 / np.polyfit(offsets, phase, 1)[0] == pytest.approx(expected, rel=0.01)


def test_receivers_beside_the_seabed_converge_and_a_coarse_grid_warns():
    def run(cell):
        receivers = [(3130, 1000 + shift) for shift in (-100, -1, 1, 100)]
        return simulate_shots(
            half_space(cell, 4e3, 3e3, 1000), sources=[(500, 1010)], receivers=receivers,
            peak_frequency=0.6, duration=5, components="XZ",
        ).amplitude.values[0]  # fmt: skip

    with pytest.warns(DataWarning, match=r"4\.2 points a wavelength"):
        coarse = run(200)
    medium, fine = run(100), run(50)
    for channel in np.ndindex(2, 4):
        error = mismatch(medium[channel], fine[channel])
        assert error < min(0.03, mismatch(coarse[channel], fine[channel]) / 3)
    # The water slips along the seabed, and does not part from it.
    assert mismatch(fine[1, 1], fine[1, 2]) < 0.02 < 0.5 < mismatch(fine[0, 1], fine[0, 2])


@pytest.mark.parametrize("axes", [2, 3])
def test_reciprocity_across_a_sloping_seabed(axes):
    earth = half_space(200, 2000, 1600, 600)
    earth = sloping(earth if axes == 2 else earth.expand_dims(y=np.arange(0, 801, 200)))
    kept = [0, 2] if axes == 2 else [0, 1, 2]
    in_water, on_seabed = (
        np.array([[330, 150, 270]])[:, kept],
        np.array([[1710, 620, np.nan]])[:, kept],
    )
    common = {"peak_frequency": 0.5, "duration": 3}
    velocity = simulate_shots(
        earth, sources=in_water, receivers=on_seabed, source_type="P", **common
    )
    for force in "XZ" if axes == 2 else "Y":
        pressure = simulate_shots(
            earth, sources=on_seabed, receivers=in_water, source_type=force, **common
        )
        expected = -pressure.amplitude.sel(component="P").values
        assert mismatch(velocity.amplitude.sel(component=force).values, expected) < 0.01


def test_edges_return_little():
    def run(margin):
        earth = half_space(200, 6e3 + margin, 4e3 + margin, 1000, start=-margin)
        receivers = [(x, z) for x in (0, 5800) for z in (500, 1010, 3800)]
        return simulate_shots(
            earth,
            sources=[(2e3, 1010)],
            receivers=receivers,
            peak_frequency=0.5,
            duration=9,
            components="XZ",
        ).amplitude[0]

    small, large = run(0), run(12e3)
    assert (
        abs(small - large).max(["component", "time"]) / abs(large).max(["component", "time"])
    ).max() < 0.01


def test_soft_layer_on_rock_stays_stable():
    """Its guided waves would grow a millionfold in plain matched layers."""
    earth = half_space(50, 500, 1200, 300, (1600, 300, 1800))
    earth = earth.where(earth.depth < 700, xr.Dataset({"vp": 3600, "vs": 2000, "density": 2400}))
    trace = simulate_shots(
        earth,
        sources=[(100, np.nan)],
        receivers=[(400, np.nan)],
        peak_frequency=0.4,
        duration=110,
        components="Z",
    ).amplitude[0, 0]
    assert abs(trace.sel(time=slice(90, None))).max() < 1e-3 * abs(trace).max()


def test_forms_of_one_model_agree():
    earth = half_space(100, 3e3, 2e3, 600)
    common = {
        "sources": [(800, 610)],
        "receivers": [(2300, 610)],
        "peak_frequency": 0.6,
        "duration": 3,
    }
    expected = simulate_shots(earth, **common).amplitude.values
    in_km = earth.assign_coords(x=("x", earth.x.values / 1e3, {"units": "km"})).rename(vs="VS")
    assert_allclose(
        simulate_shots(in_km.isel(x=slice(None, None, -1)), **common).amplitude,
        expected,
        atol=1e-5 * abs(expected).max(),
    )
    for other, spacing in ((earth.isel(x=0, drop=True), None), (earth.isel(x=[0, -1]), 120)):
        found = simulate_shots(other, spacing=spacing, **common).amplitude.values
        assert max(mismatch(found[:, n], expected[:, n]) for n in range(3)) < 0.03


class TestCorrelations:
    EARTH = sloping(half_space(200, 5e3, 2400, 600))
    STATIONS = np.array([(1500, np.nan), (3700, np.nan)])
    GIVEN = {"peak_frequency": 0.5, "max_lag": 6, "duration": 25}  # noqa: RUF012

    @pytest.mark.parametrize(
        ("kind", "depth", "source_types"),
        [("pressure", 250, "P"), ("pressure", 0, "Z"), ("force", np.nan, "XZ")],
    )
    def test_equal_the_sum_over_single_noise_sources(self, kind, depth, source_types):
        places, power = [(300, depth), (2600, depth), (4800, depth)], np.array([1, 0.5, 2])
        found = simulate_correlations(
            self.EARTH, sources=self.STATIONS[:1], receivers=self.STATIONS[1:],
            noise=Noise(kind, strength=power, places=places), **self.GIVEN,
        )  # fmt: skip
        assert found.component.values.tolist() == ["XX", "XZ", "ZX", "ZZ", "PP"]
        # Correlated shots hold the wavelet twice, so it is divided out once.
        step, size = float(found.time[1] - found.time[0]), 1024
        frequency = np.fft.rfftfreq(size, step)[1:]
        shots = [
            simulate_shots(
                self.EARTH,
                sources=places,
                receivers=self.STATIONS,
                peak_frequency=0.5,
                duration=25,
                source_type=name,
            ).amplitude
            for name in source_types
        ]
        wavelet = ricker_spectrum(frequency, 0.5)
        for pair in found.component.values:
            spectra = [
                np.array([np.fft.rfft(s.sel(component=c)[:, n], size)[:, 1:] for s in shots])
                for n, c in enumerate(pair)
            ]
            cross = (
                step
                * np.einsum("knf,knf,n->f", spectra[0].conj(), spectra[1], power)
                * wavelet
                / (wavelet**2 + 1e-9)
            )
            expected = np.fft.irfft(np.append(0, cross), size)[
                np.rint(found.time.values / step).astype(int)
            ]
            assert mismatch(found.amplitude.sel(component=pair).values[0, 0], expected) < 0.01

    def test_noise_from_one_side_arrives_at_one_sign_of_lag(self):
        west = xr.DataArray([1.0, 1, 0, 0], {"x": [0, 1000, 1200, 5000]})
        given = self.GIVEN | {"noise": Noise("force", strength=west), "components": "ZZ,RZ,XZ"}
        places = {"sources": self.STATIONS, "receivers": self.STATIONS}
        found = simulate_correlations(self.EARTH, **places, **given).amplitude
        peaks = abs(found.sel(component="ZZ")).idxmax("time").values
        assert_allclose([peaks[0, 1], -peaks[1, 0]], 2200 / 1200, atol=0.4)
        assert_allclose(found.sel(component="RZ")[1, 0], -found.sel(component="XZ")[1, 0])

    def test_a_first_pass_that_is_too_short_warns(self):
        with pytest.warns(DataWarning, match="Give a duration longer"):
            simulate_correlations(
                self.EARTH, sources=self.STATIONS[:1], receivers=self.STATIONS, peak_frequency=0.5,
                max_lag=1, duration=2, components="ZZ",
            )  # fmt: skip


TINY = {
    "earth": half_space(200, 600, 1000, 400, (1900, 1450, 1900)),
    "sources": [(100, 410), (300, 200)],
    "receivers": [(550, 410)],
    "peak_frequency": 0.5,
    "duration": 0.3,
}


def test_on_a_gpu(cupy):
    given = TINY | {"sources": TINY["sources"][:1], "snapshots": [0]}
    found = simulate_shots(**given | {"earth": resident(cupy, given["earth"])}, backend="cuda")
    expected = simulate_shots(**given, backend="cpu")
    assert found.backend == "cuda"
    assert mismatch(found.snapshot, expected.snapshot) < 1e-4
    assert max(mismatch(found.amplitude[:, n], expected.amplitude[:, n]) for n in range(3)) < 1e-4


def test_workers_of_a_cluster_change_nothing(client):
    xr.testing.assert_equal(simulate_shots(**TINY, client=client), simulate_shots(**TINY))


def test_threads_that_share_a_grid_change_nothing(monkeypatch):
    given = TINY | {"sources": TINY["sources"][:1]}
    expected = simulate_shots(**given)
    monkeypatch.setattr("ifdg_gpu.simulation.solver.propagation._CELLS_FOR_A_THREAD", 10)
    xr.testing.assert_equal(simulate_shots(**given), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sources": [(9e3, 400)]}, "Source 0, at x = 9000.* outside the model"),
        ({"receivers": [(100, 0, 400)]}, r"receivers must be rows of \(x, depth\)"),
        ({"earth": TINY["earth"].drop_vars("vp")}, "no vp"),
        ({"earth": TINY["earth"].where(TINY["earth"].depth < 800)}, "depth of 900 m .* NaN"),
        ({"earth": TINY["earth"].assign(vs=0 * TINY["earth"].vs)}, "on top of a solid"),
        ({"earth": TINY["earth"] / 1e3}, "Give m/s"),
        ({"peak_frequency": 0}, "peak_frequency is 0"),
        ({"components": "PY"}, "Choose among P, X, Z"),
        ({"sample_interval": 1}, "would alias"),
        ({"duration": 1e13}, "needs .* of memory"),
        ({"spacing": 0.03}, "needs .* of memory"),
    ],
)
def test_mistakes(change, message):
    with pytest.raises(InputError, match=message):
        simulate_shots(**TINY | change)


def test_a_model_too_large_for_memory_is_refused_unread():
    earth = half_space(10, 5e4, 1e4, 500).expand_dims(y=np.arange(0, 5e4, 10))
    with pytest.raises(InputError, match=r"needs .* TB of memory"):
        simulate_shots(
            earth, sources=[(0, 0, 0)], receivers=[(9, 9, 9)], peak_frequency=1, duration=1
        )


SURVEY = """
peak_frequency = "500mHz"
duration = 2
snapshots = [1]
[model]
x = [0, "3km"]
y = [-200, 200]
depth = 2000
spacing = 200
water_depth = 600
slope_x = 0.05
[[model.hill]]
x = 0
radius = 300
height = 200
[[model.layer]]
vp = 2600
vs = 1450
density = 1900
vs_gradient = 0.1
[[model.layer]]
top = 1000
density = 2200
[[model.salt]]
x = 3000
top = 1400
radius = 250
vp = 3000
vs = 1700
[sources]
x = 400
y = 0
[receivers]
x = { start = 1000, stop = 2000, step = 250 }
y = [-100, 150]
"""


def test_command_builds_the_model_and_writes_ordinary_gathers(ifdg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "survey.toml").write_text(SURVEY, "utf-16")
    ifdg("simulate", "survey.toml", "-o", "shots.zarr", "--save-model", "earth.zarr")
    earth, gathers = (xr.load_dataset(f"{name}.zarr", engine="zarr") for name in ("earth", "shots"))
    middle = earth.sel(y=0)
    assert_allclose(middle.water_depth.sel(x=[0, 2000]), [400, 700], atol=0.01)
    assert_allclose(middle.vs.sel(x=1800, depth=[500, 900, 1900]), [0, 1471, 1550], atol=0.01)
    assert_allclose(middle.density.sel(x=[2600, 2800], depth=1900), [2200, 2100])
    assert gathers.amplitude.dims == ("source", "component", "y", "x", "time")
    assert_allclose(gathers.receiver_depth[0], 600 + 0.05 * gathers.x, atol=2)
    assert json.loads(gathers.settings)["source_type"] == "Z"
    ifdg("plot", "shots.zarr", "-o", "snapshot.png", "--kind", "snapshot")
    assert (tmp_path / "snapshot.png").is_file()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("water_depth", "waterdepth", "no setting 'model.waterdepth'. Did you mean 'water_depth'"),
        ("vs = 1450", "", "model.layer.vs is missing"),
        ("top = 1000", "top = -5", "tops of the layers must rise"),
        ("spacing = 200", "spacing = 0.01", "of memory"),
        ("step = 250", "step = 0", "receivers.x must rise"),
        ("duration = 2", 'duration = "2km"', "not a known unit of time"),
    ],
)
def test_mistakes_in_the_file(ifdg, tmp_path, old, new, message):
    (tmp_path / "survey.toml").write_text(SURVEY.replace(old, new))
    error = ifdg("simulate", tmp_path / "survey.toml", "--dry-run", status=2).err
    assert message in error
    assert "survey.toml" in error
