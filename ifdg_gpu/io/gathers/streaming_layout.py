"""Writing gathers in the layout that streams best."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import STACKS
from ifdg_gpu.datasets.provenance import provenance
from ifdg_gpu.io.files.places import Place, delete_files, delete_folder, files_in
from ifdg_gpu.io.gathers.block_reader import BlockReader
from ifdg_gpu.io.gathers.decimation import Decimator
from ifdg_gpu.io.stores.lazy import box_shape
from ifdg_gpu.io.stores.zarr_writer import array_writer, create_array, create_store, finish_store

# Smaller chunks cost more in requests than they spare in bytes. Shards keep the files few.
_CHUNK_BYTES, _SHARD_BYTES = 600_000, 64_000_000
# Input is decimated in pieces that stay in the cache.
_PIECE_BYTES = 8_000_000
_SPATIAL_DIMS = ("y", "x", "station")


class GatherWriter:
    def __init__(self, gathers: xr.Dataset, fmax: float | None, name: str = "amplitude") -> None:
        """`name` is the variable to write."""
        self.name = name
        others = [own for own in STACKS if own in gathers and own != name]
        gathers = gathers.drop_vars(others).rename({name: "amplitude"})
        self._fmax, self._decimate = None if fmax is None else float(fmax), None
        if "time" in gathers["amplitude"].dims:
            time = Axis.from_values(gathers["time"].values, "time", "s")
            if fmax is not None and (decimator := Decimator(time, fmax)).factor > 1:
                self._decimate = decimator
        elif fmax is not None:
            if not (low_enough := gathers["frequency"].values <= fmax).any():
                raise InputError(f"fmax is {fmax:g} Hz, below every frequency of the spectra.")
            gathers = gathers.isel(frequency=low_enough, missing_dims="ignore")
        self._saved = gathers if self._decimate is None else gathers.isel(time=self._decimate.kept)
        self._reader = reader = BlockReader(gathers)
        self._sizes = sizes = {dim: self._saved.sizes[dim] for dim in reader.dims}
        self.size = math.prod(sizes.values()) * reader.dtype.itemsize
        self._chunks = chunk_shape(sizes, reader.dtype.itemsize)
        # Time slices are read by whole rows, so shards of whole traces would read each many times.
        by_slices = reader.chunks.get("x", 0) >= sizes.get("x", math.inf) and (
            reader.chunks.get("time", math.inf) < reader.samples
        )
        whole = ["x"] * by_slices + [reader.sample_dim] * (not by_slices or bool(self._decimate))
        self._shards = _shard_shape(sizes, self._chunks, reader.dtype.itemsize, whole)
        self.shard_bytes = math.prod(self._shards.values()) * reader.dtype.itemsize
        self.boxes = list(self._boxes())
        values = np.array([math.prod(box_shape(tuple(box.values()))) for _, box in self.boxes])
        self.input_bytes = np.rint(gathers["amplitude"].nbytes * (values / values.sum()))
        """For each shard."""

    def _boxes(self) -> Iterator[tuple[str, dict[str, slice]]]:
        """Yield the file and the box of each shard."""
        counts = [math.ceil(self._sizes[dim] / step) for dim, step in self._shards.items()]
        for index in itertools.product(*map(range, counts)):
            places = zip(index, self._shards.items(), strict=True)
            box = {d: slice(i * n, min(i * n + n, self._sizes[d])) for i, (d, n) in places}
            yield "/".join(map(str, ("c", *index))), box

    def begin(self, store: Place) -> None:
        """Create the store, unless an earlier run has."""
        if (store / self.name / "zarr.json").is_file():
            return
        if self.name == "amplitude":  # which comes first
            delete_folder(store)
            create_store(store, self._saved.drop_vars("amplitude"))
        # xarray finds coordinates such as source_x through an attribute of the variable.
        amplitude = self._saved["amplitude"]
        named = " ".join(str(name) for name in amplitude.coords if name not in self._sizes)
        own = amplitude.attrs | ({"coordinates": named} if named else {})
        layout = {"chunks": list(self._chunks.values()), "shards": list(self._shards.values())}
        create_array(store / self.name, self._sizes, self._reader.dtype, own, **layout)

    def copier(self, store: Place) -> Callable[[int], None]:
        """Return a function that writes a numbered shard if it is lacking, whole or not at all."""
        write = array_writer(store / self.name)

        def copy(number: int) -> None:
            name, box = self.boxes[number]
            if (store / self.name / name).is_file():
                return
            values = self._reader.read(box) if self._decimate is None else self._decimated(box)
            write(place := tuple(box.values()), values.reshape(box_shape(place)))

        return copy

    def finish(self, store: Place, attrs: Mapping[str, Any] | None) -> None:
        """Remove what a killed writer left, and write any shard that has been lost since."""
        held, names = files_in(store / self.name), [name for name, _ in self.boxes]
        delete_files(store / self.name, sorted(held.keys() - {*names, "zarr.json"}))
        for number in (n for n, name in enumerate(names) if name not in held):
            self.copier(store)(number)
        finish_store(store, attrs or provenance("cpu", {"fmax": self._fmax}))

    def _decimated(self, box: Mapping[str, slice]) -> HostArray:
        """Return a box of decimated traces, reading the far larger input in whole chunks."""
        reader, decimate = self._reader, self._decimate
        assert decimate is not None
        result = np.zeros([part.stop - part.start for part in box.values()], np.float32)
        cuts, room = {}, _PIECE_BYTES // reader.chunk_bytes
        for dim, part in reversed({**box, "time": slice(0, decimate.input_count)}.items()):
            chunk = reader.chunks.get(dim, 1)
            count = int(np.clip(room, 1, math.ceil((part.stop - part.start) / chunk)))
            room, step = room // count, count * chunk
            inner = range(part.start - part.start % chunk + step, part.stop, step)
            cuts[dim] = [
                slice(*ends) for ends in itertools.pairwise([part.start, *inner, part.stop])
            ]
        for parts in itertools.product(*cuts.values()):
            piece = dict(zip(cuts, parts, strict=True))
            place = [
                slice(piece[d].start - p.start, piece[d].stop - p.start) for d, p in box.items()
            ]
            decimate.add(result[*place[:-1]], reader.read_in_any_order(piece), piece["time"].start)
        return result


def writers_of(gathers: xr.Dataset, fmax: float | None) -> list[GatherWriter]:
    """Return one for the samples, and one for each half stack that they have."""
    return [GatherWriter(gathers, fmax, name) for name in STACKS if name in gathers]


def chunk_shape(sizes: Mapping[str, int], itemsize: int) -> dict[str, int]:
    """Return a small patch of nodes by a short run of lags.

    The torus, about a tenth of each trace, can then be fetched with little else.
    """
    sample_dim = "time" if "time" in sizes else "frequency"
    samples = sizes.get(sample_dim, 1)
    run = min(samples, int(np.clip(2 ** round(math.log2(samples / 24)), 32, 512)))
    spatial = [dim for dim in sizes if dim in _SPATIAL_DIMS]
    nodes = min(
        _CHUNK_BYTES // (run * itemsize), 1600, max(1, _SHARD_BYTES // (samples * itemsize))
    )
    wanted = dict.fromkeys(spatial, int(nodes ** (1 / len(spatial)))) | {sample_dim: run}
    # Equal parts, because a part-filled chunk at the edge is stored and read at full size.
    return {dim: math.ceil(n / math.ceil(n / wanted.get(dim, 1))) for dim, n in sizes.items()}


def _shard_shape(
    sizes: Mapping[str, int], chunks: Mapping[str, int], itemsize: int, whole: list[str]
) -> dict[str, int]:
    """Return the shape of the files that hold the chunks, which span the `whole` dimensions."""
    most = {dim: math.ceil(sizes[dim] / chunks[dim]) for dim in sizes}
    counts, room = dict.fromkeys(sizes, 1), _SHARD_BYTES // (itemsize * math.prod(chunks.values()))
    for dim in (dim for dim in whole[::-1] if dim in sizes):
        counts[dim] = most[dim] if dim != "x" else int(np.clip(room, 1, most[dim]))
        room //= counts[dim]
    free = [dim for dim in sizes if dim in _SPATIAL_DIMS and dim not in whole]
    for dim in free:
        counts[dim] = int(np.clip(int(room ** (1 / len(free))), 1, most[dim]))
    return {dim: counts[dim] * chunks[dim] for dim in sizes}
