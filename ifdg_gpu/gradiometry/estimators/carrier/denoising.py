"""Taking off a map the detail that is only noise, scale by scale and place by place."""

from functools import partial

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.estimators.carrier.levels import Level

# In wavelengths. What is left of the noise at wider scales is small, and geology is not.
_WIDEST = 1.0
# Of each octave. No detail is wiped out for being weak, and the noise that is left can be foretold.
_LEAST_KEPT = 0.25
# The twin gives the power of the noise to within this factor.
_DOUBT = 1.3


def denoised(
    level: Level,
    values: HostArray,
    twin: HostArray,
    noise: HostArray,
    known: HostArray,
    wavelength: float,
) -> tuple[HostArray, HostArray]:
    """Return values at sites after a local Wiener filter, and their variance, given as `noise`.

    `twin` is a map of noise alone, which shows how that is shared between octaves of scale.
    """
    weights = (known / (noise / max(float(np.median(noise[known])), 1e-20) + 1))[:, None]
    mean = partial(np.average, axis=0, weights=weights[:, 0])
    twin = twin - mean(twin)  # which is attenuation
    # The weights of the stack favour shots whose twin happens to be small.
    scale = min(mean(noise) / max(mean(twin**2), 1e-30), 3) ** 0.5
    given = coarse = np.column_stack([values, scale * twin])
    kept, octave = given.copy(), 0
    while level.width(octave) <= _WIDEST * wavelength or not octave:
        detail = coarse - (coarse := level.smoother(octave).mean(coarse, weights))
        usual = mean(detail[:, 1] ** 2)
        power, by_noise = level.smoother(octave + 2).mean(detail**2, weights).T
        signal = np.maximum(power - (by_noise + usual) / 2, 0)
        # At each site, the octave has its usual share of the noise there.
        loudness = level.smoother(octave).mean(noise, 1.0 * known) / mean(noise + 1e-20)
        here, least = usual * loudness, _LEAST_KEPT / np.maximum(loudness, 1)
        kept -= np.minimum(here / (signal + here + 1e-30), 1 - least)[:, None] * detail
        octave += 1
    # What was taken off beyond the noise's own share was geology, and is now an error.
    lost = max(mean((given - kept) ** 2) @ [1, -_DOUBT], 0)
    at_nodes = np.nan_to_num(level.to_nodes(kept[:, 1:], known)[:, 0])
    left = mean(level.smoothing @ at_nodes**2) + lost
    return kept[:, 0], noise * min(left / max(mean(given[:, 1] ** 2), 1e-30), 1)
