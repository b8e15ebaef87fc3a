"""Recognising grids from positions."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ifdg_gpu.datasets.layout import arrange
from tests.support import wavefields as waves
from tests.support.format_files import each_trace, write_segy

ORIGIN = np.array([512_345.0, 6_543_210])


def placed(x, y, azimuth):
    """Return (east, north) of points in a frame whose y axis has this azimuth."""
    turned = (np.asarray(x) + 1j * np.asarray(y)) * np.exp(-1j * np.radians(azimuth))
    return ORIGIN + np.stack([turned.real, turned.imag], axis=-1)


@settings(max_examples=80)
@given(
    azimuth=st.floats(-44, 44),
    shape=st.tuples(st.integers(6, 60), st.integers(6, 60)),
    spacings=st.tuples(*[st.sampled_from([50, 100, 300])] * 2),
    holes=st.floats(0, 0.15),
)
@example(azimuth=2.0, shape=(6, 41), spacings=(50, 300), holes=0.0)
def test_rotated_grid_with_holes_and_rounded_positions(azimuth, shape, spacings, holes):
    random = np.random.default_rng(0)
    y, x = (step * index.ravel() for step, index in zip(spacings, np.indices(shape), strict=True))
    points = random.permutation(placed(x, y, azimuth).round())[int(holes * x.size) :]
    layout = arrange(points)
    assert layout.receivers.shape == shape
    nodes = layout.coordinates
    east, north = (nodes.get(a, nodes[b]) for a, b in (("easting", "x"), ("northing", "y")))
    found = np.stack([a.transpose("y", "x").values for a in xr.broadcast(east, north)], axis=-1)
    held = layout.receivers >= 0
    assert held.sum() == len(points)
    assert np.abs(found[held] - points[layout.receivers[held]]).max() <= 0.05 * max(spacings)


ROWS, COLUMNS = np.indices((9, 9)).reshape(2, -1)


@pytest.mark.parametrize(
    ("x", "y"),
    [
        np.random.default_rng(0).uniform(0, 9, (2, 81)),
        np.random.default_rng(0).normal([COLUMNS, ROWS], 0.1),
        (COLUMNS + ROWS % 2 / 2, ROWS * 3**0.5 / 2),
        (COLUMNS + 0.2 * ROWS, ROWS),
        (COLUMNS**1.2, ROWS),
        (np.arange(9), np.arange(9)),
        (np.r_[0:9, [4] * 8], np.r_[[4] * 9, 0:4, 5:9]),
    ],
    ids=["random", "scattered", "hexagonal", "sheared", "uneven", "line", "cross"],
)
def test_anything_else_is_stations(x, y):
    layout = arrange(points := placed(100 * x, 100 * y, 0))
    assert layout.dims == ("station",)
    np.testing.assert_array_equal(layout.coordinates.x, points[:, 0])


def test_map_of_a_rotated_survey_with_a_hole(ifdg, tmp_path):
    gathers = waves.correlations((24, 28), np.array([[-4e3, 0], [9e3, 7e3]]), 250.0, 0.05, 18)
    traces = [trace for trace in each_trace(gathers) if trace[1] != "N3X4"]
    fields = ("sx", "sy", "gx", "gy")
    headers = [
        dict(zip(fields, np.rint(10 * placed(*np.transpose(t[2:4]), 30).ravel()), strict=True))
        | {"scalco": -10, "delrt": -18_000}
        for t in traces
    ]
    write_segy(tmp_path / "survey.sgy", [trace[-1] for trace in traces], headers, 50_000)
    ifdg("import", tmp_path / "survey.sgy", "-o", tmp_path / "survey.zarr")
    log = ifdg(
        "run", tmp_path / "survey.zarr", "-o", tmp_path / "cube.zarr", "--frequencies", "0.6"
    )
    assert "Left out 2 trace" in log.err
    cube = xr.open_zarr(tmp_path / "cube.zarr").load()
    assert cube.grid_rotation == pytest.approx(30, abs=0.01)
    assert float(cube.coords["easting"][0, -1]) == pytest.approx(placed(6750, 0, 30)[0], abs=0.1)
    assert abs(waves.relative_error(cube)).median() < 3e-3
