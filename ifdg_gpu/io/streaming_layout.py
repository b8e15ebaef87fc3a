"""Writing gathers in the layout that streams best."""

import itertools
import math
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ifdg_gpu.backend.cpu import CpuBackend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.provenance import provenance
from ifdg_gpu.io.block_reader import BlockReader
from ifdg_gpu.io.decimation import Decimator
from ifdg_gpu.io.gathers import GathersLike, as_gathers
from ifdg_gpu.io.places import PathLike, locate
from ifdg_gpu.io.staging import check_destination, staged
from ifdg_gpu.io.zarr_writer import create_array, create_store, finish_store

_CHUNK_BYTES = 600_000
_SHARD_BYTES = 64_000_000
_PIECE_BYTES = 8_000_000
_MAX_WRITERS = 4
_SPATIAL_DIMS = ("y", "x", "station")


def save_gathers(
    gathers: GathersLike, path: PathLike, *, fmax: float | None = None, overwrite: bool = False
) -> None:
    """Write gathers or spectra as a Zarr store that streams well, a piece at a time.

    Parameters
    ----------
    gathers
        A dataset, lazy or in memory, or a path that `open_gathers` opens.
    path
        The store to write, on disk or at an s3:// or gs:// address.
        It appears only once it is complete.
    fmax
        The highest frequency to keep (Hz). Traces are filtered against aliasing and decimated
        to four or more samples a period; spectra lose their higher frequencies.
    overwrite
        Whether to replace an existing store.
    """
    gathers, path = as_gathers(gathers), locate(path)
    decimate = None
    if "time" in gathers["amplitude"].dims:
        time = Axis.from_values(gathers["time"].values, "time", "s")
        if fmax is not None and (decimator := Decimator(time, fmax)).factor > 1:
            decimate = decimator
    elif fmax is not None:
        if not (low_enough := gathers["frequency"].values <= fmax).any():
            raise InputError(f"fmax is {fmax:g} Hz, below every frequency of the spectra.")
        gathers = gathers.isel(frequency=low_enough, missing_dims="ignore")
    saved = gathers if decimate is None else gathers.isel(time=decimate.kept)
    reader = BlockReader(gathers)
    sizes = {dim: saved.sizes[dim] for dim in reader.dims}
    check_destination(
        path,
        overwrite=overwrite,
        size=math.prod(sizes.values()) * reader.dtype.itemsize,
        made_from=gathers.encoding.get("source"),
    )

    chunks, shards = _layout(sizes, reader.dtype.itemsize)
    with staged(path) as store:
        # xarray finds coordinates such as source_x through an attribute of the variable.
        named = " ".join(str(name) for name in saved["amplitude"].coords if name not in sizes)
        attrs = saved["amplitude"].attrs | ({"coordinates": named} if named else {})
        create_store(store, saved.drop_vars("amplitude"))
        write = create_array(
            store / "amplitude", sizes, reader.dtype, attrs, chunks=chunks, shards=shards
        )

        def copy(box: dict[str, slice]) -> None:
            values = reader.read(box) if decimate is None else _decimated(reader, box, decimate)
            shape = values.shape if reader.sample_dim in sizes else values.shape[:-1]
            write(tuple(box.values()), values.reshape(shape))

        _for_each(copy, _shard_boxes(sizes, shards, reader.sample_dim))
        finish_store(store, provenance("cpu", {"fmax": None if fmax is None else float(fmax)}))


def _decimated(reader: BlockReader, box: Mapping[str, slice], decimate: Decimator) -> HostArray:
    """Return a box of decimated traces, reading the far larger input in whole chunks."""
    shape = [part.stop - part.start for part in box.values()]
    result = np.zeros((*shape, decimate.count), np.float32)
    cuts, room = {}, _PIECE_BYTES // reader.chunk_bytes
    for dim, part in reversed({**box, "time": slice(0, decimate.input_count)}.items()):
        chunk = reader.chunks.get(dim, 1)
        count = int(np.clip(room, 1, math.ceil((part.stop - part.start) / chunk)))
        room, step = room // count, count * chunk
        inner = range(part.start - part.start % chunk + step, part.stop, step)
        cuts[dim] = [slice(*ends) for ends in itertools.pairwise([part.start, *inner, part.stop])]
    for parts in itertools.product(*cuts.values()):
        piece = dict(zip(cuts, parts, strict=True))
        place = (slice(piece[d].start - p.start, piece[d].stop - p.start) for d, p in box.items())
        decimate.add(result[tuple(place)], reader.read(piece), piece["time"].start)
    return result


def _for_each(function: Any, boxes: Iterator[dict[str, slice]]) -> None:
    backend = CpuBackend()
    with backend.session(), ThreadPoolExecutor(min(backend.threads + 1, _MAX_WRITERS)) as pool:
        while batch := list(itertools.islice(boxes, 1024)):
            list(pool.map(function, batch))


def _layout(sizes: Mapping[str, int], itemsize: int) -> tuple[list[int], list[int]]:
    """Return the shapes of chunks and of shards, the files that hold them.

    A chunk is a small patch of nodes by a short run of lags, so that the torus, about a tenth
    of each trace, can be fetched with little else. A shard holds whole traces.
    """
    sample_dim = "time" if "time" in sizes else "frequency"
    samples = sizes.get(sample_dim, 1)
    run = min(samples, int(np.clip(2 ** round(math.log2(samples / 24)), 32, 512)))
    run = math.ceil(samples / math.ceil(samples / run))
    spatial = [dim for dim in sizes if dim in _SPATIAL_DIMS]
    shard_nodes = max(1, _SHARD_BYTES // (samples * itemsize))
    chunk_nodes = min(_CHUNK_BYTES // (run * itemsize), 1600, shard_nodes)
    chunks, shards = dict.fromkeys(sizes, 1), dict.fromkeys(sizes, 1)
    for dim in spatial:
        # Equal parts, because a part-filled chunk at the edge is stored and read at full size.
        parts = math.ceil(sizes[dim] / int(chunk_nodes ** (1 / len(spatial))))
        chunks[dim] = math.ceil(sizes[dim] / parts)
        per_shard = int(shard_nodes ** (1 / len(spatial))) // chunks[dim]
        shards[dim] = chunks[dim] * int(np.clip(per_shard, 1, parts))
    if sample_dim in sizes:
        chunks[sample_dim], shards[sample_dim] = run, run * math.ceil(samples / run)
    return list(chunks.values()), list(shards.values())


def _shard_boxes(
    sizes: Mapping[str, int], shards: list[int], sample_dim: str
) -> Iterator[dict[str, slice]]:
    steps = {dim: step for dim, step in zip(sizes, shards, strict=True) if dim != sample_dim}
    for corner in itertools.product(*(range(0, sizes[dim], step) for dim, step in steps.items())):
        yield {
            dim: slice(start, min(start + steps[dim], sizes[dim]))
            for dim, start in zip(steps, corner, strict=True)
        }
