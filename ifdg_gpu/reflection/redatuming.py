"""Interferometry of shots whose times are known: each sensor becomes a source on the seabed.

Deconvolved by its own downgoing wavelet, a direct arrival is a pulse at its time. That pulse alone
is correlated with what follows the direct arrival at the other sensor, so that neither the bubble
nor a correlation of two reflections can pass for a reflector.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import xarray as xr

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.reflection.midpoints import MidpointStack, Pair, offset_taper
from ifdg_gpu.reflection.receiver_gather import GatherReader, ReceiverGather
from ifdg_gpu.reflection.sensors import FEWEST_SHOTS, usual_spacing
from ifdg_gpu.reflection.survey import Survey

_MOST_SPACINGS_A_SHOT = 3


class _Deconvolved(NamedTuple):
    shots: HostArray
    offsets: HostArray
    held: HostArray
    direct: Array
    reflected: Array
    """These two are spectra on (shot, frequency)."""


def image_by_redatuming(reader: GatherReader) -> xr.Dataset:
    survey, along = reader.survey, reader.survey.sensors.along
    stack, backend = MidpointStack(survey), survey.backend
    crossing = survey.band.samples(stack.widest / survey.rays.water_velocity)
    size = 2 * scipy.fft.next_fast_len(len(reader.lags) + crossing, real=True)
    sensors: dict[int, _Deconvolved | None] = {}
    for source in np.argsort(along, kind="stable").tolist():
        # Only the sensors within reach are held, so the line may be of any length.
        sensors = {
            n: held for n, held in sensors.items() if along[source] - along[n] <= stack.widest
        }
        for sensor in {source, *stack.partners(source)} - sensors.keys():
            gather = reader.read(sensor, survey.max_offset + stack.widest)
            sensors[sensor] = None if gather is None else _deconvolved(gather, size, survey)
        if (first := sensors[source]) is None:
            continue
        usable = {n: second for n in stack.partners(source) if (second := sensors[n])}
        shown, pairs = stack.shown_partner(source, list(usable)), []
        for receiver, second in usable.items():
            own, other = np.intersect1d(first.shots, second.shots, return_indices=True)[1:]
            is_near = np.abs(first.offsets[own]) <= survey.max_offset
            own, other, offsets = own[is_near], other[is_near], first.offsets[own[is_near]]
            if len(np.unique(offsets)) < FEWEST_SHOTS:
                continue
            spectra = (
                first.direct[backend.upload(own)].conj() * second.reflected[backend.upload(other)]
            )
            lengths = np.gradient(offsets).clip(0, _MOST_SPACINGS_A_SHOT * usual_spacing(offsets))
            weights = lengths * offset_taper(offsets, offsets, survey.max_offset)
            total = backend.download(backend.upload(weights.astype(np.complex64)) @ spectra)
            pairs.append(Pair(receiver, total, offsets, second.held[other]))
            if receiver == shown:
                stack.show(
                    (source, receiver), backend.download(backend.irfft(spectra, size)), offsets
                )
        stack.add(source, pairs)
    survey.report_losses()
    return stack.section.dataset({"max_offset": survey.max_offset})


def _deconvolved(gather: ReceiverGather, size: int, survey: Survey) -> _Deconvolved:
    backend, band = survey.backend, survey.band
    wavelet = gather.wavelet(survey.wavelet_length, band)
    later = survey.reflected(gather.pressure, gather.velocity, wavelet)
    down, up = (backend.rfft(backend.upload(part.astype("f4")), size) for part in (wavelet, later))
    phases = -2j * np.pi * np.outer(gather.arrivals, band.frequencies(size))
    direct = backend.upload(np.exp(phases).astype(np.complex64))
    reflected = up * survey.inverse(down, size, up) * direct
    return _Deconvolved(gather.shots, gather.offsets, gather.held, direct, reflected)
