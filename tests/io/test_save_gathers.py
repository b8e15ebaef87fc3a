import errno
import os

import numpy as np
import pytest
import xarray as xr

from ifdg_gpu import InputError, open_gathers, phase_velocity, save_gathers
from ifdg_gpu.io.gathers import streaming_layout
from tests.support import wavefields as waves


def test_plain_xarray_opens_the_store(gathers, store):
    opened = xr.open_zarr(store, chunks=None)
    xr.testing.assert_equal(opened, gathers)
    assert (opened.format_version, opened.time.units) == (1, "s")


def test_blocks_that_do_not_line_up_with_the_chunks_of_the_input(gathers, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming_layout, "_SHARD_BYTES", 200_000)
    stored = gathers.transpose("time", "x", "source", "y")
    encoding = {"amplitude": {"chunks": (100, 17, 2, 23)}}
    stored.to_zarr(tmp_path / "in.zarr", encoding=encoding, consolidated=False)
    save_gathers(tmp_path / "in.zarr", tmp_path / "out.zarr")
    xr.testing.assert_equal(open_gathers(tmp_path / "out.zarr"), gathers)


def test_decimation_keeps_the_band_and_stops_aliases(tmp_path):
    time, frequencies = np.arange(-17_501, 17_499) * 0.004, np.array([0.1, 0.8, 1.7, 2.9, 50])
    traces = np.cos(2 * np.pi * frequencies[:, None] * time + 1) * np.ones((1, 2, 1, 1))
    gathers = waves.dataset(traces, np.arange(5.0), np.arange(2.0), time=time)
    save_gathers(gathers, tmp_path / "g.zarr", fmax=0.8)
    saved = open_gathers(tmp_path / "g.zarr").amplitude[0, 0].sel(time=slice(-60, 60))
    np.testing.assert_allclose(np.diff(saved.time), 0.312)
    assert 0 in saved.time
    expected = np.cos(2 * np.pi * frequencies[:, None] * saved.time.values + 1)
    np.testing.assert_allclose(saved, expected * (frequencies[:, None] <= 0.8), atol=1e-4)


@pytest.mark.parametrize("chunks", [(1, 64, 72, 1), (2, 9, 50, 37)])
def test_decimation_does_not_depend_on_the_chunks(gathers, tmp_path, monkeypatch, chunks):
    save_gathers(gathers, tmp_path / "expected.zarr", fmax=0.3)
    monkeypatch.setattr(streaming_layout, "_PIECE_BYTES", 400_000)
    encoding = {"amplitude": {"chunks": chunks}}
    gathers.to_zarr(tmp_path / "in.zarr", encoding=encoding, consolidated=False)
    save_gathers(tmp_path / "in.zarr", tmp_path / "found.zarr", fmax=0.3)
    found, expected = (open_gathers(tmp_path / f"{name}.zarr") for name in ("found", "expected"))
    xr.testing.assert_allclose(found, expected, atol=1e-6 * float(gathers.amplitude.max()))


def test_decimated_gathers_give_the_true_velocity(tmp_path):
    save_gathers(waves.correlations((48, 48), 2, step=0.02), tmp_path / "g.zarr", fmax=0.8)
    cube = phase_velocity(tmp_path / "g.zarr", frequencies=[0.4, 0.8])
    assert (abs(waves.relative_error(cube)).quantile(0.95, ("x", "y")) < 3e-3).all()


def test_refusals(gathers, store, tmp_path):
    with pytest.raises(InputError, match="already exists"):
        save_gathers(gathers, store)
    with pytest.raises(InputError, match="overlaps the input"):
        save_gathers(store, store, overwrite=True)
    with pytest.raises(InputError, match="Nyquist"):
        save_gathers(gathers, tmp_path / "g.zarr", fmax=3)
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(InputError, match="not a Zarr store, so it will not be replaced"):
        save_gathers(gathers, tmp_path, overwrite=True)


def test_disk_that_fills_leaves_the_old_store(gathers, tmp_path, monkeypatch):
    def fill(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    save_gathers(gathers, tmp_path / "g.zarr")
    monkeypatch.setattr(streaming_layout, "finish_store", fill)
    with pytest.raises(InputError, match="the disk is full"):
        save_gathers(2 * gathers, tmp_path / "g.zarr", overwrite=True)
    xr.testing.assert_equal(open_gathers(tmp_path / "g.zarr"), gathers)
    assert [path.name for path in tmp_path.iterdir()] == ["g.zarr"]
