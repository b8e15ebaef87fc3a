"""The workflow of Davis et al. (2026), figure 6, in plain float64 NumPy."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def paper_workflow(gathers, frequencies, torus):
    """Return the velocity, and the field of the weakest source as a share of its peak."""
    x, y, time = gathers.x.values, gathers.y.values, gathers.time.values
    kx, ky = (2 * np.pi * np.fft.fftfreq(len(axis), axis[1] - axis[0]) for axis in (x, y))
    omega = 2 * np.pi * np.asarray(frequencies)[:, None, None]
    sloths, strengths = [], []
    for source in range(gathers.sizes["source"]):
        gather = gathers.isel(source=source)
        offset = np.hypot(x - float(gather.source_x), y[:, None] - float(gather.source_y))
        begin = offset / torus.outer_velocity + torus.outer_time
        end = offset / torus.inner_velocity + torus.inner_time
        outside = np.maximum(begin[..., None] - time, time - end[..., None])
        mask = 0.5 + 0.5 * np.cos(np.pi * np.clip(outside / torus.taper, 0, 1))
        masked = gather.amplitude.values.astype(np.float64) * mask
        field = np.einsum("yxt,ft->fyx", masked, np.exp(-1j * omega[:, 0] * time))
        laplacian = np.fft.ifft2(-(ky[:, None] ** 2 + kx**2) * np.fft.fft2(field))
        with np.errstate(all="ignore"):
            sloth = -(field.conj() * laplacian).real / (omega * np.abs(field)) ** 2
        recorded = (begin >= time[0]) & (end <= time[-1])
        sloths.append(np.where(recorded, sloth, np.nan))
        peaks = np.abs(field).max(axis=(1, 2), keepdims=True)
        strengths.append(np.where(recorded, np.abs(field) / peaks, 1))
    padded = np.pad(np.nanmean(sloths, axis=0), [(0, 0), (2, 2), (2, 2)], mode="symmetric")
    sloth = np.nanmedian(sliding_window_view(padded, (5, 5), axis=(1, 2)), axis=(-2, -1))
    return np.where(sloth > 0, sloth, np.nan) ** -0.5, np.min(strengths, axis=0)
