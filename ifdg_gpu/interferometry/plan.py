"""Everything about a correlation that is settled, and checked, before the long work starts."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import component_names
from ifdg_gpu.datasets.layout import Layout, arrange
from ifdg_gpu.datasets.records import sample_interval, start_seconds
from ifdg_gpu.interferometry.rotation import choose_pairs, needed_components
from ifdg_gpu.interferometry.settings import Processing, Windowing
from ifdg_gpu.interferometry.stacking import BATCH_VALUES, CorrelationStack

SourceChoice = Sequence[str] | Sequence[int] | Sequence[Sequence[float]] | HostArray | None

# Their median level is the array's. Every pass reads them, and a few may be dead or loud.
_REFERENCE_STATIONS = 24
# A block is long enough to be worth a request and a decoding, and for a matrix product.
_SAMPLES_A_BLOCK, _WINDOWS_A_BLOCK = 32_000, 16
# A group's sums stay near the cache, and there are groups enough for all cores.
_GROUP_BYTES, _LARGEST_GROUP = 24_000_000, 32


@dataclass(frozen=True)
class CorrelationPlan:
    job: CorrelationStack
    pairs: list[str]
    recorded: list[str]
    """The components that the job reads."""
    names: list[str]
    positions: HostArray
    """Of all stations, as rows of (x, y) in m."""
    sources: HostArray
    """Station numbers. With halves they are listed twice, once for each."""
    layout: Layout
    attrs: dict[str, Any]

    @property
    def result_bytes(self) -> int:
        traces = len(self.sources) * len(self.pairs) * self.layout.receivers.size
        whole = 1.5 if self.job.processing.halves else 1
        return round(4 * whole * traces * (2 * self.job.windowing.lags + 2))

    def resolved_settings(self) -> dict[str, Any]:
        settings = dataclasses.asdict(self.job.processing)
        settings = {
            k: v if isinstance(v, str | bool | Sequence | None) else float(v)
            for k, v in settings.items()
        }
        return settings | {
            "components": self.pairs,
            "sources": list(dict.fromkeys(self.names[n] for n in self.sources)),
        }


def plan_correlation(
    records: xr.Dataset, processing: Processing, sources: SourceChoice
) -> CorrelationPlan:
    """Plan on standardised records. The cuts depend on neither memory nor cores, so runs repeat."""
    windowing = Windowing.of(processing, sample_interval(records), records.sizes["time"])
    held = component_names(records) or ["Z"]
    pairs = choose_pairs(held, processing.components)
    recorded = needed_components(pairs, held)
    names = [str(name) for name in records["station"].values]
    positions = np.column_stack([records["x"].values, records["y"].values])
    chosen = np.tile(_source_numbers(sources, names, positions), 2 if processing.halves else 1)

    in_place = np.lexsort(positions.T)
    count = _REFERENCE_STATIONS if processing.normalisation == "array" else 0
    references = np.unique(in_place[np.linspace(0, len(names) - 1, count).astype(np.int64)])
    leaders = np.union1d(chosen, references)
    wanted = max(_WINDOWS_A_BLOCK, _SAMPLES_A_BLOCK // windowing.hop)
    block = min(wanted, max(4 * BATCH_VALUES // windowing.fft_size, 2), windowing.count)
    station = 8 * windowing.bin_count * len(recorded) * max(len(chosen) * len(recorded), block)
    group_size = int(np.clip(_GROUP_BYTES // station, 1, min(_LARGEST_GROUP, len(names))))
    job = CorrelationStack(
        records["amplitude"].variable,
        processing,
        windowing,
        components=[held.index(name) for name in recorded],
        is_pressure=np.array([name == "P" for name in recorded]),
        order=np.concatenate([leaders, in_place[~np.isin(in_place, leaders)]]),
        sources=np.searchsorted(leaders, chosen),
        references=np.searchsorted(leaders, references),
        block=block,
        group_size=group_size,
        leading_groups=math.ceil(len(leaders) / group_size),
        windows=range(windowing.count),
        windows_before=round(start_seconds(records) / windowing.step / windowing.hop),
    )
    attrs = {
        name: records.attrs[name] for name in ("crs", "grid_convergence") if name in records.attrs
    }
    layout = arrange(positions, names)
    return CorrelationPlan(job, pairs, recorded, names, positions, chosen, layout, attrs)


def _source_numbers(sources: SourceChoice, names: list[str], positions: HostArray) -> HostArray:
    if sources is None:
        return np.arange(len(names))
    listed = np.atleast_1d(np.asarray(sources))
    if listed.size and listed.ndim == 1 and listed.dtype.kind in "UO":
        numbers = [_station_named(str(name), names) for name in listed]
    elif listed.size and listed.ndim == 1 and listed.dtype.kind in "iu":
        if listed.min() < 0 or listed.max() >= len(names):
            raise InputError(f"Station numbers run from 0 to {len(names) - 1}. Check the sources.")
        numbers = listed.tolist()
    elif listed.size and listed.shape[1:] == (2,) and listed.dtype.kind in "fiu":
        numbers = [_station_at(point, positions) for point in listed]
    else:
        raise InputError("The sources must be station names, station numbers, or rows of (x, y).")
    return np.array(list(dict.fromkeys(numbers)))


def _station_named(name: str, names: list[str]) -> int:
    if name in names:
        return names.index(name)
    wanted = name.strip().upper()
    found = [
        n for n, own in enumerate(names) if wanted in (own.upper(), own.upper().split(".", 1)[-1])
    ]
    if len(found) != 1:
        raise InputError(
            f"{len(found)} stations are named {name!r}. The records have {', '.join(names[:5])}"
            + (" and so on." if len(names) > 5 else ".")
        )
    return found[0]


def _station_at(point: HostArray, positions: HostArray) -> int:
    distances = np.hypot(*(positions - point).T)
    if not distances.min() <= np.hypot(*np.ptp(positions, axis=0)) / 2:
        raise InputError(f"No station is near the source at {point[0]:.8g}, {point[1]:.8g} m.")
    return int(distances.argmin())
