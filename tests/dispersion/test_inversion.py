import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from ifdg_gpu import DataWarning, InputError, invert_shear_velocity, modal_velocity
from ifdg_gpu.dispersion.inversion.sampling import Samples, diagnose
from tests.support.gpu.inputs import resident
from tests.support.layered_media import curves_of, paper_vs
from tests.support.soils import dry_soil, seabed

X, Y = 5e5 + 200.0 * np.arange(9), 6e6 + 300.0 * np.arange(7)[::-1]
FACTOR = xr.DataArray(np.linspace(0.85, 1.15, 63).reshape(7, 9), {"y": Y, "x": X})
SEABED = 400 + 0.3 * (FACTOR.x - X[0]) + 0.1 * (FACTOR.y - Y[-1])
EXACT_ROCK = {"vp_vs_ratio": 1800 / 1050, "density": 2250}


def errors(earth, vs=paper_vs, span=(300, 2200)):
    """Of vs, between two depths below the seabed, where it must be known."""
    below = earth.depth - earth.water_depth
    error = (earth.vs / vs(below) - 1).fillna(np.inf)
    return abs(error).where((below >= span[0]) & (below <= span[1])).max("depth")


def with_noise(curves, share, seed=0):
    scatter = np.random.default_rng(seed).standard_normal(curves.phase_velocity.shape)
    velocity = curves.phase_velocity
    return curves.assign(
        phase_velocity=velocity * (1 + share * scatter), phase_velocity_std=share * velocity
    )


@pytest.fixture(scope="module")
def curve():
    return curves_of().squeeze("mode", drop=True)


@pytest.fixture(scope="module")
def sloping():
    """A cube whose sediment and water both vary."""
    curves = curves_of(lambda z: FACTOR.values[..., None] * paper_vs(z), water=SEABED.T.values)
    return (
        curves.squeeze("mode", drop=True).rename(column_0="y", column_1="x").assign_coords(y=Y, x=X)
    )


def test_smooth_gradient_with_no_other_knowledge(curve):
    earth = invert_shear_velocity(curve, water_depth=800)
    assert errors(earth) < 0.05
    water, rock = earth.sel(depth=slice(799)), earth.where(earth.vs > 0, drop=True)
    assert_allclose(
        water[["vp", "vs", "density"]].to_array().T, np.tile([1500, 0, 1000], (water.depth.size, 1))
    )
    assert (abs(rock.vs - paper_vs(rock.depth - 800)) < 2.5 * rock.vs_std).all()
    assert_allclose(earth.predicted_velocity, curve.phase_velocity, rtol=1e-3)
    assert 3000 < earth.investigation_depth < 5500
    assert (earth.vs.isnull() == (earth.depth >= earth.investigation_depth)).all()


@pytest.mark.parametrize(
    ("vs", "band", "span", "water"),
    [
        (paper_vs, (0.23, 0.8), (300, 2200), 800),
        (lambda z: 400 + 0.5 * z, (0.15, 0.9), (100, 2200), 1500),
        (lambda z: 2200 + 0.3 * z, (0.2, 0.8), (300, 2200), 2000),
        (lambda z: 90 * (z + 1) ** 0.3, (5, 50), (1, 12), 0),
    ],
    ids=["paper", "soft", "hard", "land"],
)
@pytest.mark.parametrize("wave", ["rayleigh", "love"])
def test_gradients_with_known_vp_and_density(vs, band, span, water, wave):
    asked = {"frequencies": np.geomspace(*band, 20), "wave": wave}
    curves = curves_of(vs, water=water, bottom=6 * span[1], **asked)
    earth = invert_shear_velocity(curves, water_depth=water, wave=wave, **EXACT_ROCK)
    assert errors(earth, vs, span) < 0.03


def test_mud_is_allowed_and_a_bound_is_reported():
    mud = curves_of(lambda z: 100 + 0 * z, 1600, 1500, 50, 100, frequencies=np.linspace(2, 20, 10))
    earth = invert_shear_velocity(mud, water_depth=50)
    assert errors(earth, lambda z: 100, (1, 20)) < 0.02
    assert earth.at_bound == 0
    with pytest.warns(DataWarning) as caught:
        earth = invert_shear_velocity(mud, water_depth=50, vs_bounds=(150, 3000))
    assert "stuck on a bound" in str(caught[0].message)
    assert "fitted poorly" in earth.warnings
    assert earth.at_bound > 0


def test_errors_weigh_the_data_and_gaps_are_skipped(curve):
    spoilt = curve.copy(deep=True)
    spoilt.phase_velocity[:3] *= 1.3
    spoilt.phase_velocity_std[:3], spoilt.phase_velocity[[8, 9, 15]] = 1e4, np.nan
    earth = invert_shear_velocity(spoilt, water_depth=800, **EXACT_ROCK)
    assert errors(earth, span=(300, 1500)) < 0.01
    whole = invert_shear_velocity(curve, water_depth=800, **EXACT_ROCK)
    assert earth.investigation_depth < whole.investigation_depth - 500


def test_error_bars_cover_the_scatter_from_noise(curve):
    noisy = with_noise(curve.expand_dims(station=200), 0.01)
    earth = invert_shear_velocity(noisy, water_depth=800, **EXACT_ROCK).sel(depth=slice(1000, 3000))
    score = (earth.vs - paper_vs(earth.depth - 800)) / earth.vs_std
    assert 0.3 < np.sqrt((score**2).mean()) < 1.1
    assert earth.misfit.median() == pytest.approx(0.9, abs=0.1)


def test_higher_modes_see_deeper_and_may_come_as_separate_cubes():
    curves = curves_of(modes=(0, 1, 2))
    alone, jointly = (
        invert_shear_velocity(data, water_depth=800, **EXACT_ROCK)
        for data in (curves.sel(mode=0), curves)
    )
    assert errors(jointly, span=(300, 5000)) < 0.015
    assert jointly.vs_std.interp(depth=3500) < alone.vs_std.interp(depth=3500)
    assert_allclose(jointly.predicted_velocity[:2], curves.phase_velocity[:2], rtol=3e-3)
    parts = [curves.sel(mode=m, drop=True).isel(frequency=slice(m, None, 2)) for m in (1, 0)]
    assert errors(invert_shear_velocity(parts, water_depth=800, modes=[1, 0])) < 0.05


@pytest.mark.parametrize("form", ["map", "array", "coarser map in km", "soundings"])
def test_grid_under_a_sloping_seabed(sloping, form):
    seabed = SEABED.T.values if form == "array" else SEABED
    if form == "coarser map in km":
        seabed = SEABED[::4, ::3] / 1e3
        seabed = seabed.assign_coords(x=("x", X[::4] / 1e3, {"units": "km"})).assign_attrs(
            units="km"
        )
    elif form == "soundings":
        seabed = SEABED[::2, ::2].stack(sounding=["y", "x"]).reset_index("sounding")
    earth = invert_shear_velocity(sloping, water_depth=seabed, **EXACT_ROCK)
    assert earth.vs.dims == ("depth", "y", "x")
    assert_allclose(earth.water_depth, SEABED.T)
    assert errors(earth, lambda z: FACTOR * paper_vs(z)).max() < 0.01
    assert ((earth.vs == 0) == (earth.depth < earth.water_depth)).all()


def test_vp_from_a_model_in_three_dimensions(sloping):
    depth = xr.DataArray(np.arange(0, 8e3, 100), dims="depth")
    vp = (1800 / 1050 * FACTOR * paper_vs(depth - SEABED)).where(depth > SEABED, 1500)
    given = {"vp": vp.assign_coords(depth=depth), "density": 2250, "stride": 2}
    earth = invert_shear_velocity(sloping, water_depth=SEABED, **given)
    assert earth.vs.shape[1:] == (4, 5)
    assert errors(earth, lambda z: FACTOR * paper_vs(z)).max() < 0.01
    assert_allclose(
        earth.vp.sel(depth=2000), given["vp"].sel(depth=2000, x=earth.x, y=earth.y), rtol=1e-5
    )


def test_columns_without_data_stay_unknown_unless_filled(sloping):
    holed = sloping.copy(deep=True)
    holed.phase_velocity[0, 0], holed.phase_velocity[3, 4, 2:] = np.nan, np.nan
    earth = invert_shear_velocity(holed, water_depth=SEABED)
    assert np.flatnonzero(earth.misfit.isnull()).tolist() == [0, 31]
    assert not (earth.vs[:, 3, 4] > 0).any()
    whole = invert_shear_velocity(holed, water_depth=SEABED, fill=True)
    assert whole[["vp", "vs", "density"]].to_array().notnull().all()
    xr.testing.assert_equal(whole.vs.where(earth.vs.notnull()), earth.vs)
    xr.testing.assert_equal(whole.vs_std, earth.vs_std)
    assert ((whole.vs == 0) == (whole.depth < SEABED)).all()
    assert errors(whole, lambda z: FACTOR * paper_vs(z)).max() < 0.1


@pytest.mark.parametrize("layout", ["grid", "stations"])
def test_lateral_smoothing_averages_noise_away(curve, layout):
    cube = with_noise(curve.expand_dims(y=Y, x=X), 0.02)
    if layout == "stations":
        cube = cube.stack(station=["y", "x"]).reset_index("station")
    rough, smooth = (
        invert_shear_velocity(cube, water_depth=800, smoothing=length, **EXACT_ROCK)
        for length in (0, 500)
    )
    assert errors(smooth).mean() < 0.4 * errors(rough).mean()
    assert smooth.misfit.mean() > rough.misfit.mean()


def test_smoothing_leaves_a_body_that_the_data_show():
    factor = np.where(np.arange(9) == 4, 1.3, 1)[:, None]
    curves = curves_of(lambda z: factor * paper_vs(z)).rename(column="x").assign_coords(x=X, y=0)
    earth = invert_shear_velocity(curves, water_depth=800, smoothing=600, **EXACT_ROCK)
    assert abs(earth.velocity_residual / earth.velocity_std).max() < 2
    assert earth.misfit.max() < 1
    assert errors(earth, lambda z: xr.DataArray(factor[:, 0], {"x": X}) * paper_vs(z)).max() < 0.1


def scores(earth, vs, top=0, bottom=np.inf):
    """The errors of vs, and whether they are within two standard errors."""
    below = (earth.depth - earth.water_depth).values
    known = (earth.vs.values > 0) & (below >= top) & (below <= bottom)
    miss = abs(earth.vs.values[known] - vs(below[known]))
    return miss / vs(below[known]), miss < 2 * earth.vs_std.values[known]


@pytest.mark.parametrize("saturated", [False, True])
def test_layered_soils_from_four_modes(saturated):
    soils = (dry_soil(seed, saturated=saturated) for seed in range(6))
    found = [scores(invert_shear_velocity(c, water_depth=0), vs, bottom=30) for c, vs in soils]
    error, is_covered = map(np.concatenate, zip(*found, strict=True))
    assert np.median(error) <= 0.07
    assert is_covered.mean() >= 0.7


@pytest.mark.parametrize("factor", [0.8, 1.2])
@pytest.mark.parametrize("vs", [paper_vs, lambda z: 400 + 0.5 * z])
def test_vp_is_found_from_two_modes(vs, factor):
    earth = invert_shear_velocity(seabed(vs, factor, np.linspace(0.15, 0.9, 25)), water_depth=700)
    assert scores(earth, vs, 300, 2000)[0].max() < 0.03
    true_vp = factor * np.cbrt(1500**3 + (1.68 * vs(1000)) ** 3)
    assert float(earth.vp.interp(depth=1700)) == pytest.approx(true_vp, rel=0.12)


@pytest.mark.parametrize("saturated", [False, True])
def test_error_of_one_mode_on_land_covers_dry_and_wet(saturated, caplog):
    curves, vs = dry_soil(2, [0], saturated)
    assert scores(invert_shear_velocity(curves, water_depth=0), vs)[1].mean() >= 0.7
    assert "cannot tell dry ground from saturated" in caplog.text


def test_on_a_gpu(cupy, curve):
    earth = invert_shear_velocity(
        resident(cupy, curve), water_depth=800, backend="cuda", **EXACT_ROCK
    )
    assert earth.backend == "cuda"
    assert errors(earth) < 0.01


class TestBayesian:
    def test_recovers_the_gradient_and_says_how_well_it_converged(self, sloping):
        noisy, point = (
            with_noise(sloping.isel(frequency=slice(0, None, 2)), 0.005),
            (X[4] + 20, Y[2]),
        )
        earth = invert_shear_velocity(
            noisy, water_depth=SEABED, method="bayesian", points=[point], steps=2500, **EXACT_ROCK
        ).squeeze("station")
        assert (earth.x, earth.y) == (X[4], Y[2])
        truth = FACTOR[2, 4].item() * paper_vs(earth.depth - earth.water_depth)
        assert errors(earth, lambda z: truth) < 0.05
        assert (abs(earth.vs - truth) / earth.vs_std).where(earth.vs > 0).max() < 2.5
        assert earth.r_hat.max() < 1.1
        assert earth.effective_samples > 50
        assert np.unique(earth.sample_knots).size > 3

    def test_mud_on_rock(self):
        layers = [100, 30, 0], [1500, 1500, 2690], [0, 120, 1500], [1000, 1700, 2100]
        curve = modal_velocity(*layers, frequencies=np.geomspace(0.6, 8, 20)).phase_velocity
        earth = invert_shear_velocity(curve, water_depth=100, method="bayesian")
        assert earth.r_hat.max() < 1.2
        np.testing.assert_allclose(earth.vs.interp(depth=[110, 200]), [120, 1500], rtol=0.15)

    @pytest.mark.filterwarnings("ignore:.*chains that do not agree")
    def test_a_seed_repeats(self, curve):
        few = curve.isel(frequency=[0, 5, 10, 19])
        first, again, other = (
            invert_shear_velocity(few, water_depth=800, method="bayesian", steps=400, seed=seed)
            for seed in (1, 1, 2)
        )
        xr.testing.assert_identical(first, again)
        assert not first.vs.equals(other.vs)

    def test_data_that_say_nothing_give_back_the_prior(self, curve):
        """Each further knot is half as likely, so half of the profiles have only the two ends."""
        vague = (
            curve.isel(frequency=[0, 9, 19]).expand_dims(station=8).assign(phase_velocity_std=1e9)
        )
        earth = invert_shear_velocity(vague, water_depth=800, method="bayesian", steps=900)
        shares = (
            np.bincount(earth.sample_knots.values.astype(int).ravel()) / earth.sample_knots.size
        )
        assert_allclose(shares[2:5], [1 / 2, 1 / 4, 1 / 8], atol=0.035)
        assert not (earth.vs > 0).any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"water_depth": -800}, "positive downward"),
        ({"water_depth": np.ones((2, 2))}, r"shape \(2, 2\)"),
        ({"water_depth": SEABED.assign_coords(x=X + 1e5)}, "no value where there are data"),
        ({"method": "guess"}, "choose linearised"),
        ({"modes": [0, 1]}, "hold 1 mode"),
        ({"vp": 1.8}, "SI units"),
        ({"vp": 1800, "vp_vs_ratio": 2}, "only one of"),
        ({"vs_bounds": (500, 100)}, "vs_bounds"),
        ({"points": [(0, 0)]}, "off the array"),
        ({"depths": [5, 1]}, "rise"),
        ({"smoothing": -1}, "smoothing is -1"),
    ],
)
def test_mistakes(sloping, change, message):
    with pytest.raises(InputError, match=message):
        invert_shear_velocity(sloping, **{"water_depth": 800} | change)


def test_too_little_and_too_much(curve):
    with pytest.raises(InputError, match="No column has 3"):
        invert_shear_velocity(curve.isel(frequency=[0, 1]), water_depth=800)
    with pytest.raises(InputError, match="up to 2,500 columns"):
        invert_shear_velocity(curve.expand_dims(station=2501), water_depth=800, method="bayesian")


@pytest.mark.parametrize(
    ("kind", "low", "high"), [("stuck", 4, 6), ("walks", 4, 9), ("free", 600, 1000)]
)
def test_effective_samples(kind, low, high):
    noise = np.random.default_rng(0).normal(size=(1, 4, 200, 1))
    chains = {"stuck": np.arange(4)[:, None, None] + 0.01 * noise, "walks": noise.cumsum(axis=2)}
    samples = Samples(chains.get(kind, noise), *[None] * 4)
    assert low < diagnose(samples, np.ones((1, 1), bool))["effective_samples"][0] < high
