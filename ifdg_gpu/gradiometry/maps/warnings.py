"""Warnings that runs on gathers and on raw noise share."""

import logging

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import NodeStatus
from ifdg_gpu.gradiometry.statics.screening import Screening

_LISTED = 8


def listing(values: list[int] | list[float]) -> str:
    if len(values) > _LISTED:
        return f"{min(values):g} to {max(values):g}"
    return ", ".join(f"{value:.5g}" if isinstance(value, float) else str(value) for value in values)


def unresolved_warning(frequencies: HostArray) -> str:
    return (
        f"The array does not resolve {listing(frequencies.tolist())} Hz, so those maps are NaN: "
        "the wave is too long for its size, too short for its spacing or any radius given, or "
        "lost in noise."
    )


def screening_warnings(screening: Screening | None) -> list[str]:
    """Return what was left out or turned over. Dead nodes are among the missing traces."""
    if screening is None:
        return []
    if screening.scatter:
        message = "Balanced node gains, which scatter by %.1f %%. See node_gain."
        logging.getLogger("ifdg_gpu").info(message, 100 * screening.scatter)
    counts = np.bincount(screening.status, minlength=len(NodeStatus))
    texts = {
        NodeStatus.NOISY: "Left out {:,} noisy node(s), which disagree with their neighbours.",
        NodeStatus.REVERSED: "Turned over {:,} node(s) of reversed polarity.",
    }
    return [f"{text.format(counts[n])} See node_status." for n, text in texts.items() if counts[n]]
