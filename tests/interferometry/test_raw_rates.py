"""Records whose rate is far above the band are decimated as they are read."""

import numpy as np
import pytest
import scipy.signal

from ifdg_gpu import correlate
from ifdg_gpu.interferometry import decimation, plan
from tests.support.noise_fields import records_of, white

RATE = 250
OPTIONS = {
    "max_lag": 10,
    "window": 60,
    "fmin": 0.2,
    "fmax": 1,
    "normalisation": "none",
    "sources": [0],
}


@pytest.fixture(autouse=True)
def _several_blocks_and_stretches(monkeypatch):
    monkeypatch.setattr(plan, "_WINDOWS_A_BLOCK", 4)
    monkeypatch.setattr(decimation, "_SAMPLES_AT_ONCE", 7000)


@pytest.fixture
def counts():
    """With a digitiser's offset, and a hum that would fold into the band."""
    noise, time = white(150_100), np.arange(150_000) / RATE
    hum = 2000 * np.sin(2 * np.pi * 3.4 * time)
    return np.rint(100 * np.array([noise[100:], noise[:-100]]) + hum + 1e6).astype(np.float32)


def at_the_full_rate(counts, lags):
    """Return the mean correlation over whole windows, in float64, and their number."""
    cuts = np.lib.stride_tricks.sliding_window_view(counts, 15_000, axis=1)[:, ::7500]
    cuts = cuts[:, np.isfinite(cuts).all(axis=(0, 2))].astype(float)
    frequencies = np.fft.rfftfreq(30_000, 1 / RATE)
    gain = (
        np.sin(np.pi / 2 * np.clip(np.minimum(10 * frequencies - 1, 3 - 2 * frequencies), 0, 1))
        ** 2
    )
    tapered = scipy.signal.detrend(cuts) * scipy.signal.windows.tukey(15_000, 0.1)
    source, receiver = gain * np.fft.rfft(tapered, 30_000)
    whole = np.fft.irfft((source.conj() * receiver).mean(axis=0)) / 15_000
    return whole[np.rint(lags * RATE).astype(int)], len(source)


@pytest.mark.parametrize(
    "gap", [np.s_[:0], np.s_[45_000:45_001], np.s_[37_500:52_500], np.s_[:20_000], np.s_[-1:]]
)
def test_against_the_full_rate(counts, gap):
    """A gap costs only the windows that it falls in, even if it touches others."""
    counts[1, gap] = np.nan
    found = correlate(records_of(counts, rate=RATE), **OPTIONS).isel(source=0, station=1)
    expected, windows = at_the_full_rate(counts, found.time.values)
    assert found.window_count == windows
    np.testing.assert_allclose(found.amplitude, expected, atol=0.01 * expected.max())


def test_workers_get_the_samples_that_the_filter_needs(counts, client):
    records = records_of(counts, rate=RATE)
    found, expected = (correlate(records, **OPTIONS, client=c).amplitude for c in (client, None))
    np.testing.assert_allclose(found, expected, atol=1e-6 * float(expected.max()))
