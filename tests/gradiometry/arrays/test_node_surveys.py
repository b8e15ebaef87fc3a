"""Simulated node surveys with the flaws of real ones, mapped with nothing but frequencies given."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from ifdg_gpu import DataWarning, InputError, invert_shear_velocity, phase_velocity, save_gathers
from ifdg_gpu.simulation.node_survey import MONTH, Flaws, NodeSurvey
from tests.support import wavefields as waves
from tests.support.node_surveys import FREQUENCIES, eikonal, scores

pytestmark = pytest.mark.filterwarnings("ignore:Left out .* trace")
SURVEYS = {"400 m": NodeSurvey(spacing=400), "1 km": NodeSurvey(spacing=1000)}
SURVEYS["stations"] = NodeSurvey(spacing=400, staggered=True)


def run(gathers, **settings):
    return phase_velocity(gathers, **{"frequencies": FREQUENCIES} | settings)


@pytest.mark.parametrize(
    ("name", "bound", "against_eikonal"),
    [("400 m", 0.9, 0.55), ("stations", 1, 0), ("1 km", 1.3, 0.85)],
)
def test_a_month_of_records(name, bound, against_eikonal):
    survey = SURVEYS[name]
    found = scores(survey, cube := run(gathers := survey.gathers(MONTH)))
    assert (found.mapped >= 0.9).all()
    assert (found.rms <= [2, 1.5, *[bound] * 6]).all()
    assert 0.85 <= found.covered.mean() <= 0.99
    assert (found.covered >= 0.75).all()
    assert json.loads(cube.settings)["side"] == "both"
    np.testing.assert_allclose(cube.array_velocity, survey.mean_velocity(FREQUENCIES), rtol=0.03)
    if against_eikonal:
        rival = scores(survey, eikonal(survey, gathers))
        assert np.exp(np.log(found.rms / rival.rms).mean()) <= against_eikonal


@pytest.mark.filterwarnings("ignore:.*noisy node")
@pytest.mark.parametrize(("name", "against_eikonal"), [("400 m", 0.9), ("1 km", 1)])
def test_clean_gathers(name, against_eikonal):
    survey = SURVEYS[name]
    found, rival = run(gathers := survey.gathers(Flaws())), eikonal(survey, gathers)
    ratios = scores(survey, found).rms / scores(survey, rival).rms
    assert np.exp(np.log(ratios).mean()) <= against_eikonal


def test_late_clocks_and_a_block_of_other_sensors():
    survey = SURVEYS["1 km"]
    gathers = survey.gathers(replace(MONTH, clock=0.1))
    block = xr.where((gathers.y > 5e3) & (gathers.x < 7e3), 30, 1).astype(np.float32)
    with pytest.warns(DataWarning, match=r"gain unlike the others': \(0, 6000\), \(1000, 6000\)"):
        cube = run(gathers * block)
    sound = scores(survey, run(survey.gathers(replace(MONTH, clock=0))))
    assert (scores(survey, cube).rms < 1.1 * sound.rms).all()
    assert abs(cube.node_gain / block - 1).quantile(0.95) < 0.15
    assert float(cube.node_clock.std()) == pytest.approx(0.1, rel=0.15)


def test_one_late_clock_is_measured_and_named():
    gathers = SURVEYS["stations"].gathers(replace(MONTH, clock=0, dead=0))
    gathers.amplitude[:, 700] = gathers.amplitude[:, 700].shift(time=2, fill_value=0)
    named = gathers.assign_coords(station=[f"N{n}" for n in range(gathers.sizes["station"])])
    with pytest.warns(DataWarning, match=r"1 node\(s\) with a clock unlike the others': N700\."):
        clocks = run(named).node_clock
    assert float(clocks[700]) == pytest.approx(0.5, abs=0.04)
    assert np.count_nonzero(clocks) == 1


def test_band_is_the_whole_that_maps():
    cube = phase_velocity(SURVEYS["1 km"].gathers(MONTH), df=0.04)
    assert cube.frequency[0] < 0.16
    assert cube.frequency[-1] > 0.6
    assert min(cube.share_mapped) > 0.9


class TestModes:
    @pytest.fixture(scope="class")
    def gathers(self):
        return SURVEYS["400 m"].gathers(replace(MONTH, overtone=0.4))

    @pytest.fixture(scope="class")
    def cube(self, gathers):
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return run(gathers, modes=(1, 0))

    def test_both_are_mapped(self, cube):
        survey = SURVEYS["400 m"]
        assert cube.phase_velocity.dims == ("mode", "frequency", "y", "x")
        assert cube.node_gain.dims == ("frequency", "y", "x")
        assert (scores(survey, cube.sel(mode=0)).rms[FREQUENCIES >= 0.3] <= 1.2).all()
        overtone, high = scores(survey, cube.sel(mode=1), mode=1), FREQUENCIES >= 0.4
        assert (overtone.rms[high] <= 2.5).all()
        assert (overtone.mapped[high] >= 0.7).all()
        assert np.nanmean(overtone.covered) > 0.8
        curve = cube.array_velocity.sel(mode=1)[high]
        np.testing.assert_allclose(curve, survey.mean_velocity(FREQUENCIES[high], 1), rtol=0.03)

    def test_mode_that_is_not_there(self):
        with pytest.warns(DataWarning, match="Mode 1 is not seen at 0.16, 0.2"):
            cube = run(SURVEYS["400 m"].gathers(replace(MONTH, overtone=0)), modes=(0, 1))
        assert cube.phase_velocity.sel(mode=1).isnull().all()
        assert cube.array_velocity.sel(mode=1).isnull().all()
        assert cube.phase_velocity.sel(mode=0).notnull().mean() > 0.9

    def test_stronger_overtone_is_not_taken_for_the_fundamental(self):
        survey, high = SURVEYS["400 m"], [0.4, 0.5, 0.6]
        cube = run(survey.gathers(replace(MONTH, overtone=1.3)), frequencies=high)
        assert (scores(survey, cube).rms < 4).all()  # the modes are 75 % apart
        with pytest.warns(DataWarning, match="A weak mode is slower than the one mapped"):
            cube = run(survey.gathers(replace(MONTH, overtone=4)), frequencies=high)
        assert (scores(survey, cube, mode=1).rms < 2.5).all()

    def test_commands_take_the_mode_axis(self, gathers, cube, ifdg, tmp_path):
        save_gathers(gathers, store := tmp_path / "gathers.zarr")
        listed, output = ",".join(map(str, FREQUENCIES)), tmp_path / "cube.zarr"
        ifdg("run", store, "-o", output, "--frequencies", listed, "--modes", "0,1")
        stored = xr.open_zarr(output).load()
        for name in ("phase_velocity", "array_velocity", "node_clock"):
            np.testing.assert_allclose(stored[name], cube[name], rtol=1e-5, atol=1e-6)
        assert "Modes:" in ifdg("info", output).out
        ifdg("plot", output, "-o", tmp_path / "report.html", "--frequencies", "0.5")
        assert "Mode 1" in (tmp_path / "report.html").read_text()
        ifdg("export", output, "-o", tmp_path / "cube.csv")
        assert (tmp_path / "cube.csv").read_text().startswith("mode,frequency,y,x,")
        even = stored.isel(frequency=slice(-3, None)).drop_encoding()
        even.to_zarr(output := tmp_path / "even.zarr", consolidated=False)
        ifdg("export", output, "-o", tmp_path / "cube.rsf", "--mode", "1")
        samples = np.frombuffer((tmp_path / "cube.rsf").read_bytes()[-4 * 3 * 41 * 41 :], "<f4")
        np.testing.assert_array_equal(samples, even.phase_velocity[1].values.ravel())
        assert "--mode" in ifdg("export", output, "-o", tmp_path / "c.sgy", status=2).err
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            earth = invert_shear_velocity(stored.isel(x=[20], y=[20]), water_depth=700)
        assert earth.predicted_velocity.sel(mode=1).notnull().any()

    @pytest.mark.parametrize(
        ("settings", "message"),
        [
            ({"modes": (0, 1), "method": "spectral"}, "Only the carrier method maps overtones"),
            ({"modes": (0, 0)}, "distinct whole numbers"),
            ({"method": "eikonal"}, "choose one of auto, carrier, spectral, bessel"),
            ({"method": "spectral", "radius": 500}, "does not take radius"),
            ({"method": "carrier", "torus": None}, "a torus too"),
        ],
    )
    def test_mistakes(self, settings, message):
        with pytest.raises(InputError, match=message):
            phase_velocity(waves.correlations((12, 12)), frequencies=[0.5], **settings)


def test_one_frequency_alone_maps_as_well_as_in_a_list():
    survey = SURVEYS["1 km"]
    assert scores(survey, run(survey.gathers(MONTH), frequencies=[0.16])).rms < 2


def test_lags_too_short_for_the_far_pairs():
    survey = SURVEYS["1 km"]
    gathers = survey.gathers(MONTH).sel(time=slice(-25, 25))
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        cube = run(gathers, frequencies=FREQUENCIES[2:], modes=(0, 2))
    found = scores(survey, cube.sel(mode=0))
    assert (found.mapped > 0.9).all()
    assert (found.rms < 1.3).all()
    assert cube.phase_velocity.sel(mode=2).isnull().all()


def test_error_bars_hold_in_a_few_days_of_records():
    survey = SURVEYS["1 km"]
    gathers = survey.gathers(replace(MONTH, stray=0.08, hiss=0.1))
    assert scores(survey, run(gathers, frequencies=FREQUENCIES[:6])).covered.mean() > 0.75
