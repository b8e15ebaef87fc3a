"""Dispersion panels by the phase-shift method."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
import xarray as xr
from numpy.typing import ArrayLike

from ifdg_gpu.backend import Backend, select_backend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import positive_values
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.gathers import select_component
from ifdg_gpu.datasets.provenance import as_json, provenance
from ifdg_gpu.dispersion.ridge import pick_ridge
from ifdg_gpu.dispersion.spread import Selection, Spread, SpreadReader
from ifdg_gpu.execution.overlap import in_parallel
from ifdg_gpu.io.gathers.opening import GathersLike, as_gathers

_MOST_VALUES = 5000
_FEWEST_TRACES = 3
# Traces whose offsets differ by less than this share of the shortest wavelength are summed first.
_OFFSET_BIN = 1 / 32
_DENSITY_BINS = 48
_VELOCITIES_AT_ONCE = 256
_UNITS = {"power": "1"} | dict.fromkeys(
    ("phase_velocity", "phase_velocity_std", "aliasing_velocity", "aperture_velocity"), "m/s"
)


@dataclass(frozen=True)
class _Layout:
    """What the offsets of one gather's traces allow."""

    weights: HostArray
    aperture: float
    spacing: float
    """Both in m. The spacing is the lower quartile of the gaps between offsets."""
    spread: float
    """The standard deviation of the offsets (m)."""
    effective_traces: float

    @classmethod
    def of(cls, offsets: HostArray) -> "_Layout":
        # Every range of offsets counts alike, however many traces crowd into it.
        aperture = float(np.ptp(offsets))
        bins = np.rint((offsets - offsets.min()) / aperture * _DENSITY_BINS).astype(np.int64)
        weights = 1 / scipy.ndimage.gaussian_filter1d(np.bincount(bins).astype(float), 4)[bins]
        weights /= weights.sum()
        gaps = np.sort(np.diff(np.sort(offsets)))
        # The narrower gaps keep a line from aliasing, but not those between near twins.
        gaps = gaps[:-1] if gaps[:-1].sum() > 0 else gaps
        usual = gaps[np.searchsorted(np.cumsum(gaps), gaps.sum() / 2)]
        spacing = float(np.percentile(gaps[gaps > usual / 8], 25))
        spread = np.sqrt(weights @ (offsets - weights @ offsets) ** 2)
        return cls(weights, aperture, spacing, spread, 1 / (weights**2).sum())


def dispersion_panel(
    gathers: GathersLike,
    *,
    frequencies: ArrayLike | None = None,
    velocities: ArrayLike | None = None,
    bandwidth: float = 0.04,
    source: int | Sequence[int] | None = None,
    azimuth: float | None = None,
    sector: float | None = None,
    width: float | None = None,
    min_offset: float = 0.0,
    max_offset: float | None = None,
    side: str = "causal",
    component: str | None = None,
    backend: str = "auto",
) -> xr.Dataset:
    """Show how well waves of each phase velocity explain the gathers, and pick the main ridge.

    Parameters
    ----------
    gathers
        On a grid, along a line or at stations, with source positions; or their path.
    frequencies, velocities
        In Hz and m/s. By default, from the band and the moveout of some traces.
    bandwidth
        Power is averaged over the middle and the ends of a band this wide, as a share of each
        frequency, so that a steady hum does not break the ridge. Spectra are used as they are.
    source
        The gathers to use, counting from 0. By default the panels of all are averaged.
    azimuth
        Use only a line from the source in this direction (degrees clockwise from north).
    sector
        With `azimuth`, use a sector this wide (degrees) in place of a line.
    width
        Of the line (m). By default, about the spacing of the nodes.
    min_offset, max_offset
        In m.
    side
        Of two-sided correlations: "causal", "acausal" or "both".
    component
        By default the vertical, or the only one.
    backend
        "auto", "cpu" or "cuda".

    Returns
    -------
    ``power(frequency, velocity)``, which is 1 where all traces are in phase. Along frequency:
    the ridge's ``phase_velocity`` and ``phase_velocity_std``, NaN where none is clear;
    ``aliasing_velocity``, of two traces a wavelength; and ``aperture_velocity``, of one wavelength
    in the range of offsets.
    """
    selection = Selection(azimuth, sector, width, min_offset, max_offset, str(side).lower())
    reader = SpreadReader(select_component(as_gathers(gathers), component), selection)
    sources, device = reader.checked_sources(source), select_backend(backend)
    if frequencies is None or velocities is None:
        band, speeds = reader.suggest_axes(sources)
        frequencies = band if frequencies is None else frequencies
        if (velocities := speeds if velocities is None else velocities) is None:
            raise InputError("Spectra have no moveout to choose velocities from. Give them.")
    hertz = positive_values(frequencies, "frequencies", "Hz", _MOST_VALUES)
    speeds = positive_values(velocities, "velocities", "m/s", _MOST_VALUES)

    bands = reader.bands_about(hertz, bandwidth)
    total, layouts = np.zeros((hertz.size, speeds.size)), []
    damaged = 0
    for number in sources:
        spread = reader.read(number, bands.ravel(), device)
        damaged += spread.damaged
        if np.unique(spread.offsets).size >= _FEWEST_TRACES:
            layouts.append(_Layout.of(spread.offsets))
            power = _power(spread, layouts[-1].weights, bands.ravel(), speeds, device)
            total += power.reshape(*bands.shape, -1).mean(axis=0)
    if not layouts:
        raise InputError(
            f"No gather has sound traces at {_FEWEST_TRACES} different offsets in the part that "
            "was chosen. Check the azimuth, the width and the range of offsets."
        )
    if damaged:
        warn(f"{damaged:,} traces are all zero or have missing samples. They are left out.")
    if len(layouts) < len(sources):
        warn(f"{len(sources) - len(layouts)} gathers have too few traces there, and are left out.")
    settings = as_json(selection) | {
        "source": sources,
        "component": component,
        "bandwidth": float(bandwidth),
    }
    panel = _labelled(total / len(layouts), hertz, speeds, layouts)
    return panel.assign_attrs(provenance(device.name, settings))


def _power(
    spread: Spread, weights: HostArray, hertz: HostArray, speeds: HostArray, backend: Backend
) -> HostArray:
    """Return |Σ weight · phase · exp(i ω offset / velocity)|² on (frequency, velocity)."""
    xp, power = backend.xp, np.empty((hertz.size, speeds.size))
    offsets = spread.offsets - spread.offsets.min()

    def one_frequency(row: int) -> None:
        frequency, terms = hertz[row], weights * spread.phases[row]
        width = _OFFSET_BIN * speeds.min() / frequency
        bins = np.unique_inverse(offsets // width).inverse_indices
        summed = np.bincount(bins, terms.real) + 1j * np.bincount(bins, terms.imag)
        middles = np.bincount(bins, weights * offsets) / np.bincount(bins, weights)
        summed, middles = backend.upload(summed), backend.upload(middles)
        for low in range(0, speeds.size, _VELOCITIES_AT_ONCE):
            some = slice(low, low + _VELOCITIES_AT_ONCE)
            phase = backend.upload(2 * np.pi * frequency / speeds[some])[:, None] * middles
            phase = phase.astype(np.float32)
            beam = (xp.cos(phase) + 1j * xp.sin(phase)) @ summed.astype(np.complex64)
            power[row, some] = backend.download(xp.abs(beam) ** 2)

    in_parallel(one_frequency, range(hertz.size), backend)
    return power


def _labelled(
    power: HostArray, hertz: HostArray, speeds: HostArray, layouts: list[_Layout]
) -> xr.Dataset:
    aperture, spacing, spread, traces = (
        float(np.median([getattr(layout, name) for layout in layouts]))
        for name in ("aperture", "spacing", "spread", "effective_traces")
    )
    # Outgoing waves can be told apart down to one trace a wavelength, so a ridge may go that far.
    limits = spacing * hertz, aperture * hertz
    noise = (1 + 5 / np.sqrt(len(layouts))) / traces
    picks, peak = pick_ridge(power, hertz, speeds, limits, min(noise, 0.8))
    # The slope of a line through phases whose scatter is what keeps the power below 1.
    scatter = np.sqrt(-np.log(np.minimum(peak, 1)) / (traces * len(layouts)))
    variables: dict[str, Any] = {
        "power": (("frequency", "velocity"), power.astype(np.float32)),
        "phase_velocity": ("frequency", picks),
        "phase_velocity_std": ("frequency", picks**2 * scatter / (2 * np.pi * hertz * spread)),
        "aliasing_velocity": ("frequency", 2 * limits[0]),
        "aperture_velocity": ("frequency", limits[1]),
    }
    coords: dict[str, Any] = {
        "frequency": ("frequency", hertz, {"units": "Hz"}),
        "velocity": ("velocity", speeds, {"units": "m/s"}),
    }
    return xr.Dataset({n: (*v, {"units": _UNITS[n]}) for n, v in variables.items()}, coords)
