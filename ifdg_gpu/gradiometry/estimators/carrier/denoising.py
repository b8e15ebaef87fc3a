"""Taking off maps the detail that is only noise, scale by scale and place by place."""

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.estimators.carrier.levels import Level
from ifdg_gpu.gradiometry.neighbours.averaging import times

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
    wavelengths: HostArray,
) -> tuple[HostArray, HostArray]:
    """Return values after a local Wiener filter, and their variance, given as `noise`.

    All are on (site, map). `twin` is noise alone, which shows how that is shared between octaves.
    """
    columns = zip(noise.T, known.T, strict=True)
    typical = np.array(
        [np.median(own[is_known]) if is_known.any() else 1 for own, is_known in columns]
    )
    counts = known.astype(np.float32)
    weights = counts / (noise / typical.astype(np.float32).clip(1e-20) + 1)
    shares = weights / weights.sum(axis=0, dtype=float).astype(np.float32).clip(1e-30)

    def mean(maps: HostArray) -> HostArray:
        return np.asarray(np.einsum("sm,sm->m", maps, shares, dtype=float), np.float32)

    twin = twin - mean(twin)  # which is attenuation
    # The weights of the stack favour shots whose twin happens to be small.
    usual_noise = mean(noise)
    twin *= np.sqrt(np.minimum(usual_noise / mean(twin**2).clip(1e-30), 3))
    coarse, kept, octave = [values, twin], [values.copy(), twin.copy()], 0
    while (is_due := (level.width(octave) <= _WIDEST * wavelengths) | (octave == 0)).any():
        near, wide, details = level.smoother(octave), level.smoother(octave + 2), []
        norm = 1 / near.sum(weights).clip(1e-30)
        for n, finer in enumerate(coarse):
            coarse[n] = near.sum(finer * weights) * norm
            details.append(finer - coarse[n])
        squares = [detail * detail for detail in details]
        usual = mean(squares[1])
        signal = np.maximum(wide.mean(squares[0] - squares[1] / 2, weights) - usual / 2, 0)
        # At each site, the octave has its usual share of the noise there.
        loudness = near.mean(noise, counts) / (usual_noise + 1e-20)
        here, least = usual * loudness, _LEAST_KEPT / np.maximum(loudness, 1)
        taken = np.minimum(here / (signal + here + 1e-30), 1 - least) * is_due
        for own, detail in zip(kept, details, strict=True):
            own -= taken * detail
        octave += 1
    # What was taken off beyond the noise's own share was geology, and is now an error.
    lost = np.maximum(mean((values - kept[0]) ** 2) - _DOUBT * mean((twin - kept[1]) ** 2), 0)
    at_nodes = level.to_nodes(known)(kept[1])
    left = mean(times(level.smoothing, np.fmax(at_nodes * at_nodes, 0))) + lost
    return kept[0], noise * np.minimum(left / mean(twin**2).clip(1e-30), 1)
