"""The adjoint of the solver in a plane, and the derivative of records by the model.

The scheme is reciprocal, so its adjoint is itself with time reversed. With a forward field (v, s)
and the time derivative (v', s') of the adjoint field, a change of density and of compliance C
changes a function of the records by the integral of s' : dC : s - d(density) v' . v.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.simulation.solver.materials import Materials, from_neighbours
from ifdg_gpu.simulation.solver.mesh import Mesh, X, Z
from ifdg_gpu.simulation.solver.points import Channels
from ifdg_gpu.simulation.solver.propagation import Propagator
from ifdg_gpu.simulation.solver.scheme import IMPEDANCE, Scheme

# After the two velocities: the sum and the difference of the normal stresses, and the shear stress.
_SUM, _DIFFERENCE, _SHEAR = 2, 3, 4
_FIELDS = 5


def adjoint_signals(
    scheme: Scheme, channels: Channels, weights: HostArray, differentiated: bool = False
) -> HostArray:
    """Return the sources for the sum of the records times `weights` (sample, channel)."""
    size = scipy.fft.next_fast_len(len(weights) + 16, real=True)
    half_step = np.pi * scheme.time_step * scipy.fft.rfftfreq(size, scheme.interval)[:, None]
    is_pressure = np.repeat([name == "P" for name in channels.components], len(channels.places))
    # A velocity is recorded as the mean of two half steps. Volume and force reverse unlike.
    response = np.where(is_pressure, -1, np.cos(half_step)) / scheme.interval
    if differentiated:
        response = response * 2j * np.sin(half_step) / scheme.time_step
    spectra = scipy.fft.rfft(weights[::-1], size, axis=0) * response
    return np.asarray(scipy.fft.irfft(spectra, size, axis=0)[: len(weights)])


class Overlap(NamedTuple):
    """Integrals over time, on the mesh."""

    products: HostArray
    """Of each forward field with its adjoint, in SI units."""
    illumination: HostArray
    """The geometric mean of their squared shear stresses, which bounds those products."""

    @classmethod
    def nothing(cls, mesh: Mesh) -> "Overlap":
        return cls(np.zeros((_FIELDS, *mesh.shape)), np.zeros(mesh.shape))


class Movie:
    """Keeps every `stride`-th sample of a forward run, and meets it with the adjoint run.

    That is exact if the rate which is left exceeds the sum of the two runs' highest frequencies.
    The forward run must be watched late, so that the velocities of both are at the same times.
    """

    def __init__(self, propagator: Propagator, samples: int, stride: int) -> None:
        self._backend, self._scheme = propagator.backend, propagator.scheme
        self._last, self._stride, self._units = samples - 1, stride, [1.0, 1.0]
        xp, shape = self._backend.xp, self._scheme.mesh.padded_shape
        self._frames = xp.empty((self._last // stride + 1, _FIELDS, *shape), np.float32)
        self._frame, self._products = (xp.zeros((_FIELDS, *shape), np.float32) for _ in range(2))
        self._energies = xp.zeros((2, *shape), np.float32)

    @staticmethod
    def bytes_for(mesh: Mesh, samples: int, stride: int) -> int:
        return 4 * _FIELDS * (samples // stride + 5) * int(np.prod(mesh.padded_shape))

    def record(self, sample: int, wave: Array, unit: float) -> None:
        if sample % self._stride == 0:
            self._take(wave, unit, self._frames[sample // self._stride], 0)

    def meet(self, sample: int, wave: Array, unit: float) -> None:
        number, left_over = divmod(self._last - sample, self._stride)
        if not left_over:
            self._take(wave, unit, self._frame, 1)
            self._frame *= self._frames[number]
            self._products += self._frame

    def _take(self, wave: Array, unit: float, frame: Array, run: int) -> None:
        """In mud the normal stresses are nearly equal, so their own products would cancel."""
        xp, self._units[run] = self._backend.xp, unit
        frame[:] = wave
        xp.add(wave[_SUM], wave[_DIFFERENCE], out=frame[_SUM])
        xp.subtract(wave[_SUM], wave[_DIFFERENCE], out=frame[_DIFFERENCE])
        energy = self._energies[run]
        energy += 0.25 * frame[_DIFFERENCE] ** 2 + frame[_SHEAR] ** 2

    def overlap(self) -> Overlap:
        scale = self._units[0] * self._units[1] * self._stride * self._scheme.interval
        products, energies = (
            self._backend.download(array)[:, *self._scheme.mesh.inside].astype(np.float64)
            for array in (self._products, self._energies)
        )
        products[_SUM:] *= IMPEDANCE**2
        return Overlap(scale * products, scale * IMPEDANCE**2 * np.sqrt(energies.prod(axis=0)))


def kernels(materials: Materials, products: HostArray) -> dict[str, HostArray]:
    """Return the derivatives by ln vp, ln vs and ln density of each of the model's cells.

    `products` are those of a run with differentiated adjoint signals.
    """
    mesh, model = materials.mesh, materials.model
    at_centres, at_faces = (mesh.footprint * mesh.heights(f)[:, None, None] for f in (False, True))
    modulus, rigidity = materials.modulus().astype(np.float64), 1 / materials.compliance()
    by_density = -from_neighbours(at_centres * products[X], X)
    by_density -= from_neighbours(at_faces * products[Z], Z)
    # In a plane, the sum of the normal stresses answers to modulus - rigidity.
    by_bulk = at_centres * products[_SUM] / (4 * (modulus - rigidity) ** 2)
    by_compliance = at_centres * products[_DIFFERENCE] / 4 - by_bulk * rigidity**2
    by_compliance += from_neighbours(from_neighbours(at_faces * products[_SHEAR], Z), X)

    by_compliance = materials.onto_model(by_compliance * materials.is_solid)
    vp = -2 * materials.onto_model(by_bulk * modulus**2) / (model.density * model.vp**2)
    vs = -2 * by_compliance / (model.density * np.where(model.vs > 0, model.vs, np.inf) ** 2)
    density = model.density * materials.onto_model(by_density) + (vp + vs) / 2
    return {"vp": vp, "vs": vs, "density": density}


def illumination(materials: Materials, on_mesh: HostArray) -> HostArray:
    """Return that of an `Overlap` as the shear energy in each of the model's cells."""
    mesh, compliance = materials.mesh, np.where(materials.is_solid, materials.compliance(), 0)
    return materials.onto_model(
        on_mesh * compliance * mesh.footprint * mesh.heights(False)[:, None, None]
    )
