"""Wavefields in closed form, which share nothing with the code under test."""

import numpy as np
import xarray as xr
from scipy import fft, special

SPACING = 150.0
BAND = [0.35, 0.5, 0.65]


def scholte_velocity(frequency):
    """A smooth dispersion curve (m/s) like that of the paper's background."""
    return 900 + 950 * np.exp(-np.asarray(frequency) / 0.175)


def group_velocity(frequency, velocity=scholte_velocity):
    low, high = frequency * 0.999, frequency * 1.001
    return (high - low) / (high / velocity(high) - low / velocity(low))


def ricker(frequency, peak=0.35):
    return (frequency / peak) ** 2 * np.exp(-((frequency / peak) ** 2))


def scattered_sources(count, extent, seed=1):
    return np.random.default_rng(seed).uniform(0.05, 0.95, (count, 2)) * extent


def dataset(values, x, y, sources=None, **last_axis):
    coords = {"x": x, "y": y, **last_axis}
    if sources is not None:
        coords |= {"source_x": ("source", sources[:, 0]), "source_y": ("source", sources[:, 1])}
    return xr.Dataset({"amplitude": (("source", "y", "x", *last_axis), values)}, coords)


def offsets(x, y, source):
    return np.hypot(x - source[0], y[:, None] - source[1])


def correlation_traces(distances, time, velocity=scholte_velocity, spectrum=ricker):
    """The correlation of isotropic noise, S(f) J0(2 pi f r / c(f)), on (distance, lag)."""
    step = time[1] - time[0]
    size = 2 * fft.next_fast_len(int(2 * np.abs(time).max() / step + 1), real=True)
    frequency = np.fft.rfftfreq(size, step)
    weights = spectrum(frequency) * np.exp(2j * np.pi * frequency * time[0])
    used = np.abs(weights) > 1e-14 * np.abs(weights).max()
    spectra = np.zeros((len(distances), len(frequency)), complex)
    wavenumber = 2 * np.pi * frequency[used] / velocity(frequency[used])
    spectra[:, used] = weights[used] * special.j0(distances[:, None] * wavenumber)
    return np.fft.irfft(spectra, size)[:, : len(time)]


def correlations(shape=(64, 72), sources=3, spacing=SPACING, step=0.25, max_lag=40.0, **medium):
    """Gathers of `correlation_traces`. Sources are a count, or rows of (x, y)."""
    y, x = (spacing * np.arange(size) for size in shape)
    if np.isscalar(sources):
        sources = scattered_sources(sources, np.array([x[-1], y[-1]]))
        # On a node or halfway between, so that few distances are distinct.
        sources = np.round(2 * sources / spacing) * spacing / 2
    time = step * np.arange(-round(max_lag / step), round(max_lag / step) + 1)
    distances = np.array([offsets(x, y, source) for source in sources])
    distinct, index = np.unique(np.round(distances / spacing, 9), return_inverse=True)
    traces = correlation_traces(distinct * spacing, time, **medium).astype(np.float32)
    return dataset(traces[index], x, y, np.asarray(sources), time=time)


def with_noise(gathers, share, seed=0):
    """Add white noise whose standard deviation is a share of the peak at 10 km."""
    peak = np.abs(correlation_traces(np.array([10e3]), gathers.time.values)).max()
    noise = np.random.default_rng(seed).standard_normal(gathers.amplitude.shape, np.float32)
    return gathers.assign(amplitude=gathers.amplitude + np.float32(share * peak) * noise)


def disc_field(x, y, source, centre, radius, outside, inside):
    """The outgoing field of a point source beside a disc, given the two wavenumbers.

    A series of cylindrical waves, with the field and its normal derivative continuous.
    """
    east, north = x - centre[0], y[:, None] - centre[1]
    distance = np.hypot(source[0] - centre[0], source[1] - centre[1])
    angle = np.arctan2(north, east) - np.arctan2(source[1] - centre[1], source[0] - centre[0])
    radii, index = np.unique(np.hypot(east, north), return_inverse=True)
    within = radii <= radius
    a, b = outside * radius, inside * radius
    field = np.where(within[index], 0, special.hankel2(0, outside * (offsets(x, y, source) + 1e-3)))
    for order in range(int(a) + 12):
        j, dj = special.jv(order, b), inside * special.jvp(order, b)
        h, dh = special.hankel2(order, a), outside * special.h2vp(order, a)
        incident = np.array([special.jv(order, a), outside * special.jvp(order, a)])
        transmitted, scattered = np.linalg.solve([[j, -h], [dj, -dh]], incident)
        radial = np.empty(len(radii), complex)
        radial[within] = transmitted * special.jv(order, inside * radii[within])
        radial[~within] = scattered * special.hankel2(order, outside * radii[~within])
        radial *= (2 if order else 1) * special.hankel2(order, outside * distance)
        field = field + radial[index] * np.cos(order * angle)
    return field


def relative_error(cube, velocity=scholte_velocity):
    return cube.phase_velocity / xr.DataArray(velocity(cube.frequency), dims="frequency") - 1


def interior(cube, rim):
    return cube.isel(y=slice(rim, -rim), x=slice(rim, -rim))
