"""Editing of spikes and bursts, by comparing each shot with its neighbours."""

import numpy as np
import scipy.ndimage
import scipy.signal

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.reflection.band import Band

_NEIGHBOURS = 7
# Noise is this many times as loud as the neighbours, plus this share of the direct arrival.
_LOUDER, _FLOOR = 3.0, 0.1
_EXCESS_POWER = 1.5
_ROOM_PERIODS, _MOST_REPLACED = 1.5, 0.5


def _usual(values: HostArray) -> HostArray:
    return np.asarray(scipy.ndimage.median_filter(values, _NEIGHBOURS, mode="mirror", axes=0))


def edited(traces: HostArray, direct: int, band: Band) -> tuple[HostArray, HostArray, HostArray]:
    """Replace noise in traces (shot, P and Z, sample) whose direct arrival is at sample `direct`.

    Return them with a direct pressure of about 1, which were changed, and which are beyond repair.
    """
    envelope = np.abs(scipy.signal.hilbert(traces))
    level = _usual(envelope[..., direct, None]) + 1e-300
    traces, envelope = traces / level[:, :1], envelope / level
    room = 2 * band.samples(_ROOM_PERIODS * band.period) + 1
    allowed = _LOUDER * _usual(scipy.ndimage.maximum_filter1d(envelope, room)) + _FLOOR
    is_noise = scipy.ndimage.maximum_filter1d(envelope > allowed, room)
    # Along the aligned gather, the neighbours' median keeps the bubble and the reflections.
    share = scipy.ndimage.uniform_filter1d(is_noise.astype(np.float64), room // 2)
    is_lost = is_noise[..., direct] | (is_noise.mean(axis=2) > _MOST_REPLACED)
    is_lost |= envelope[..., direct] < 1 / _LOUDER
    return (
        traces + share * (_usual(traces) - traces),
        is_noise.any(axis=(1, 2)),
        is_lost.any(axis=1),
    )


def without_interference(
    pressure: HostArray, velocity: HostArray, direct: int, band: Band
) -> HostArray:
    """Damp fainter noise, such as another survey, in calibrated traces (shot, sample); return both.

    It stands out in the upgoing wave, which holds neither the shot nor its bubble.
    """
    up, down = (pressure - velocity) / 2, (pressure + velocity) / 2
    room = 2 * band.samples(_ROOM_PERIODS * band.period) + 1
    power = scipy.ndimage.uniform_filter1d(up**2, room).clip(0)
    allowed = _EXCESS_POWER * _usual(scipy.ndimage.maximum_filter1d(power, room))
    kept = scipy.ndimage.uniform_filter1d(np.minimum(allowed / (power + 1e-300), 1) ** 2, room // 2)
    usual, pulse = _usual(down), slice(direct - room // 2, direct + room // 2 + 1)
    strength = np.sum((down * usual)[:, pulse], axis=1) / (
        np.sum(usual[:, pulse] ** 2, axis=1) + 1e-300
    )
    down = kept * down + (1 - kept) * strength[:, None] * usual
    return np.array([down + kept * up, down - kept * up])
