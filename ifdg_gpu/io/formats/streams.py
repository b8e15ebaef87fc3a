"""ObsPy's streams and traces, which are already in memory."""

from functools import partial
from typing import Any

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.io.formats.sac import sensor_of
from ifdg_gpu.io.formats.segments import Segment


def is_from_obspy(value: object, *kinds: str) -> bool:
    """Tell without importing ObsPy, which a caller who has such an object has done."""
    return any(k.__module__.startswith("obspy.") and k.__name__ in kinds for k in type(value).mro())


def _read_segment(data: HostArray, samples: slice) -> HostArray:
    return data[samples]


def scan_stream(stream: Any) -> list[Segment]:
    segments = []
    for whole in [stream] if is_from_obspy(stream, "Trace") else stream:
        stats = whole.stats
        sensor = sensor_of(stats.get("sac", {}).get)._replace(response=stats.get("response"))
        if {"longitude", "latitude"} <= set(place := stats.get("coordinates", {})):
            sensor = sensor._replace(position=(place["longitude"], place["latitude"], True))
        # Merging masks the gaps.
        for run in np.ma.clump_unmasked(np.ma.asarray(whole.data)) if len(whole) else ():
            segments.append(
                Segment(
                    f"{stats.network}.{stats.station}".lstrip("."),
                    f"{stats.location}.{stats.channel}",
                    stats.starttime.ns + round(1e9 * run.start / stats.sampling_rate),
                    stats.sampling_rate,
                    int(run.stop - run.start),
                    partial(_read_segment, np.ma.getdata(whole.data)[run]),
                    whole.id,
                    sensor,
                )
            )
    return segments
