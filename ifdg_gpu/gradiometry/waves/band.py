"""The band in which a mode is clear enough to map."""

import numpy as np
import scipy.ndimage

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.gradiometry.waves.curves import Mode

# Of the mode's greatest amplitude, and of the greatest share of the power that all modes have.
_WEAKEST, _LEAST_SHARE = 0.03, 0.4


def usable_band(
    mode: Mode, modes: list[Mode], shortest: float, longest: float
) -> tuple[float, float] | None:
    """Return its ends (Hz), for an estimator that takes wavelengths between two limits (m)."""
    wavelengths = 2 * np.pi / mode.wavenumbers
    is_clear = mode.amplitudes > _WEAKEST * mode.amplitudes.max()
    shares = sum(
        m.at(m.shares, mode.frequencies) * np.isfinite(m.wavenumbers_at(mode.frequencies))
        for m in modes
    )
    is_clear &= (shares > _LEAST_SHARE * np.max(shares)) & (wavelengths >= shortest)
    if not is_clear.any():
        return None
    # On an array only a few wavelengths wide, the shortest ones are the best there is.
    usable = is_clear & (wavelengths <= max(longest, 1.5 * wavelengths[is_clear].min()))
    runs = scipy.ndimage.label(usable | (np.roll(usable, 1) & np.roll(usable, -1)))[0]
    band = mode.frequencies[usable & (runs == runs[np.argmax(mode.amplitudes * usable)])]
    return float(f"{band[0]:.3g}"), float(f"{band[-1]:.3g}")


def completed_band(
    asked: tuple[float | None, float | None], usable: tuple[float, float] | None
) -> tuple[float, float]:
    """Fill in the ends (Hz) that the user left open."""
    fmin, fmax = asked
    if fmin is not None and fmax is not None:
        return fmin, fmax
    if usable is None:
        raise InputError(
            "Found no band with a wave that travels out from the sources, and that the nodes "
            "resolve. Check the source positions, the side, and that any torus is in m/s and not "
            "km/s; or give fmin and fmax."
        )
    if (fmin or usable[0]) > (fmax or usable[1]):
        raise InputError(
            f"The usable band is {usable[0]:g} to {usable[1]:g} Hz, and the limit given is outside "
            "it. Give both fmin and fmax to map other frequencies."
        )
    return fmin or usable[0], fmax or usable[1]
