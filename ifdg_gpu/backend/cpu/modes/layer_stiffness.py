"""The exact dynamic stiffness of one uniform layer, and the derivatives of its energy.

Lengths are in units of 1 / wavenumber. With the top face mirrored (its vertical motion negated),
a layer's motion splits into an even and an odd part, bottom ± top, each with a symmetric 2 x 2
stiffness (xx, xz, zz). Water has only zz, and a Love wave only xx.

Everything is float64, because P and S waves become alike where the phase velocity is far below
the layer's own, and free of branches and of calls, so that loops over trials vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from ifdg_gpu.backend.cpu.compiling import inlined

Symmetric = tuple[float, float, float]
Motion = tuple[float, float]
Layer = tuple[float, float, float, float]
"""Thickness, vp, vs and density."""
Energies = tuple[float, float, float, float]
"""The derivatives of a layer's energy by the logarithm of each of those."""

# Past this many e-foldings to the middle of a layer, tanh is 1.
_OPAQUE = 20.0
# The least |1 - c² / v²|. Water's stiffness has a pole there, so it needs more room.
GRAZING_IN_SOLID, GRAZING_IN_WATER = 1e-13, 1e-9


class Wave(NamedTuple):
    """How one body wave varies from the middle of a layer to a face, at a distance `half`."""

    decay: float
    """q² = 1 - c² / v², which is negative if it oscillates."""
    cosh: float
    sinh: float
    """cosh(q half) and sinh(q half) / q, times one factor that keeps them from growing."""
    quarter_turns: float


class Stiffness(NamedTuple):
    even: Symmetric
    odd: Symmetric
    clamped_modes: float
    """How many modes of lower frequency the layer has with both faces held still."""
    scale: float
    """Times the determinant of the layer's pivot, this has no poles, and is 1 if it is thin."""


@inlined
def reduced_phase(decay: float, half: float, grazing: float) -> tuple[float, float, float, float]:
    """Return the decay, |q|, a quarter of what matters of the phase, and the quarter turns."""
    decay = decay if abs(decay) > grazing else grazing
    q = math.sqrt(abs(decay))
    # Whole half turns change only the sign of both functions, which cancels.
    half_turns = np.floor(q * half * (1 / math.pi) + 0.5) if decay < 0 else 0.0
    rest = q * half - math.pi * half_turns if decay < 0 else min(q * half, _OPAQUE)
    return decay, q, 0.25 * rest, 2 * half_turns - _negative(rest)


@inlined
def cosh_and_sinh(decay: float, q: float, rest: float) -> tuple[float, float]:
    sign = -1.0 if decay < 0 else 1.0
    # Lambert's continued fraction for tanh or tan, and then the angle is doubled twice.
    w = sign * rest * rest
    s = rest * (34459425.0 + w * (4729725.0 + w * (135135.0 + w * (990.0 + w))))
    c = 34459425.0 + w * (16216200.0 + w * (945945.0 + w * (13860.0 + w * 45.0)))
    s, c = 2 * s * c, c * c + sign * s * s
    shrink = 1 / (q * (c * c + s * s if decay < 0 else (c + s) * (c + s)))
    return (c * c + sign * s * s) * shrink * q, 2 * s * c * shrink


@inlined
def _wave_energies(wave: Wave, half: float, even: float, odd: float) -> tuple[float, float]:
    """Return a wave's share of the derivatives by ln(thickness) and ln(speed), from amplitudes."""
    decay, cosh, sinh, _ = wave
    z = decay * half * half
    through = cosh * cosh - decay * sinh * sinh if z < _OPAQUE**2 else 0.0
    series = cosh * cosh * half * half * half * (-1 / 3 + z * (4 / 15 - z * (17 / 105)))
    by_decay = series if abs(z) < 1e-3 else (half * through - sinh * cosh) / (2 * decay)
    by_speed = (1 - decay) * (even * even * (sinh * cosh + decay * by_decay) - odd * odd * by_decay)
    return 0.5 * half * through * (even * even * decay - odd * odd), by_speed


@inlined
def _negative(value: float) -> float:
    return 1.0 if value < 0 else 0.0


@inlined
def _clamped_determinants(p: Wave, s: Wave) -> tuple[float, float]:
    """These vanish at the even and at the odd modes of a layer whose faces are held."""
    one, other = p.cosh * s.sinh, p.sinh * s.cosh
    return one - p.decay * other, other - s.decay * one


@inlined
def solid_stiffness(layer: Layer, c: float, p: Wave, s: Wave) -> Stiffness:
    even_det, odd_det = _clamped_determinants(p, s)
    inertia, shear = layer[3] * c * c, 2 * layer[3] * layer[2] ** 2
    both = inertia / (even_det * odd_det)
    e, o, sines, cosines = both * odd_det, both * even_det, p.sinh * s.sinh, p.cosh * s.cosh
    even = e * p.decay * sines, e * p.cosh * s.sinh - shear, e * cosines
    odd = o * cosines, o * p.sinh * s.cosh - shear, o * s.decay * sines
    # Between faces that slide, P and S do not mix and are easily counted. Holding the faces
    # removes one mode for each negative stiffness along x.
    sliding = p.quarter_turns + _negative(p.decay) + s.quarter_turns
    clamped = sliding - _negative(even[0]) - _negative(odd[0])
    return Stiffness(even, odd, clamped, 4 * even_det * odd_det / (inertia * inertia))


@inlined
def solid_energies(
    layer: Layer, c: float, half: float, p: Wave, s: Wave, even: Motion, odd: Motion
) -> Energies:
    even_det, odd_det = _clamped_determinants(p, s)
    inertia, shear = layer[3] * c * c, 2 * layer[3] * layer[2] ** 2
    (ue, we), (uo, wo), e, o = even, odd, 1 / even_det, 1 / odd_det
    p_even, s_odd = e * (ue * s.sinh + we * s.cosh), e * (we * p.cosh + ue * p.decay * p.sinh)
    p_odd, s_even = o * (uo * s.cosh + wo * s.decay * s.sinh), o * (wo * p.sinh + uo * p.cosh)
    p_thickness, by_vp = _wave_energies(p, half, p_even, p_odd)
    s_thickness, by_vs = _wave_energies(s, half, s_even, s_odd)
    work = ue * s_odd * s.sinh + we * p_even * p.cosh + uo * s_even * s.cosh + wo * p_odd * p.sinh
    twist = shear * (ue * we + uo * wo)
    by_thickness = inertia * (p_thickness + s_thickness)
    return by_thickness, inertia * by_vp, inertia * by_vs - 2 * twist, 0.5 * inertia * work - twist


@inlined
def water_stiffness(layer: Layer, c: float, p: Wave) -> Stiffness:
    inertia = layer[3] * c * c
    both = -inertia / (p.decay * p.sinh * p.cosh)
    even, odd = both * p.cosh * p.cosh, both * p.decay * p.sinh * p.sinh
    # With no gravity the top face moves freely at zero frequency, which is no mode.
    clamped = p.quarter_turns + _negative(p.decay) - 1
    return Stiffness((0.0, 0.0, even), (0.0, 0.0, odd), clamped, 2 / both)


@inlined
def water_energies(
    layer: Layer, c: float, half: float, p: Wave, even: Motion, odd: Motion
) -> Energies:
    inertia = layer[3] * c * c
    p_even, p_odd = even[1] / (p.decay * p.sinh), odd[1] / p.cosh
    by_thickness, by_vp = _wave_energies(p, half, p_even, p_odd)
    work = even[1] * p_even * p.cosh + odd[1] * p_odd * p.sinh
    return inertia * by_thickness, inertia * by_vp, 0.0, -0.5 * inertia * work


@inlined
def love_stiffness(layer: Layer, s: Wave) -> Stiffness:
    both = layer[3] * layer[2] ** 2 / (s.sinh * s.cosh)
    even, odd = both * s.decay * s.sinh * s.sinh, both * s.cosh * s.cosh
    return Stiffness((even, 0.0, 0.0), (odd, 0.0, 0.0), s.quarter_turns, 2 / both)


@inlined
def love_energies(layer: Layer, half: float, s: Wave, even: Motion, odd: Motion) -> Energies:
    modulus, s_even, s_odd = layer[3] * layer[2] ** 2, even[0] / s.cosh, odd[0] / s.sinh
    by_thickness, by_vs = _wave_energies(s, half, s_even, s_odd)
    energy = 0.5 * modulus * (even[0] * s_even * s.decay * s.sinh + odd[0] * s_odd * s.cosh)
    return modulus * by_thickness, 0.0, modulus * by_vs + 2 * energy, energy
