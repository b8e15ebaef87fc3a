import numpy as np
import pyproj
import pytest

from ifdg_gpu import InputError, open_gathers, open_records
from tests.support.format_files import station_table, write_segy

SAMPLES = np.arange(20.0).reshape(4, 5)
SQUARE = [(1000, 2000), (1100, 2000), (1000, 2100), (1100, 2100)]


@pytest.fixture
def segy(tmp_path):
    def write(headers, traces=SAMPLES, interval=4000, **options):
        return write_segy(tmp_path / "shot.sgy", traces, headers, interval, **options)

    return write


def at(points, **more):
    return [{"gx": x, "gy": y, **more} for x, y in points]


@pytest.mark.parametrize("endian", ["big", "little"])
def test_25_hz_and_60000_samples(segy, endian):
    traces = np.random.default_rng(0).standard_normal((4, 60_000), np.float32)
    gathers = open_gathers(segy(at(SQUARE), traces, 40_000, endian=endian))
    assert float(gathers.time[1]) == 0.04
    np.testing.assert_array_equal(gathers.amplitude.values.reshape(4, -1), traces)


@pytest.mark.parametrize(("system", "metres"), [(1, 1), (2, 0.3048)])
def test_scalars_mixed_by_trace_and_feet(segy, system, metres):
    factors = {-100: 100, 0: 1, 1: 1, 10: 0.1}
    headers = [
        {"scalco": scalar, "gx": x * factor, "gy": y * factor, "sx": 500 * factor}
        for (x, y), (scalar, factor) in zip(SQUARE, factors.items(), strict=True)
    ]
    gathers = open_gathers(segy(headers, mfeet=system))
    np.testing.assert_allclose(gathers.x, metres * np.array([1000, 1100]))
    np.testing.assert_allclose(gathers.source_x, [metres * 500])


def test_all_coordinates_zero(segy, tmp_path):
    with pytest.raises(InputError, match=r"shot\.sgy.*GroupX and GroupY, bytes 81-88"):
        open_gathers(path := segy(at([(0, 0)] * 4)))
    stations = station_table(tmp_path, dict(zip("ABCD", SQUARE, strict=True)))
    assert open_gathers(path, stations=stations).y.values.tolist() == [2000, 2100]


def test_source_coordinates_zero_on_a_map_grid(segy):
    with pytest.raises(InputError, match="SourceX and SourceY"):
        open_gathers(segy(at(np.add(SQUARE, (500_000, 6_000_000)))))


def test_line_with_constant_x(segy, ifdg):
    gathers = open_gathers(path := segy(at([(50, y) for y in (0, 10, 20, 30)])))
    assert gathers.amplitude.dims == ("source", "station", "time")
    assert gathers.y.values.tolist() == [0, 10, 20, 30]
    assert "4, not on a grid" in ifdg("info", path).out


def test_components_dead_traces_and_repeats(segy):
    kinds = [{"trid": kind, "gx": x} for kind, x in ((11, 5), (12, 5), (11, 9), (2, 9))]
    gathers = open_gathers(segy(kinds))
    assert gathers.component.values.tolist() == ["P", "Z"]
    np.testing.assert_array_equal(gathers.amplitude[0, :, :, 0], [[0, 10], [5, np.nan]])
    with pytest.raises(InputError, match="same source, receiver and component"):
        open_gathers(segy(at([(5, 5)] * 4)))


def test_seconds_of_arc_are_projected(segy):
    points = np.array([(-90.0, 28), (-89.99, 28), (-90, 28.013), (-89.97, 28.02)])
    headers = at(np.rint(points * 360_000), counit=2, scalco=-100, sx=-32_400_000, sy=10_080_000)
    gathers = open_gathers(segy(headers))
    assert gathers.crs == "EPSG:32616"
    distances = pyproj.Geod(ellps="WGS84").inv([-90] * 4, [28] * 4, *points.T)[2]
    offsets = np.hypot(gathers.x - gathers.source_x, gathers.y - gathers.source_y)
    np.testing.assert_allclose(offsets.values.ravel(), distances, rtol=1e-3, atol=1e-6)


def three_traces(path, values, code=5, patches=None, **header):
    """`patches` are bytes by their place, counting from 1."""
    headers = [
        {"sx": 7, "gx": 100 * n + 9, "gy": n**2, "year": 2026, "day": 1}
        | {key: np.broadcast_to(own, 3)[n] for key, own in header.items()}
        for n in range(3)
    ]
    write_segy(path, np.outer(np.broadcast_to(values, 3), np.ones(101)), headers, 4000, code=code)
    content = bytearray(path.read_bytes())
    for first, patch in (patches or {}).items():
        content[first - 1 : first - 1 + len(patch)] = patch
    path.write_bytes(content)
    return path


def test_revision_2_1_has_a_survey_type(tmp_path):
    file = three_traces(tmp_path / "a", 8, patches={3501: b"\2\1", 3507: b"\0\0\0\1"})
    assert (open_gathers(file).amplitude == 8).all()


@pytest.mark.parametrize(
    ("kind", "polarity", "expected"),
    [(12, 0, 8), (12, 1, 8), (12, 2, -8), (11, 0, 8), (11, 1, -8), (11, 2, 8)],
)
def test_polarity(tmp_path, kind, polarity, expected):
    file = three_traces(tmp_path / "a", 8, patches={3257: bytes([0, polarity])}, trid=kind)
    assert all(
        (opener(file).amplitude == expected).all() for opener in (open_gathers, open_records)
    )


def test_trace_weighting(tmp_path):
    file = three_traces(tmp_path / "a", [8, 32, 128], code=2, trwf=[0, 2, 4])
    assert all((opener(file).amplitude == 8).all() for opener in (open_gathers, open_records))


@pytest.mark.parametrize(("field", "start"), [(np.float32(-0.2).view("i4"), -0.2), (4_980_000, 0)])
def test_f1_of_su(tmp_path, field, start):
    file = three_traces(tmp_path / "a", 8, cdpy=field)
    assert open_gathers(file).time[0] == 0
    file.write_bytes(file.read_bytes()[3600:])
    np.testing.assert_allclose(open_gathers(file).time[[0, -1]], [start, start + 0.4])
