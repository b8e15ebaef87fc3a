"""A node survey with the flaws of a real one, over a seabed whose velocity is known.

Each mode is a lossy membrane. A side of a correlation is as strong as the noise that comes from
behind its source, and a finite stack leaves waves from all sides at all lags.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.fft
import scipy.ndimage
import xarray as xr

from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.execution.overlap import in_parallel
from ifdg_gpu.simulation.helmholtz import solve_helmholtz

_BAND, _STEP, _PRECURSOR = (0.05, 0.75), 0.25, 8.0  # Hz, s, s
_SLOWEST_GROUP, _QUALITY = 400.0, 80.0
_MARGIN, _POINTS_A_WAVELENGTH, _COARSEST = 1000.0, 8, 250.0
_STRONGEST_NOISE_FROM, _STRAY_WAVES = math.radians(120), 24


@dataclass(frozen=True)
class Flaws:
    overtone: float = 0.0
    """The first overtone's amplitude in the correlations, over the fundamental's."""
    lopsidedness: float = 1.0
    """The noise's strength from one side, over that from the other."""
    stray: float = 0.0
    hiss: float = 0.0
    """What the stack leaves of coherent and incoherent noise, as shares of the peak at 5 km."""
    gain: float = 0.0
    clock: float = 0.0
    """Standard deviations from node to node; a share, and s."""
    dead: float = 0.0
    """The share of nodes."""


MONTH = Flaws(0.15, 5, stray=0.02, hiss=0.025, gain=0.05, clock=0.02, dead=0.02)
"""About what a month of records gives."""


@dataclass(frozen=True)
class NodeSurvey:
    """A square array with a square of virtual sources. Lengths are in m."""

    side: float = 16e3
    spacing: float = 400.0
    staggered: bool = False
    """Whether to shift every second line by half a spacing, and scatter the nodes a little."""
    sources_a_side: int = 5
    seed: int = 0
    """Of the geology and the positions."""

    @staticmethod
    def mean_velocity(frequency: HostArray | float, mode: int = 0) -> HostArray:
        floor, rise, corner = ((540, 760, 0.19), (900, 1150, 0.24))[mode]
        return np.asarray(floor + rise * np.exp(-frequency / corner))

    def velocity(self, x: HostArray, y: HostArray, frequency: float, mode: int = 0) -> HostArray:
        """Return the phase velocity (m/s): 4 % of relief, a slow trough, and a fast dome below."""
        random, places = np.random.default_rng(self.seed), (x + 1j * y)[..., None]
        waves = random.normal(0, 2 * np.pi / 7500, (30, 2)) @ [1, 1j]
        relief = np.cos((places * waves).real + random.uniform(0, 7, 30)).sum(axis=-1) / 15**0.5
        across = y - self.side * 0.3 - 0.25 * x - 900 * np.cos(x / 2500)
        dome = np.exp(-((np.abs(places[..., 0] - self.side * (0.62 + 0.68j)) / 2200) ** 2))
        depth = 1 / (1 + (frequency / (0.25 * (1 + mode))) ** 3)
        anomaly = (
            0.04 * relief + 0.3 * depth * dome - 0.1 * (1 - depth) * np.exp(-((across / 800) ** 2))
        )
        return np.asarray(self.mean_velocity(frequency, mode) * (1 + anomaly))

    @cached_property
    def nodes(self) -> HostArray:
        """On (line, node, 2)."""
        axis = float(self.spacing) * np.arange(round(self.side / self.spacing) + 1)
        places = np.stack(np.meshgrid(axis, axis), axis=-1)
        if self.staggered:
            places[1::2, :, 0] += self.spacing / 2
            places += np.random.default_rng(self.seed).normal(0, self.spacing / 16, places.shape)
        return places

    @property
    def sources(self) -> HostArray:
        axis = np.linspace(0, self.side, self.sources_a_side)
        return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)

    @cached_property
    def _outgoing(self) -> HostArray:
        """The traces (mode, source, node, lag) of an impulse, from before lag zero."""
        samples = math.ceil((2**0.5 * self.side / _SLOWEST_GROUP + 2 * _PRECURSOR) / _STEP)
        frequencies = np.fft.rfftfreq(samples, _STEP)
        hertz = frequencies[bins := np.flatnonzero(_wavelet(frequencies))].tolist()
        fields = [in_parallel(partial(self._solve, mode=m), hertz, CpuBackend()) for m in (0, 1)]
        spectra = np.zeros((2, *fields[0][0].shape, len(frequencies)), np.complex64)
        spectra[..., bins] = np.moveaxis(np.array(fields), 1, -1)
        spectra *= _wavelet(frequencies) * np.exp(-2j * np.pi * frequencies * _PRECURSOR)
        return np.asarray(scipy.fft.irfft(spectra, samples))

    def _solve(self, frequency: float, mode: int) -> HostArray:
        apart = self.side / (self.sources_a_side - 1)
        wavelength = float(self.mean_velocity(frequency, mode)) / frequency
        finest = min(wavelength / _POINTS_A_WAVELENGTH, _COARSEST)
        step = apart / math.ceil(apart / finest)
        margin = math.ceil(_MARGIN / step)
        axis = step * np.arange(-margin, round(self.side / step) + margin + 1)
        velocity = self.velocity(axis, axis[:, None], frequency, mode)
        wavenumber = 2 * np.pi * frequency / velocity * (1 - 0.5j / _QUALITY)
        cells = np.rint(self.sources[:, ::-1] / step).astype(np.int64) + margin
        places = self.nodes.reshape(-1, 2)[:, ::-1].T / step + margin
        fields = solve_helmholtz(wavenumber, step, cells)
        return np.array([scipy.ndimage.map_coordinates(field, places, order=4) for field in fields])

    def gathers(self, flaws: Flaws = MONTH, seed: int = 0) -> xr.Dataset:
        """Return two-sided correlations: on a grid, or if staggered at stations."""
        random = np.random.default_rng(seed)
        nodes = self.nodes.reshape(-1, 2)
        sources = self.sources
        outgoing = self._outgoing[0] + np.float32(flaws.overtone) * self._outgoing[1]
        lead, paths = round(_PRECURSOR / _STEP), (nodes - sources[:, None]) @ [1j, 1]
        half = outgoing.shape[-1] - lead
        tilt = (flaws.lopsidedness - 1) / (flaws.lopsidedness + 1)
        tilt *= np.cos(np.angle(paths) - _STRONGEST_NOISE_FROM)[..., None].astype(np.float32)
        traces = np.zeros((*paths.shape, 2 * half - 1), np.float32)
        traces[..., half - 1 - lead :] += (1 - tilt) * outgoing
        traces[..., : half + lead] += (1 + tilt) * outgoing[..., ::-1]

        frequencies = np.fft.rfftfreq(traces.shape[-1], _STEP)
        peak = np.median(np.abs(outgoing[np.abs(np.abs(paths) - 5e3) < 1e3]).max(axis=1))
        level = (
            peak
            * _wavelet(frequencies)
            * traces.shape[-1]
            / np.linalg.norm(2 * _wavelet(frequencies))
        )
        spectra = scipy.fft.rfft(traces)
        for number in np.flatnonzero(level).tolist():
            wavenumber = 2 * np.pi * frequencies[number] / self.mean_velocity(frequencies[number])
            toward = wavenumber * np.exp(2j * np.pi * random.random((_STRAY_WAVES, 1)))
            waves = np.exp(1j * (toward * (nodes @ [1, 1j])).real) / _STRAY_WAVES**0.5
            stray, hiss = (random.normal(size=(len(sources), n, 2)) @ [1, 1j] for n in waves.shape)
            spectra[..., number] += level[number] * (
                flaws.stray * stray @ waves + flaws.hiss * hiss
            )
        gains = random.normal(1, flaws.gain, len(nodes)) * (random.random(len(nodes)) >= flaws.dead)
        late = random.normal(0, flaws.clock, len(nodes))
        for gather, home in zip(spectra, np.abs(paths).argmin(axis=1), strict=True):
            gather *= gains[:, None] * np.exp(
                -2j * np.pi * frequencies * (late - late[home])[:, None]
            )
        traces = scipy.fft.irfft(spectra, traces.shape[-1])

        coords = {"source_x": ("source", sources[:, 0]), "source_y": ("source", sources[:, 1])}
        coords["time"] = "time", _STEP * np.arange(1 - half, half)
        if self.staggered:
            coords |= {"x": ("station", nodes[:, 0]), "y": ("station", nodes[:, 1])}
            return xr.Dataset({"amplitude": (("source", "station", "time"), traces)}, coords)
        coords |= {"x": ("x", self.nodes[0, :, 0]), "y": ("y", self.nodes[:, 0, 1])}
        traces = traces.reshape(len(sources), *self.nodes.shape[:2], -1)
        return xr.Dataset({"amplitude": (("source", "y", "x", "time"), traces)}, coords)


def _wavelet(frequencies: HostArray) -> HostArray:
    place = (frequencies - _BAND[0]) / (_BAND[1] - _BAND[0])
    return np.asarray(np.sin(np.pi * place) ** 2 * ((place > 0) & (place < 1)))
