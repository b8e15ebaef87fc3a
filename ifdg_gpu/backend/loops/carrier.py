"""Gradiometry about a carrier wave. Maps lie along the last axis, except in the sums.

`rules` are on (rule, map): the carrier's wavenumber k, the share of the envelope's curvature that
counts, the least misfit, and a fade with offset r, which is min((r - foot) rise, (end - r) fall)
held between 0 and 1. A slice of `maps` applies to the field, the rules and the sums alike.
"""

from typing import NamedTuple

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu import carrier as cpu
from ifdg_gpu.backend.cpu import sparse
from ifdg_gpu.backend.cuda.launch import ACROSS_MAPS, ROW_BLOCK
from ifdg_gpu.datasets.arrays import Array

RULES = WAVENUMBER, SHARE, FLOOR, FOOT, RISE, END, FALL = cpu.RULES


class Sites(NamedTuple):
    """The places at which a field is differentiated."""

    bounds: Array
    nodes: Array
    weights: Array
    """With those two, which are int32, a CSR matrix on (site, node) whose rows add up to 1."""
    members: Array
    """Site numbers (int32) on (site, member). Each one's own comes first, and in spare places."""
    stencils: Array
    """On (site, member, 3): from log(member / own) to its slopes east and north, and Laplacian."""
    places: Array
    """Rows of x, y and a weight."""


def shift_phase(
    backend: Backend, values: Array, scale: Array, rows: Array, columns: Array, part: slice
) -> None:
    """Multiply a `part` of each row of `values` by `scale` and exp(i · rows[i] · columns[j]).

    `scale` has two axes, and is broadcast. `rows` and `columns` are float64. What is not finite
    becomes 0.
    """
    arrays, (low, high, _) = (values, scale, rows, columns), part.indices(values.shape[1])
    if backend.launch:
        strides = scale.shape[1] * (len(scale) > 1), int(scale.shape[1] > 1)
        threads, sizes = (high - low, len(values)), (*values.shape, *strides, low, high)
        backend.launch("shift_phase", threads, ACROSS_MAPS, *arrays, *sizes)
    else:
        backend.call(cpu.shift_phase, *arrays, low, high)


def sparse_product(
    backend: Backend, values: Array, bounds: Array, columns: Array, weights: Array
) -> Array:
    """Return a real CSR matrix, with int32 indices, times a real or complex dense one."""
    reals = backend.xp.ascontiguousarray(values).view(np.float32)
    product = backend.xp.empty((len(bounds) - 1, reals.shape[1]), np.float32)
    arrays = reals, bounds, columns, weights, product
    if backend.launch:
        backend.launch("sparse_product", product.shape[::-1], ACROSS_MAPS, *arrays, *product.shape)
    else:
        backend.call(sparse.sparse_product, *arrays)
    return product.view(values.dtype)


def carrier_ratios(
    backend: Backend,
    field: Array,
    measured: Array,
    sites: Sites,
    rules: Array,
    source: tuple[float, float],
    maps: slice,
    directions: bool,
) -> Array:
    """Return -lap V / (k² V) for V = field · exp(-i k r) / sqrt(r), on (site, plane, map).

    `field` is on (node, map), and 0 where unknown. The planes are a prior weight, the real and the
    imaginary part, and with `directions` the local wavenumber to the east and north, over k. All
    are 0 where a member's field is.

    The prior is the product of the site's own weight, the fade, a ramp from k r = pi to twice that,
    the site's mean of `measured` over known nodes, and a ramp from 90 % of them being known to all.
    """
    count, width = len(sites.places), maps.stop - maps.start
    # The logarithm's power of 2 is kept apart, so that no digit is lost to the field's units.
    logs = backend.empty((count, 4, width), np.float32)
    ratios = backend.empty((count, 3 + 2 * directions, width), np.float32)
    smoothing = field, *sites[:3], measured, maps.start, logs
    differences = logs, *sites[3:], rules, *map(np.float32, source), maps.start, ratios
    if backend.launch:
        threads, sizes = (width, count), (count, width, field.shape[1])
        backend.launch("site_logarithms", threads, ACROSS_MAPS, *smoothing, *sizes)
        more = sites.members.shape[1], ratios.shape[1]
        backend.launch("carrier_ratios", threads, ACROSS_MAPS, *differences, *sizes, *more)
    else:
        backend.call(cpu.site_logarithms, *smoothing)
        backend.call(cpu.carrier_ratios, *differences)
    return ratios


def stack_carrier(
    backend: Backend,
    sums: Array,
    ratios: Array,
    members: Array,
    rules: Array,
    first: int,
    start: int,
) -> None:
    """Add `carrier_ratios` to planes of sites in the rows of `sums`, from `first` and `start` on.

    A site's misfit is its members' mean squared imaginary part, held to 100 and weighted by their
    priors. Its weight is prior · floor / (misfit + floor). In the planes, that multiplies 1,
    itself, e, e², t and t², for the real part less 1 and the imaginary part, each held within 3.
    With directions (x, y), held within 2, a = x² - y² and b = -2 x y give a, b, a², ab, b², ea, eb.
    """
    arguments = sums, ratios, members, rules, first, start
    if backend.launch:
        threads, sizes = ratios.shape[::2], (*ratios.shape, members.shape[1], *sums.shape)
        backend.launch("stack_carrier", threads, ACROSS_MAPS, *arguments, *sizes)
    else:
        backend.call(cpu.stack_carrier, *arguments)


def count_traces(
    backend: Backend,
    sums: Array,
    present: Array,
    kinds: Array,
    offsets: Array,
    scale: Array,
    rules: Array,
    maps: slice,
) -> None:
    """Add 1 to the start of `sums` at each node that has a `scale`, a fade, k r > pi and a trace.

    Map m has its traces in row `kinds[m]` of `present`, which is what `has_data` returns.
    """
    arguments = sums, present, kinds, offsets, scale, rules, maps.start, maps.stop
    if backend.launch:
        threads = len(offsets), maps.stop - maps.start
        backend.launch("count_traces", threads, ROW_BLOCK, *arguments, *sums.shape, len(offsets))
    else:
        backend.call(cpu.count_traces, *arguments)
