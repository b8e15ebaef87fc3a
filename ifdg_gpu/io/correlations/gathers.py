"""Whole gathers from pairs that are stored once, in our conventions.

The correlation of B with A is that of A with B, with the lags reversed and the letters swapped. R
and T change sign too, because they point away from the source.
"""

import itertools
from collections import Counter
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError, listed, warn
from ifdg_gpu.datasets.gathers import COMPONENTS, component_coordinate
from ifdg_gpu.datasets.layout import arrange, nearest_spacing
from ifdg_gpu.io.correlations.catalogue import Catalogue
from ifdg_gpu.io.correlations.lags import Lags, find_lags
from ifdg_gpu.io.correlations.model import Place
from ifdg_gpu.io.correlations.stacks import Stacks
from ifdg_gpu.io.stores.lazy import Box, LazyArray, box_shape
from ifdg_gpu.io.tables.named_places import Table
from ifdg_gpu.io.tables.positions import Positions, in_metres

# A station that is paired with a smaller share than this of the best one's is no virtual source.
_LEAST_PAIRED = 0.1
_PAIRS_FOR_COMPONENTS, _FILES_A_PAIR = 40, 40


class _Pairs(LazyArray):
    def __init__(
        self, catalogue: Catalogue, lags: Lags, names: tuple[list[str], list[str], HostArray]
    ) -> None:
        """`names` are of the sources, the components and the nodes, with "" in holes."""
        self._stacks = Stacks(catalogue, lags)
        self._sources, self._components, self._nodes = names
        self.shape = (len(self._sources), len(self._components), *self._nodes.shape, lags.time.size)
        self.dtype = np.dtype(np.float32)

    def read_box(self, box: Box) -> HostArray:
        nodes, components = self._nodes[box[2:-1]].ravel().tolist(), self._components[box[1]]
        values = np.empty(
            (box_shape(box)[0], len(components), len(nodes), box_shape(box)[-1]), np.float32
        )
        for gather, source in zip(values, self._sources[box[0]], strict=True):
            gather[:] = self._gather(source, components, nodes)[..., box[-1]]
        return values.reshape(box_shape(box))

    def _gather(self, source: str, components: list[str], nodes: list[str]) -> HostArray:
        # As stored, and as reversed. The second is used where there is none of the first.
        ways = [
            (order, (row, column), (pair, name[::order]))
            for order in (-1, 1)
            for row, name in enumerate(components)
            for column, node in enumerate(nodes)
            if (pair := (source, node) if order > 0 else (node, source))
            in self._stacks.catalogue.own
        ]
        stacks, time = self._stacks.of([key for *_, key in ways]), self._stacks.lags.time
        gather = np.full((len(components), len(nodes), time.size), np.nan, np.float32)
        for order, place, key in (way for way in ways if way[2] in stacks):
            turn, name = order * self._stacks.catalogue.product.radial, key[1]
            sign = (-1) ** name.count("Z") * turn ** (name.count("R") + name.count("T"))
            trace = stacks[key][:: order if time.is_two_sided else 1]
            np.copyto(gather[place], sign * trace, where=np.isfinite(trace))
        return gather


def gathers_of(catalogue: Catalogue, sources: Table | None, stations: Table | None) -> xr.Dataset:
    """If `sources` is given, the stations that it names are the virtual sources."""
    degrees = Counter(name for pair in catalogue.own for name in pair if pair[0] != pair[1])
    names = sorted({name for pair in catalogue.own for name in pair})
    components, lags = _components(catalogue), find_lags(catalogue)
    positions = stations.positions_of_stations(names) if stations else _positions(catalogue, names)
    if sources is None:
        least = _LEAST_PAIRED * max(degrees.values(), default=0)
        chosen = [name for name in names if degrees[name] >= least]
        origins = Positions(positions.values[np.searchsorted(names, chosen)], positions.geographic)
    else:
        chosen = [name for name in names if sources.rows_of_station(name)] or names
        origins = sources.positions_of_stations(chosen)
    (receivers, places), projection = in_metres(positions, origins)
    if stations is None:
        _check_rounding(positions, receivers)
    layout = arrange(receivers, names)
    array = _Pairs(catalogue, lags, (chosen, components, np.array([*names, ""])[layout.receivers]))
    dims = ["source", "component", *layout.dims, "time"]
    chunks = dict.fromkeys(dims, 1) | {"time": lags.time.size}
    gathers = layout.with_sources(places).assign(amplitude=array.as_variable(dims, chunks))
    return (
        (gathers if len(components) > 1 else gathers.isel(component=0))
        .assign_coords(
            time=("time", lags.time.values.round(12), {"units": "s"}),
            source_name=("source", chosen),
            **component_coordinate(components),
        )
        .assign_attrs(projection)
    )


def _components(catalogue: Catalogue) -> list[str]:
    found = set(catalogue.components)
    if not found:
        pairs = list(catalogue.own)
        some = pairs[:: len(pairs) // _PAIRS_FOR_COMPONENTS + 1]
        # NoisePy fills in zeros for components that it could not compute.
        found = {
            s.components for _, s in catalogue.read(some, most=_FILES_A_PAIR) if s.samples.any()
        }
    found = {name for own in found for name in (own, own[::-1]) if len(own) == 2}
    if not found:
        raise InputError(f"{catalogue.files[0]}: it holds no correlation that is not zero or NaN.")
    return sorted(found, key=lambda name: ([COMPONENTS.find(letter) for letter in name], name))


def _positions(catalogue: Catalogue, names: Sequence[str]) -> Positions:
    """Read about one file for each station."""
    known: dict[str, Place] = {}
    tries = Counter[str]()
    for pair in catalogue.own:
        if any(name not in known and tries[name] < 3 for name in pair):
            tries.update(pair)
            for file, stored in itertools.islice(catalogue.read([pair], most=_FILES_A_PAIR), 1):
                if stored.places is None:
                    raise InputError(
                        f"{file}: {catalogue.product.program} stores no positions. Give a table of "
                        "stations (station,longitude,latitude) or StationXML."
                    )
                known |= {
                    n: place for n, place in zip(pair, stored.places, strict=True) if any(place)
                }
    if lacking := [name for name in names if name not in known]:
        raise InputError(
            f"{catalogue.files[0]} and others give no position for {listed(lacking)}. Give a "
            "table of stations."
        )
    return Positions(np.array([known[name] for name in names]), geographic=True)


def _check_rounding(positions: Positions, metres: HostArray) -> None:
    step = 111e3 * float(np.spacing(np.float32(np.abs(positions.values).max())))
    if step > 0.02 * nearest_spacing(metres):
        warn(
            f"The files round positions to steps of {step:.1f} m, which is coarse for stations so "
            "close together. Give a table of stations."
        )
