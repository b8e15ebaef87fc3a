"""How often the host has to talk to a GPU, and that CuPy arrays serve as input everywhere."""

import tempfile

import numpy as np
import pytest
import xarray as xr

from ifdg_gpu import (
    InputError,
    beamform,
    correlate,
    dispersion_panel,
    noise_phase_velocity,
    open_gathers,
    phase_velocity,
    save_gathers,
)
from ifdg_gpu.backend import devices
from ifdg_gpu.backend.cuda.device import CudaBackend
from ifdg_gpu.io.gathers import streaming_layout
from tests.support import wavefields as waves
from tests.support.field_arrays import random_noise, scattered, with_faults
from tests.support.gpu.counting import count_run
from tests.support.gpu.inputs import resident

pytestmark = pytest.mark.filterwarnings("ignore::ifdg_gpu.DataWarning")


def test_launches_and_copies_for_80_frequencies(gpu, tmp_path, monkeypatch):
    """With the 100 tiles and two packs a side of 400 x 400 nodes; see bench.cost_model."""
    monkeypatch.setattr(CudaBackend, "batch_bytes", CudaBackend.batch_bytes // 25)
    monkeypatch.setattr(streaming_layout, "_CHUNK_BYTES", 8 * 8 * 32 * 4)
    sources = 6e3 + 16e3 * np.array([(np.sin(n), np.cos(n)) for n in range(4)])
    gathers = waves.with_noise(waves.correlations((80, 80), sources, max_lag=70), 0.02)
    save_gathers(with_faults(gathers)[0], store := tmp_path / "gathers.zarr")
    devices._checked.cache_clear()
    cube, each, last = count_run(gpu, open_gathers(store), frequencies=np.arange(33, 113) / 140)
    assert abs(waves.relative_error(cube)).median() < 3e-3
    assert each["launches"] <= 40
    assert each["uploads"] <= 12
    assert each["downloads"] <= 2
    assert last["launches"] <= 200
    # Each takes NVRTC a third of a second on a cold start, and one of CUB's several seconds.
    assert len(gpu.sources) <= 30
    assert not any("cub::" in source for source in gpu.sources)


def noise():
    return random_noise(scattered(4, 150.0, 30.0), (0.5, 0.9), 700, seconds=400)


def fine_gathers():
    return waves.correlations((20, 24), np.array([[-4e3, 1e3]]), step=0.02, max_lag=18)


def saved(gathers, backend):
    with tempfile.TemporaryDirectory() as folder:
        save_gathers(gathers, store := f"{folder}/gathers.zarr", fmax=0.8)
        return open_gathers(store).load()


@pytest.mark.parametrize(
    ("function", "make", "options"),
    [
        (beamform, noise, {"frequencies": [0.7], "min_velocity": 400}),
        (correlate, noise, {"max_lag": 10, "window": 100, "fmax": 0.4}),
        (noise_phase_velocity, noise, {"frequencies": [0.7], "window": 60}),
        (phase_velocity, fine_gathers, {"frequencies": [0.4, 0.5], "method": "carrier"}),
        (dispersion_panel, fine_gathers, {"frequencies": [0.4, 0.5]}),
        (saved, fine_gathers, {}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_cupy_input_gives_the_same(cupy, function, make, options):
    expected = function(data := make(), backend="cuda", **options)
    name = next(iter(expected.data_vars))
    assert expected[name].notnull().mean() > 0.5
    as_it_lies = data.assign(
        amplitude=data.amplitude.copy(data=cupy.asarray(data.amplitude.values))
    )
    for given in (as_it_lies, resident(cupy, data)):
        found, atol = (
            function(given, backend="cuda", **options),
            2e-5 * float(abs(expected[name]).max()),
        )
        xr.testing.assert_allclose(found[name], expected[name], atol=atol)


def test_planted_thread_that_falls_off_its_stream(cupy, gpu, monkeypatch):
    monkeypatch.setattr(CudaBackend, "enter_thread", lambda backend: backend._stream.use())
    with pytest.raises((AssertionError, InputError)):
        test_cupy_input_gives_the_same(
            cupy, beamform, noise, {"frequencies": [0.7], "min_velocity": 400}
        )
