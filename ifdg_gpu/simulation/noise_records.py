"""Continuous records of Scholte noise at ocean-bottom nodes, over a seabed that is known."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.special

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.dispersion.modes import modal_velocity
from ifdg_gpu.io.files.places import Place
from ifdg_gpu.io.files.staging import write_file
from ifdg_gpu.io.formats.miniseed import encode

_CRS, _CORNER = "EPSG:32631", (452_000, 6_550_000)  # in the North Sea
_BAND = 0.08, 1.5  # Hz
_STRONGEST_FROM, _WAVES_A_FREQUENCY = np.radians(300), 3
_COUNTS, _START = 2000, "2026-03-01"


@dataclass(frozen=True)
class NoiseSurvey:
    """A square of staggered lines. Lengths are in m."""

    side: int = 16
    spacing: float = 400.0
    water_depth: float = 700.0
    rate: float = 4.0
    lopsidedness: float = 4.0
    """The power of the noise from one side, over that from the other."""
    gain: float = 0.05
    hiss: float = 0.3
    """The scatter of the nodes' gains, and their own noise over the waves'."""
    overtone: float = 0.0
    """The first one's amplitude over the fundamental's."""
    anomaly: float = 0.0
    """How much slower waves are in the middle of a round patch, as a share."""
    seed: int = 0

    @staticmethod
    def shear_velocity(below_seabed: HostArray) -> HostArray:
        return np.asarray(300 + 14 * below_seabed**0.6)

    @cached_property
    def nodes(self) -> HostArray:
        line, place = np.divmod(np.arange(self.side**2), self.side)
        scatter = np.random.default_rng(self.seed).normal(0, 1 / 16, (self.side**2, 2))
        return np.asarray(self.spacing * (np.column_stack([place + line % 2 / 2, line]) + scatter))

    @cached_property
    def names(self) -> list[str]:
        return [f"N{line:02d}{place:02d}" for line, place in np.ndindex(self.side, self.side)]

    def velocity(self, frequencies: HostArray, mode: int = 0) -> HostArray:
        """Return the phase velocity away from the patch, or NaN below the mode's cut-off."""
        faces = 12e3 * np.linspace(0, 1, 80) ** 2
        vs = self.shear_velocity((faces[1:] + faces[:-1]) / 2)
        vp = 1360 + 1.16 * vs  # the mudrock line of Castagna et al. (1985)
        solid, water = (np.diff(faces), vp, vs, 310 * vp**0.25), (self.water_depth, 1500, 0, 1000)
        layers = (np.append(top, own) for top, own in zip(water, solid, strict=True))
        hertz = np.geomspace(*_BAND, 120)
        found = modal_velocity(*layers, frequencies=hertz, modes=[mode], backend="cpu")
        return np.asarray(np.interp(frequencies, hertz, found["phase_velocity"].values.ravel()))

    def _paths(self, toward: HostArray) -> HostArray:
        """Return how far a wave has come at each node, with the patch counting for more."""
        places, width = self.nodes @ [1, 1j], self.side * self.spacing / 6
        turned = (places - places.mean() - width * (0.5 + 0.4j))[:, None] * np.exp(-1j * toward)
        if not self.anomaly:
            return np.asarray(turned.real)
        within = np.exp(-((turned.imag / width) ** 2)) * scipy.special.erfc(-turned.real / width)
        return np.asarray(turned.real + self.anomaly * np.sqrt(np.pi) / 2 * width * within)

    def samples(self, seconds: float, part: int = 0) -> HostArray:
        """Return upward motion in counts, on (node, time). Each `part` has noise of its own."""
        random, count = np.random.default_rng([self.seed, part]), round(seconds * self.rate)
        hertz = np.fft.rfftfreq(count, 1 / self.rate)
        bins = np.flatnonzero((hertz > _BAND[0]) & (hertz < _BAND[1]))
        shape = np.sin(np.pi * np.log(hertz[bins] / _BAND[0]) / np.log(_BAND[1] / _BAND[0])) ** 2
        directions = np.linspace(0, 2 * np.pi, 1440, endpoint=False)  # anticlockwise from east
        tilt = (self.lopsidedness - 1) / (self.lopsidedness + 1)
        odds = 1 - tilt * np.cos(np.pi / 2 - directions - _STRONGEST_FROM)
        paths, spectra = (
            self._paths(directions).astype(np.float32),
            np.zeros((self.side**2, len(hertz)), np.complex64),
        )
        for mode, level in enumerate([1, self.overtone][: 1 + bool(self.overtone)]):
            wavenumbers = 2 * np.pi * hertz[bins] / self.velocity(hertz[bins], mode)
            for _ in range(_WAVES_A_FREQUENCY):
                toward = random.choice(len(odds), len(bins), p=odds / odds.sum())
                strengths = (
                    level
                    * shape
                    * np.isfinite(wavenumbers)
                    * (random.normal(size=(len(bins), 2)) @ [1, 1j])
                )
                phases = paths[:, toward] * np.nan_to_num(wavenumbers).astype(np.float32)
                spectra[:, bins[0] : bins[-1] + 1] += strengths.astype(np.complex64) * (
                    np.cos(phases) - 1j * np.sin(phases)
                )
        waves = scipy.fft.irfft(spectra, count)
        waves = waves / waves.std() + self.hiss * random.standard_normal(waves.shape, np.float32)
        gains = np.random.default_rng([self.seed, 2**31]).normal(1, self.gain, (len(waves), 1))
        return np.asarray(np.rint(_COUNTS * gains * waves), np.int32)

    def record_file(self, folder: Place, node: int, start: str = _START) -> Place:
        return folder / f"{self.names[node]}.{str(np.datetime64(start, 's'))[:13]}.mseed"

    def write_records(
        self, folder: Place, samples: Iterable[HostArray], start: str = _START
    ) -> None:
        """Write a file of miniSEED for each node."""
        time = int(np.datetime64(start, "ns").astype(np.int64))
        for node, own in enumerate(samples):
            content = encode(f"XX_{self.names[node]}__M_H_Z", own, self.rate, time)
            write_file(self.record_file(folder, node, start), content)

    def station_table(self) -> str:
        import pyproj

        east, north = (self.nodes + _CORNER).T
        degrees = pyproj.Proj(_CRS)(east, north, inverse=True)
        rows = (
            f"{name},{x:.7f},{y:.7f}\n" for name, x, y in zip(self.names, *degrees, strict=True)
        )
        return "station,longitude,latitude\n" + "".join(rows)
