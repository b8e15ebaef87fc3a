"""Ray-based records of an air gun over flat layers, at the survey of Carrière and Gerstoft."""

import numpy as np
import scipy.fft
import xarray as xr

from tests.support.format_files import write_segy

WATER_DEPTH, WATER_VELOCITY, INTERVAL = 900.0, 1500.0, 0.005
VP = np.array([1550.0, 1600.0, 1750.0, 2000.0])
TIMES, COEFFICIENTS, SEABED = np.array([0.1, 0.2, 0.55]), np.array([0.12, -0.15, 0.2]), 0.25
THICKNESS = np.diff(TIMES, prepend=0) * VP[:-1] / 2
MODEL = {"water_depth": WATER_DEPTH, "thickness": THICKNESS, "vp": VP}
SENSORS, SHOTS = 25.0 * np.arange(11), 25.0 * np.arange(-105, 116)
IMPEDANCE = 1.5e6


def signature(frequency, peak=35.0, bubble=0.12):
    """A causal pulse, with two bubbles that are lower in frequency."""

    def pulse(centre):
        s = 1j * frequency / centre
        return s**2 / (1 + 0.9 * s + s**2) ** 3

    late = np.exp(-2j * np.pi * frequency * bubble)
    return (pulse(peak) + pulse(0.8 * peak) * (0.55 * late + 0.25 * late**2)) * (frequency < 95)


def _ray(distance, heights, speeds):
    """Return the time, the sine in water and the spreading of a ray through these legs."""
    low, high = np.zeros_like(distance), np.full_like(distance, 1 / max(speeds))
    for _ in range(45):
        slowness = (low + high) / 2
        cosines = np.sqrt(1 - (slowness[..., None] * speeds) ** 2)
        is_short = slowness * (heights * speeds / cosines).sum(-1) < distance
        low, high = np.where(is_short, slowness, low), np.where(is_short, high, slowness)
    paths = heights / cosines
    return (paths / speeds).sum(-1), slowness * speeds[0], (paths * speeds).sum(-1) / speeds[0]


def arrivals(distance, depth=WATER_DEPTH):
    """Yield each wave's time, sine in water, pressure, and downward velocity times `IMPEDANCE`."""
    speeds = np.append(WATER_VELOCITY, VP)
    waves = [([depth], 1 + SEABED, 1 - SEABED)]
    waves.append(([3 * depth], -SEABED * (1 + SEABED), -SEABED * (1 - SEABED)))
    for number, coefficient in enumerate(COEFFICIENTS * (1 - SEABED**2), 1):
        waves.append(([depth, *(2 * THICKNESS[:number])], coefficient, -coefficient))
    for heights, pressure, velocity in waves:
        time, sine, spreading = _ray(distance, np.array(heights), speeds[: len(heights)])
        amplitude = depth / spreading
        yield time, sine, pressure * amplitude, velocity * np.sqrt(1 - sine**2) * amplitude


def shots(sensors=SENSORS, places=SHOTS, across=0.0, depth=WATER_DEPTH, ends=np.inf, **gun):
    """Three seconds of each. The second reflector `ends` at this x."""
    count = round(3 / INTERVAL)
    frequency = scipy.fft.rfftfreq(2 * count, INTERVAL)
    spectra = np.zeros((len(places), 2, len(sensors), len(frequency)), np.complex64)
    distance = np.hypot(places[:, None] - sensors, np.reshape(across, (-1, 1)))
    for number, (time, sine, *strengths) in enumerate(arrivals(distance, depth)):
        reach = (distance - depth * np.tan(np.arcsin(sine))) / 2
        is_there = (number != 3) | (sensors + np.sign(places[:, None] - sensors) * reach < ends)
        delay = np.exp((-2j * np.pi * time[..., None] * frequency).astype(np.complex64))
        spectra += np.stack(is_there * np.array(strengths), axis=1)[..., None] * delay[:, None]
    traces = scipy.fft.irfft(spectra * signature(frequency, **gun))[..., :count]
    traces[:, 1] /= IMPEDANCE
    coords = {"component": ["P", "Z"], "time": INTERVAL * np.arange(count)}
    coords |= {"x": ("station", sensors), "y": ("station", 0 * sensors)}
    coords |= {"source_x": ("source", places), "source_y": ("source", across + 0 * places)}
    dims = "source", "component", "station", "time"
    return xr.Dataset({"amplitude": (dims, traces.astype(np.float32))}, coords)


def peak_of(data):
    return abs(data.amplitude).max([dim for dim in data.amplitude.dims if dim != "component"])


def with_noise(data, share, seed=0):
    noise = np.random.default_rng(seed).standard_normal(data.amplitude.shape, np.float32)
    return data.assign(
        amplitude=data.amplitude + share * peak_of(data) * data.amplitude.copy(data=noise)
    )


def with_distant_survey(gathers, share=0.6, seed=1):
    """Add to every shot a ringing train from 135 degrees off the line, at a random time."""
    rng, count = np.random.default_rng(seed), gathers.sizes["time"]
    frequency = scipy.fft.rfftfreq(count, INTERVAL)
    echoes = np.array([0, 0.07, 0.19, 0.33]), np.array([1, -0.8, 0.6, -0.4])
    train = signature(frequency, 28, 0.1) * (
        np.exp(-2j * np.pi * np.outer(frequency, echoes[0])) @ echoes[1]
    )
    times = rng.uniform(0, count * INTERVAL, (gathers.sizes["source"], 1))
    times = times - np.cos(np.radians(135)) * gathers.x.values / WATER_VELOCITY
    traces = scipy.fft.irfft(train * np.exp(-2j * np.pi * times[..., None] * frequency), count)
    traces = xr.DataArray(traces / abs(traces).max(), dims=("source", "station", "time"))
    steepness = xr.DataArray([1, 0.3], dims="component")
    return gathers.assign(
        amplitude=gathers.amplitude + share * peak_of(gathers) * steepness * traces
    )


def as_records(gathers, seed=2, pause=(10, 15)):
    """Lay the shots end to end, with uneven pauses (s)."""
    steps = np.random.default_rng(seed).uniform(*pause, gathers.sizes["source"]) / INTERVAL
    starts, count = np.cumsum(steps).astype(int), gathers.sizes["time"]
    traces = np.zeros((gathers.sizes["station"], 2, starts[-1] + 2 * count), np.float32)
    for start, shot in zip(
        starts, gathers.amplitude.transpose("source", "station", ...).values, strict=True
    ):
        traces[..., start : start + count] += shot
    time = np.datetime64("2011-04-07T10:00", "ns") + np.arange(traces.shape[2]) * np.timedelta64(
        5, "ms"
    )
    coords = {"x": gathers.x, "y": gathers.y, "component": gathers.component, "time": time}
    return xr.Dataset({"amplitude": (("station", "component", "time"), traces)}, coords)


def picks(section, reach=0.04):
    """Return the time and the value of each column's largest swing near each reflector."""
    near = [section.reflectivity.sel(time=slice(time - reach, time + reach)) for time in TIMES]
    found = [part.isel(time=abs(part).fillna(0).argmax("time")) for part in near]
    return np.array([part.time for part in found]).T, np.array(found).T


def write_receiver_gathers(gathers, folder):
    """One SEG-Y file for each sensor, with the trace codes of a hydrophone and a geophone."""
    folder.mkdir()
    for number in range(gathers.sizes["station"]):
        gather = gathers.isel(station=number)
        sensor = {
            "scalco": -10,
            "gx": round(10 * float(gather.x)),
            "gy": round(10 * float(gather.y)),
        }
        headers = [
            sensor | {"fldr": shot, "trid": code, "sx": round(10 * x), "sy": round(10 * y)}
            for shot, (x, y) in enumerate(
                zip(gather.source_x.values, gather.source_y.values, strict=True)
            )
            for code in (11, 12)
        ]
        traces = gather.amplitude.values.reshape(len(headers), -1)
        write_segy(folder / f"obs{number}.sgy", traces, headers, round(1e6 * INTERVAL))
