"""What the user should hear of a run: what was left out or mended, and why maps have gaps."""

import logging

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import LOWEST_COHERENCE, Maps, NodeStatus
from ifdg_gpu.gradiometry.statics.screening import Statics

_LISTED = 8
# A gain or a clock is named if it is this far off, and this many times the usual.
_ODD_LOG_GAIN, _ODD_TIMES = np.log(2), 8
_UNSEEN = "Mode {1} is not seen at {0} Hz, so those maps are NaN."
_BLANK = {
    "aliased": "Spatial aliasing at {} Hz: the wave is too short for the grid, so those maps are "
    "NaN. Lower fmax, or use the carrier method, which needs source positions.",
    "local": "The array does not resolve {} Hz, so those maps are NaN: the wave is too long for "
    "its size, too short for its spacing or any radius given, or lost in noise.",
    "silent": "No wave stands out of the noise at {} Hz, so those maps are NaN. Check the band, "
    "and the torus or the fan.",
}
_CAUSES = {
    "noise": "the wave is lost in noise at the others",
    "carrier": "the others are within half a wavelength of every source, have too few neighbours "
    "with traces, or are further off than the wave gets within the lags",
    "spectral": "the spectral method loses the nodes near edges, gaps and sources, and those where "
    "the torus reaches lag zero or the record's end",
    "local": "the others have too few neighbours with traces round them, within two wavelengths",
    "fit": "no single velocity, or none in the fan, fits at the others",
}


def _listing(values: list[int] | list[float]) -> str:
    if len(values) > _LISTED:
        return f"{min(values):g} to {max(values):g}"
    return ", ".join(f"{value:.5g}" if isinstance(value, float) else str(value) for value in values)


def unresolved_warning(frequencies: HostArray) -> str:
    return _BLANK["local"].format(_listing(frequencies.tolist()))


def cause_of_gaps(maps: Maps, usable: HostArray, method: str) -> str:
    """Return the key of what most nodes with no velocity lack."""
    method = "local" if method in ("bessel", "taylor") else method
    if (gaps := np.isnan(maps["phase_velocity"])).all():
        return method if method in _BLANK else "silent"
    unseen = np.count_nonzero(gaps & usable & (maps["fold"] == 0))
    noisy = np.count_nonzero(gaps & usable & (maps["coherence"] < LOWEST_COHERENCE))
    unfit = np.count_nonzero(gaps & usable) - unseen - noisy
    counts = {method: unseen, "noise": noisy, "fit": unfit}
    return max(counts, key=counts.__getitem__)


def blank_warnings(frequencies: HostArray, mode: int, causes: HostArray) -> list[str]:
    """Explain the maps of a mode that have no value at all."""
    texts = {cause: _UNSEEN if mode else _BLANK[cause] for cause in causes}
    blank = {text: frequencies[[texts[c] == text for c in causes]] for text in texts.values()}
    return [text.format(_listing(own.tolist()), mode) for text, own in blank.items()]


def gap_notes(frequencies: HostArray, shares: HostArray, causes: HostArray) -> list[str]:
    """Explain the maps with few values. `shares` are of the sound nodes."""
    low = {cause: (causes == cause) & (shares > 0) & (shares < 0.5) for cause in _CAUSES}
    return [
        f"Only {shares[own].mean():.0%} of the nodes are mapped at "
        f"{_listing(frequencies[own].tolist())} Hz: {_CAUSES[cause]}."
        for cause, own in low.items()
        if own.any()
    ]


def missing_warnings(notes: HostArray) -> list[str]:
    """`notes` hold, for each source, the traces that it lacks and whether it has any."""
    messages, (lacking, has_data) = [], notes.T
    if empty := np.flatnonzero(has_data == 0).tolist():
        messages.append(
            f"Left out {len(empty)} gather(s) with only zero or missing samples in the window "
            f"(source {_listing(empty)})."
        )
    if partial := np.flatnonzero(lacking).tolist():
        messages.append(
            f"Left out {lacking.sum():,} trace(s) that are all zero, or have NaN or missing "
            f"samples in the window (source {_listing(partial)}). The fold is lower at those nodes."
        )
    return messages


def statics_warnings(statics: Statics, nodes: xr.Dataset) -> list[str]:
    """Name the nodes that were left out or mended. Dead ones are among the missing traces."""
    if statics.scatter:
        message = "Balanced node gains, which scatter by %.1f %%. See node_gain."
        logging.getLogger("ifdg_gpu").info(message, 100 * statics.scatter)
    gains, clocks = statics.log_gains.mean(axis=0) * statics.usable, statics.clocks
    noisy, turned = (statics.status == kind for kind in (NodeStatus.NOISY, NodeStatus.REVERSED))
    loud, late = odd_gains_and_clocks(gains, clocks)
    faults = {
        "Left out {} noisy node(s), which disagree with their neighbours": noisy,
        "Turned over {} node(s) of reversed polarity": turned,
        "Corrected {} node(s) with a gain unlike the others'": loud,
        "Corrected {} node(s) with a clock unlike the others'": late,
    }
    return [
        f"{text.format(f'{found.sum():,}')}: {_names(nodes, np.flatnonzero(found))}. "
        "See node_status, node_gain and node_clock."
        for text, found in faults.items()
        if found.any()
    ]


def _names(nodes: xr.Dataset, numbers: HostArray) -> str:
    x, y = (part.values.ravel() for part in xr.broadcast(nodes["y"], nodes["x"])[::-1])
    names = [f"({x[n]:.10g}, {y[n]:.10g})" for n in numbers[:_LISTED]]
    if "station" in nodes.variables and nodes["station"].size == len(x):
        names = [str(name) for name in nodes["station"].values.ravel()[numbers[:_LISTED]]]
    return ", ".join(names) + f" and {len(numbers) - _LISTED:,} more" * (len(numbers) > _LISTED)


def odd_gains_and_clocks(log_gains: HostArray, clocks: HostArray) -> tuple[HostArray, HostArray]:
    """Return which nodes stand out from the usual scatter in each."""
    gains, clocks = np.abs(np.nan_to_num(log_gains)), np.abs(np.nan_to_num(clocks))
    loud = gains > max(_ODD_LOG_GAIN, _ODD_TIMES * np.median(gains))
    return loud, clocks > _ODD_TIMES * np.median(clocks)
