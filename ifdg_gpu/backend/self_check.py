"""Running every operation of a backend against another backend, on made-up data."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.loops.carrier import (
    END,
    RULES,
    Sites,
    carrier_ratios,
    count_traces,
    shift_phase,
    sparse_product,
    stack_carrier,
)
from ifdg_gpu.backend.loops.median import box_mean, nan_median
from ifdg_gpu.backend.loops.modes import modal_roots, modal_sensitivities, mode_counts
from ifdg_gpu.backend.loops.stack import STACK_PLANES, stack_ratios
from ifdg_gpu.backend.loops.stations import add_covariances, bessel_misfit, bessel_table
from ifdg_gpu.backend.loops.wavenumbers import filter_and_differentiate, ring_power
from ifdg_gpu.backend.loops.waves import HALO, add_sparse, advance_wave
from ifdg_gpu.backend.loops.windows import SPARE_WAVES, Masks, add_window_spectra, has_data
from ifdg_gpu.datasets.arrays import Array, HostArray

QUICK_SIDE = 5
FULL_SIDE = 400
# Several times float32 rounding, and well under the 1e-3 of a product in TF32.
_TOLERANCE = 3e-5
_REPEATS = 5


class Comparison(NamedTuple):
    name: str
    difference: float
    """The largest, as a share of the largest value."""
    bytes_per_second: float
    """Of inputs and output together; NaN if not timed."""

    @property
    def agrees(self) -> bool:
        return self.difference <= _TOLERANCE


class Case(NamedTuple):
    operation: str | Callable[..., Any]
    """The name of one of the array layer's, or a hot loop."""
    arguments: tuple[Any, ...]
    """Arrays among them are on the host."""

    @property
    def name(self) -> str:
        return self.operation if isinstance(self.operation, str) else self.operation.__name__

    def prepared(self, backend: Backend) -> Callable[[], Array]:
        """Return a function that runs the case. Operations in place return their first array."""
        if self.name == "streamed":
            return lambda: _stream(backend, *self.arguments)
        given = [_uploaded(backend, argument) for argument in self.arguments]
        if callable(self.operation):
            operation = partial(self.operation, backend)
        else:
            operation = getattr(backend if hasattr(backend, self.name) else backend.xp, self.name)
        return lambda: given[0] if (result := operation(*given)) is None else result


def _uploaded(backend: Backend, value: Any) -> Any:
    if isinstance(value, Masks | Sites):
        return type(value)(*(_uploaded(backend, part) for part in value))
    return backend.upload(value.copy()) if isinstance(value, np.ndarray) else value


def _stream(backend: Backend, block: HostArray) -> Array:
    with backend.streamed(block) as arrived:
        return arrived.copy()


def cases(side: int) -> Iterator[Case]:
    """The list of operations: yield a case of each, for maps of about side x side nodes."""
    random = np.random.default_rng(side)

    def real(*shape: int) -> HostArray:
        return random.uniform(0.5, 1.5, shape).astype(np.float32)

    def waves(*shape: int) -> HostArray:
        return np.asarray(real(*shape) * np.exp(7j * real(*shape)), np.complex64)

    count, ny, nx = 2 + side // 25, side, side + 2
    nodes, length, rows = ny * nx, 4 * side, 5 * side
    traces, picked = real(rows, 2 * length), random.permutation(rows)
    yield Case("streamed", (traces,))
    yield Case("matmul", (traces - 1, real(2 * length, 16) - 1))
    yield Case("matmul", (waves(count, ny, 16), waves(count, 16, nx)))
    yield from (Case(name, (traces, 1)) for name in ("sum", "max", "cumsum", "median"))
    offsets, places = random.uniform(0, 1e4, nodes), np.arange(2 * length, dtype=np.float32)
    rules = length * np.array(
        [[0.1, 2e-5, 0.9, 4e-5, gate, 3e-5, 1.2, 0, 0, 2, 0.2] for gate in (0, 0.3)]
    )
    table = np.array([[0, 1, 2, side, nx, 0, 2 * length], [length, 2 * nx, 3, side, nx, 3, length]])
    masks = Masks(
        np.array([0, 1, count]), rules, places, waves(2 * length, count + SPARE_WAVES), 1, 1
    )
    given = traces.ravel(), table, offsets, masks, 3 * side
    yield Case(add_window_spectra, (waves(count, nodes), *given))
    yield Case(has_data, (waves(count, nodes) * (real(nodes) > 1), np.arange(count)))

    yield Case("rfft", (traces - 1, 3 * length))
    yield Case("irfft", (waves(rows, length + 1).real + np.complex64(0), 2 * length))
    maps = waves(count, ny, nx)
    yield from (Case(name, (maps,)) for name in ("fft2", "ifft2"))
    ky, kx = ((2 * np.pi * np.fft.fftfreq(size)).astype(np.float32) for size in (ny, nx))
    ring = (np.hypot(ky[:, None], kx) / ky[1]).astype(np.int64).ravel()
    bounds = np.concatenate([[0], np.cumsum(np.bincount(ring))])
    yield Case(ring_power, (maps.reshape(count, -1), np.argsort(ring, kind="stable"), bounds))
    shapes = np.column_stack([real(count, 2), np.arange(count) % 3]).astype(np.float32)
    yield Case(filter_and_differentiate, (maps, ky, kx, shapes))
    stack, pair = real(count, len(STACK_PLANES), ny, nx), waves(2, count, ny + 1, nx + 1)
    yield Case(stack_ratios, (stack, pair, real(ny, nx), real(ny, nx), real(count, 2), False))
    image = real(ny, nx)
    yield Case(box_mean, (image, 9))
    yield Case(nan_median, (np.where(image > 1.3, np.nan, image), 3 if side <= QUICK_SIDE else 5))

    field = np.asarray(real(nodes, count) * np.exp(2j * real(nodes, count)), np.complex64)
    yield Case(shift_phase, (field, real(nodes, 1), offsets, random.random(count), slice(1, None)))
    near = (np.arange(nodes)[:, None] + np.arange(3 if side <= QUICK_SIDE else 13)) % nodes
    near, bounds = near.astype(np.int32), near.shape[1] * np.arange(nodes + 1, dtype=np.int32)
    smoothing = bounds, near.ravel(), real(near.size)
    yield Case(sparse_product, (field, *smoothing))
    sites = Sites(*smoothing, near, real(*near.shape, 3) - 1, 4 + real(nodes, 3))
    rules, every = real(len(RULES), count), slice(0, count)
    rules[END] = 9
    yield Case(carrier_ratios, (field, real(nodes), sites, rules, (0.5, 0), every, True))
    yield Case(
        stack_carrier, (real(count, 14 * nodes), real(nodes, 5, count), near, rules, 0, nodes)
    )
    present, kinds = (real(2, nodes) > 0.7).astype(np.uint8), np.arange(count) % 2
    counted = present, kinds, offsets / 1e3, real(nodes) - 0.6, rules, every
    yield Case(count_traces, (real(count, 2 * nodes), *counted))

    members, stations = (3, side) if side <= QUICK_SIDE else (32, 5 * side)
    sums = real(members * (members + 1) // 2, stations)
    chosen = random.integers(0, stations, (members, stations))
    yield Case(add_covariances, (sums, waves(2, stations), chosen, real(2, stations)))
    places = np.concatenate([3 * real(2, members, stations), np.ones((1, members, stations), "f4")])
    metrics = real(2, 3, stations) * np.array([[1], [0.3], [1]], np.float32)
    yield Case(bessel_misfit, (sums, places, metrics, real(stations), bessel_table()))

    columns, omega = (1 if side <= QUICK_SIDE else side), np.linspace(2.0, 5.0, count)
    model = np.array([[800, 500, 0], [1500, 2000, 3500], [0, 700, 1900], [1000, 1900, 2300]])
    layers = model * random.uniform(0.95, 1.05, (columns, 4, 3))
    velocity = random.uniform(600, 1700, (columns, count))
    yield Case(mode_counts, (layers, omega, velocity, False))
    tasks = np.stack(np.broadcast_arrays(omega, 0, 200, 1800, velocity), axis=1)
    yield Case(modal_roots, (layers, tasks, 1e-8, False))
    yield Case(modal_sensitivities, (layers, omega, velocity, False))

    cells, width = 3 if side <= QUICK_SIDE else side // 4, 1 + side // 40
    wave, medium = (
        np.pad(real(n, cells, cells, cells), [(0, 0), *[(HALO, HALO)] * 3]) for n in (9, 8)
    )
    edges = real(2, 3, 5 * width * cells**2), real(3, 4, cells, 4) - 1, real(3, 5, cells)
    yield Case(advance_wave, (wave, medium, *edges, width, True, 0, cells))
    entries = np.arange(rows), 2 * np.arange(rows + 1), np.tile(picked, 2), real(2 * rows)
    yield Case(add_sparse, (real(rows), *entries, real(rows)))


def seconds_a_call(backend: Backend, run: Callable[[], Array]) -> float:
    run()
    backend.synchronize()
    started = time.perf_counter()
    for _ in range(_REPEATS):
        run()
    backend.synchronize()
    return (time.perf_counter() - started) / _REPEATS


def compare_backends(
    backend: Backend, reference: Backend, side: int, timed: bool = False
) -> list[Comparison]:
    results = []
    with backend.session():
        for case in cases(side):
            expected, run = reference.download(case.prepared(reference)()), case.prepared(backend)
            found = backend.download(run())
            found, expected = (a.astype(np.result_type(a, np.float32)) for a in (found, expected))
            gap = np.where(np.isnan(found) & np.isnan(expected), 0, np.abs(found - expected))
            difference = float(gap.max() / np.nanmax(np.abs(expected)))
            moved = found.nbytes + sum(getattr(a, "nbytes", 0) for a in case.arguments)
            moved = found.nbytes if case.name == "streamed" else moved
            seconds = seconds_a_call(backend, run) if timed else np.nan
            results.append(Comparison(case.name, difference, moved / seconds))
    return results
