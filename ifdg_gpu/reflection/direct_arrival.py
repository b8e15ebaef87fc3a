"""Finding the direct arrival in a receiver gather, and aligning the traces on it."""

import numpy as np
import scipy.fft
import scipy.signal

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.reflection.band import Band

_NEAREST_TRACES = 15
# A bubble may be nearly as loud as the shot, which is the first peak above this share.
_FIRST_PEAK = 0.7
_SOUGHT_PERIODS, _LEAST_LIKENESS = 2.0, 0.7


def aligned(traces: HostArray, first: HostArray, length: int) -> HostArray:
    """Cut `length` samples of traces (shot, ..., sample), from each shot's fractional `first`."""
    size = scipy.fft.next_fast_len(traces.shape[-1] + length, real=True)
    turns = np.exp(2j * np.pi * np.outer(first, scipy.fft.rfftfreq(size)))
    turns = turns.reshape(len(first), *[1] * (traces.ndim - 2), -1)
    return np.asarray(scipy.fft.irfft(scipy.fft.rfft(traces, size) * turns, size)[..., :length])


def _cut(traces: HostArray, index: HostArray) -> HostArray:
    is_inside = (index >= 0) & (index < traces.shape[1])
    return np.asarray(is_inside * np.take_along_axis(traces, index * is_inside, axis=1))


def pick(pressure: HostArray, predicted: HostArray, band: Band) -> HostArray:
    """Return each trace's direct arrival as a fractional sample, or NaN where none is found.

    Only the differences of the `predicted` samples matter, so the gun may have any delay.
    """
    count = pressure.shape[1]
    wave = scipy.signal.hilbert(pressure, scipy.fft.next_fast_len(count + 64))[:, :count]
    moveout, envelope = np.rint(predicted - predicted.min()).astype(np.int64), np.abs(wave)
    near = np.argsort(predicted)[:_NEAREST_TRACES]
    stack = np.median(_cut(envelope[near], moveout[near, None] + np.arange(count)), axis=0)
    start = int(np.argmax(stack >= _FIRST_PEAK * stack.max()))
    start += int(stack[start : start + band.samples(band.period)].argmax())

    half = band.samples(_SOUGHT_PERIODS * band.period)
    about = np.arange(-half, half + 1)
    rough = start + moveout
    rough += about[_cut(envelope, rough[:, None] + about).argmax(axis=1)]
    pulses = _cut(wave, rough[:, None] + about) * np.hanning(len(about))
    pulses /= np.linalg.norm(pulses, axis=1, keepdims=True) + 1e-300
    model = pulses[near].sum(axis=0)
    likeness = pulses @ model.conj() / (np.linalg.norm(model) + 1e-300)
    # The phase against the mean pulse is a far finer clock than the envelope.
    turn = np.angle(np.vdot(model[:-1], model[1:])) or 1.0
    centre = np.abs(model) ** 2 @ about / (np.vdot(model, model).real + 1e-300)
    picks = rough + centre - np.angle(likeness) / turn
    return np.where(np.abs(likeness) >= _LEAST_LIKENESS, picks, np.nan)
