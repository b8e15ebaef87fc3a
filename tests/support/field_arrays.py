"""Arrays as they are laid in the field, and wavefields on them in closed form."""

import numpy as np
import xarray as xr

from tests.support.format_files import miniseed, station_table
from tests.support.noise_fields import records_of
from tests.support.wavefields import SPACING, correlation_traces, dataset, scattered_sources


def cables(lines=7, nodes=40):
    """Cables along x, 300 m apart, with nodes every 50 m."""
    return np.array([(50.0 * j, 300.0 * i) for i in range(lines) for j in range(nodes)])


def scattered(side, spacing=250.0, scatter=60.0, seed=0):
    places = spacing * np.indices((side, side)).reshape(2, -1).T
    return places + np.random.default_rng(seed).normal(0, scatter, places.shape)


def at_stations(values, positions, sources=None, **last_axis):
    coords = {"x": ("station", positions[:, 0]), "y": ("station", positions[:, 1]), **last_axis}
    if sources is not None:
        coords |= {"source_x": ("source", sources[:, 0]), "source_y": ("source", sources[:, 1])}
    return xr.Dataset({"amplitude": (("source", "station", *last_axis), values)}, coords)


def station_correlations(positions, sources, step=0.25, max_lag=40.0, **medium):
    """Gathers of `correlation_traces`. Sources are a count, or rows of (x, y)."""
    if np.isscalar(sources):
        sources = positions.min(axis=0) + scattered_sources(sources, np.ptp(positions, axis=0))
    time = step * np.arange(-round(max_lag / step), round(max_lag / step) + 1)
    traces = [correlation_traces(np.hypot(*(positions - at).T), time, **medium) for at in sources]
    return at_stations(np.array(traces, np.float32), positions, sources, time=time)


def elliptical_correlations(shape, sources, anisotropy, fast_azimuth):
    """Gathers on a grid. An ellipse of speeds is an isotropic medium with stretched distances."""
    (y, x), time = (SPACING * np.arange(size) for size in shape), 0.25 * np.arange(-120, 121)
    turn, gathers = np.exp(1j * np.radians(fast_azimuth)), []
    for source in sources:
        apart = (y[:, None] - source[1] + 1j * (x - source[0])) / turn
        distances = np.hypot(
            apart.real / (1 + anisotropy / 200), apart.imag / (1 - anisotropy / 200)
        )
        gathers.append(correlation_traces(distances.ravel(), time).reshape(*shape, -1))
    return dataset(np.array(gathers, np.float32), x, y, np.array(sources), time=time)


def elliptical_speed(azimuth, mean, anisotropy=0.0, fast_azimuth=0.0):
    """The phase velocity toward an azimuth (radians), for an anisotropy in % and degrees."""
    fast, slow = mean * (1 + anisotropy / 200), mean * (1 - anisotropy / 200)
    angle = azimuth - np.radians(fast_azimuth)
    return np.hypot(fast * np.cos(angle), slow * np.sin(angle))


def plane_waves(positions, azimuths, frequency, velocity, *anisotropy):
    """Return (wave, station), for waves that travel toward azimuths in degrees."""
    azimuths = np.radians(azimuths)[:, None]
    along = np.sin(azimuths) * positions[:, 0] + np.cos(azimuths) * positions[:, 1]
    return np.exp(
        -2j * np.pi * frequency * along / elliptical_speed(azimuths, velocity, *anisotropy)
    )


def plane_wave_spectra(positions, frequency, *medium, azimuths=range(0, 360, 10)):
    values = plane_waves(positions, np.array(azimuths), frequency, *medium)
    return at_stations(values[..., None], positions, frequency=[frequency])


def random_noise(positions, band, velocity, *anisotropy, seconds=600, rate=5.0, toward=(0, 360)):
    """Records of Gaussian noise in a band (Hz). `velocity` may depend on frequency."""
    random, frequency = np.random.default_rng(7), np.fft.rfftfreq(round(seconds * rate), 1 / rate)
    spectra = np.zeros((len(positions), len(frequency)), complex)
    for index in np.flatnonzero((frequency > band[0]) & (frequency < band[1])):
        speed = velocity(frequency[index]) if callable(velocity) else velocity
        waves = plane_waves(
            positions, random.uniform(*toward, 12), frequency[index], speed, *anisotropy
        )
        spectra[:, index] = random.standard_normal((12, 2)) @ [1, 1j] @ waves
    traces = np.fft.irfft(spectra)
    return records_of((traces / traces.std()).astype(np.float32), positions, rate)


def with_faults(data, gains=0.1, dead=0.03, reversed_=0.005, noisy=0.0, seed=3):
    """Return damaged data, each node's factor, and which nodes are noisy."""
    nodes = data.amplitude.isel(
        {d: 0 for d in ("source", "time", "frequency") if d in data.dims}, drop=True
    )
    random = np.random.default_rng(seed)
    kinds = np.searchsorted(
        np.cumsum([dead, reversed_, noisy]), (random.permutation(nodes.size) + 0.5) / nodes.size
    )
    factors = np.array([0, -1, 1, 1])[kinds] * (1 + gains * random.standard_normal(nodes.size))
    factors, is_noisy = (
        nodes.copy(data=a.reshape(nodes.shape)) for a in (factors.astype(np.float32), kinds == 2)
    )
    amplitude = data.amplitude * factors
    if noisy:
        noise = data.amplitude.copy(data=random.standard_normal(amplitude.shape, np.float32))
        amplitude = amplitude + is_noisy * noise * np.float32(5 * abs(data.amplitude).std())
    return data.assign(amplitude=amplitude), factors, is_noisy


def write_records(folder, records, rate=5.0):
    """Write miniSEED into a new folder, and return the table of stations beside it."""
    folder.mkdir()
    counts = np.rint(1e4 * records.amplitude.values).astype(np.int32)
    names = [f"N{number:03}" for number in range(len(counts))]
    miniseed(
        folder / "all.mseed", *((n, "BHZ", c, rate, 0) for n, c in zip(names, counts, strict=True))
    )
    places = zip(records.x.values, records.y.values, strict=True)
    return station_table(folder.parent, dict(zip(names, places, strict=True)))
