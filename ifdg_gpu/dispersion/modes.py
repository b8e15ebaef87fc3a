"""Phase velocity, group velocity and sensitivities of the modes of layered models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ifdg_gpu.backend import select_backend
from ifdg_gpu.backend.machine import available_memory
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import positive_values
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.provenance import provenance
from ifdg_gpu.datasets.units import format_size
from ifdg_gpu.dispersion.layers import PROPERTIES, checked_layers
from ifdg_gpu.dispersion.roots import THICKNESS, VP, VS, ModeSolver
from ifdg_gpu.execution.overlap import in_parallel

MAX_MODE = 1000
_MOST_FREQUENCIES = 100_000
_WAVES = ("rayleigh", "scholte", "love")


def is_love(wave: str) -> bool:
    if str(wave).lower() not in _WAVES:
        raise InputError(f"The wave is {wave!r}; choose {', '.join(_WAVES)}.")
    return wave.lower() == "love"


def checked_modes(modes: int | Sequence[int] | HostArray) -> HostArray:
    numbers = np.atleast_1d(modes)
    is_whole = numbers.dtype.kind in "iuf" and numbers.ndim == 1 and (numbers == numbers // 1).all()
    if not (is_whole and 0 < numbers.size == np.unique(numbers).size) or not (
        0 <= numbers.min() <= numbers.max() <= MAX_MODE
    ):
        raise InputError(f"modes must list distinct whole numbers from 0 to {MAX_MODE:,}.")
    return numbers.astype(np.int64)


def modal_velocity(
    thickness: ArrayLike,
    vp: ArrayLike,
    vs: ArrayLike,
    density: ArrayLike,
    *,
    frequencies: ArrayLike,
    modes: int | Sequence[int] = (0,),
    wave: str = "rayleigh",
    sensitivities: bool = False,
    backend: str = "auto",
) -> xr.Dataset:
    """Return the dispersion curves of a stack of flat, elastic layers, or of many stacks.

    Parameters
    ----------
    thickness
        Of each layer from the top (m). The last layer is a half-space, whose entry is ignored
        or may be left out.
    vp, vs, density
        Of each layer (m/s, m/s, kg/m3). Layers at the top with a vs of 0 are water. Any of the
        four may have axes before that of the layers, for a batch of columns.
    frequencies
        In Hz, in any order.
    modes
        0 is the slowest root at each frequency, 1 the next, and so on.
    wave
        "rayleigh", which under water is "scholte", or "love".
    sensitivities
        Also give ``sensitivity_vs``, ``_vp``, ``_density`` and ``_thickness``: the derivative of
        the phase velocity by that property of each layer.
    backend
        "auto", "cpu" or "cuda".

    Returns
    -------
    ``phase_velocity`` and ``group_velocity`` (m/s) on ([column], mode, frequency). They are NaN
    below a mode's cut-off, where it would be faster than the half-space's vs and leak into it.
    """
    layers, batch = checked_layers(thickness, vp, vs, density)
    hertz = positive_values(frequencies, "frequencies", "Hz", _MOST_FREQUENCIES)
    numbers, love, device = checked_modes(modes), is_love(wave), select_backend(backend)
    count, shape = layers.shape[2], (len(layers), numbers.size * hertz.size)
    if (size := 8 * shape[0] * shape[1] * (2 + 4 * count * sensitivities)) > available_memory():
        raise InputError(f"The result would take {format_size(size)}. Give fewer columns at once.")
    points = np.tile(hertz, numbers.size), np.repeat(numbers, hertz.size)
    solver = ModeSolver(device, *points, love, tolerance=1e-10)
    phase, group = np.empty(shape), np.empty(shape)
    derivatives = np.empty((4, *shape, count)) if sensitivities else None

    def solve(part: slice) -> None:
        phase[part] = found = solver.velocities(layers[part])
        relative = solver.sensitivities(layers[part], found)
        # Scaling every speed acts as scaling the period does.
        group[part] = found / relative[:, VP : VS + 1].sum(axis=(1, 2))
        if derivatives is not None:
            values = layers[part, :, :, None]
            relative *= np.divide(1, values, out=np.zeros_like(values), where=values > 0)
            np.multiply(relative.transpose(1, 0, 3, 2), found[..., None], out=derivatives[:, part])

    most = solver.columns_at_once(count)
    in_parallel(solve, [slice(low, low + most) for low in range(0, len(layers), most)], device)

    dims, sizes = (*batch.dims, "mode", "frequency"), (*batch.shape, numbers.size, hertz.size)
    variables: dict[str, Any] = {
        "phase_velocity": (dims, phase.reshape(sizes), {"units": "m/s"}),
        "group_velocity": (dims, group.reshape(sizes), {"units": "m/s"}),
    }
    coords = dict(batch.coords) | {
        "mode": numbers,
        "frequency": ("frequency", hertz, {"units": "Hz"}),
    }
    if derivatives is not None:
        units = "1/s", "1", "1", "m4/(kg s)"
        for name, values, unit in zip(PROPERTIES, derivatives, units, strict=True):
            variables[f"sensitivity_{name}"] = (
                (*dims, "layer"), values.reshape(*sizes, count), {"units": unit},
            )  # fmt: skip
        tops = (layers[:, THICKNESS].cumsum(axis=1) - layers[:, THICKNESS]).reshape(
            *batch.shape, -1
        )
        coords["layer_top"] = (*batch.dims, "layer"), tops, {"units": "m"}
    settings = {"wave": "love" if love else "rayleigh", "modes": numbers.tolist()}
    return xr.Dataset(variables, coords, provenance(device.name, settings))
