import logging
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ifdg_gpu import InputError, Torus, open_gathers, phase_velocity, save_gathers
from ifdg_gpu.io.gathers import streaming_layout
from ifdg_gpu.io.stores.lazy import RawArray
from tests.support import format_files
from tests.support.compare import assert_same_cube
from tests.support.wavefields import BAND, correlations

VALUES = np.arange(24, dtype=np.float32).reshape(4, 3, 2)
HEADER = "n1=2 n2=3 n3=4 d1=0.1 d2=0.2 d3=0.5 o3=1 label1=X label2=Y label3=t unit1=km unit2=km\n"


@pytest.fixture
def rsf(tmp_path):
    def write(more="", values=VALUES, header=HEADER):
        (tmp_path / "cube").write_bytes(f"{header}{more}\n\f\f\4".encode() + values.tobytes())
        return open_gathers(tmp_path / "cube")

    return write


def test_last_key_wins_and_samples_follow_the_header(rsf):
    gathers = rsf('sfput: user@host\n\tn1=7 in="stdout"\nsfwindow\n\tn1=2 d1=0.15 n4=1 in="stdin"')
    np.testing.assert_array_equal(gathers.amplitude[0], VALUES)
    assert gathers.amplitude.dims == ("source", "time", "y", "x")
    assert (gathers.x.values.tolist(), gathers.time.values[-1]) == ([0, 150], 2.5)


@pytest.mark.parametrize(("name", "kind"), [("xdr_float", ">f4"), ("native_short", "<i2")])
def test_sample_formats(rsf, name, kind):
    gathers = rsf(f'in=stdin data_format="{name}"', VALUES.astype(kind))
    np.testing.assert_array_equal(gathers.amplitude[0], VALUES)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("n3=5", "truncated"),
        ("n3=99999999999", "claims a size"),
        ("n2=-3", "n2=-3"),
        ("d1=abc", "d1=abc"),
        ("label3=Depth", "lacks an axis labelled time"),
        ("data_format=ascii_float", "sfdd"),
        ("in=/nowhere/cube@", "not there"),
    ],
)
def test_mistakes(rsf, more, message):
    with pytest.raises(InputError, match=message):
        rsf(more)


KEYS = st.sampled_from([f"{key}{n}" for key in ("n", "d", "o", "label", "unit") for n in "1234"])
WORDS = st.sampled_from(["0", "1", "2", "-1", "1e308", "nan", "x", "t", "f", "km", '"', "source"])


@settings(max_examples=300)
@given(
    pairs=st.lists(
        st.tuples(KEYS | st.sampled_from(["in", "sx", "data_format"]), WORDS | st.text())
    ),
    kept=st.integers(0, len(HEADER)) | st.just(len(HEADER)),
)
def test_any_header_ends_in_a_result_or_a_clear_error(rsf, pairs, kept):
    try:
        outcome = rsf(" ".join(map("=".join, pairs)), header=HEADER[:kept]).amplitude.values.size
    except InputError as error:
        outcome = str(error)
    assert outcome in range(1, 25) or "cube" in outcome


def test_source_comes_from_the_zero_lag_peak(tmp_path, caplog):
    gathers = correlations(sources=np.array([[3000.0, 4575], [7260, 1500]]))
    with caplog.at_level(logging.WARNING):
        opened = open_gathers(format_files.rsf(gathers, tmp_path)["paths"])
    assert "zero-lag peak" in caplog.text
    for name in ("source_x", "source_y"):
        np.testing.assert_allclose(opened[name], gathers[name], atol=5)


def test_source_beyond_the_array_is_not_guessed(tmp_path):
    gathers = correlations(sources=np.array([[-3000.0, 4500]]))
    with pytest.raises(InputError, match="table of sources"):
        phase_velocity(format_files.rsf(gathers, tmp_path)["paths"])


def test_run_reads_only_the_lags_that_it_needs(gathers, tmp_path, monkeypatch):
    opened, boxes, read = open_gathers(**format_files.rsf(gathers, tmp_path)), [], RawArray.read_box
    monkeypatch.setattr(RawArray, "read_box", lambda a, box: (boxes.append(box), read(a, box))[1])
    given = {"frequencies": BAND, "torus": Torus(830, 830, 3, -3, 2)}
    given |= {"side": "causal", "method": "spectral"}  # so that no sample is read beforehand
    assert_same_cube(phase_velocity(opened, **given), phase_velocity(gathers, **given))
    assert (
        sum(math.prod(p.stop - p.start for p in box) for box in boxes) < gathers.amplitude.size / 3
    )


@pytest.mark.parametrize("fmax", [None, 0.3])
def test_import_reads_time_slices_once(gathers, tmp_path, monkeypatch, fmax):
    opened, boxes, read = open_gathers(**format_files.rsf(gathers, tmp_path)), [], RawArray.read_box
    monkeypatch.setattr(RawArray, "read_box", lambda a, box: (boxes.append(box), read(a, box))[1])
    monkeypatch.setattr(streaming_layout, "_SHARD_BYTES", 1_200_000)
    save_gathers(opened, tmp_path / "found.zarr", fmax=fmax)
    assert sum((t.stop - t.start) * (y.stop - y.start) for t, y, _ in boxes) == 3 * 321 * 64
    save_gathers(gathers, tmp_path / "expected.zarr", fmax=fmax)
    found, expected = (
        open_gathers(tmp_path / f"{n}.zarr").amplitude for n in ("found", "expected")
    )
    np.testing.assert_allclose(found, expected, atol=1e-6 * float(expected.max()))
