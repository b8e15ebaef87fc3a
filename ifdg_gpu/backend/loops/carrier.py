"""Gradiometry about a carrier wave."""

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu import carrier as cpu
from ifdg_gpu.backend.cuda.launch import ROW_BLOCK
from ifdg_gpu.datasets.arrays import Array


def shift_phase(backend: Backend, maps: Array, scale: Array, lengths: Array, rates: Array) -> Array:
    """Return `maps` (map, node) times `scale` (node) times exp(i · rate · length).

    `lengths` (node) and `rates` (map) are float64. What is not finite becomes 0.
    """
    shifted = backend.xp.empty(maps.shape, np.complex64)
    if backend.launch:
        arrays = maps, scale, lengths, rates, shifted
        backend.launch("shift_phase", maps.shape[::-1], ROW_BLOCK, *arrays, *maps.shape)
    else:
        arrays = maps.view(np.float32), scale, lengths, rates, shifted.view(np.float32)
        backend.call(cpu.shift_phase, *arrays)
    return shifted


def sparse_product(
    backend: Backend, maps: Array, bounds: Array, columns: Array, weights: Array
) -> Array:
    """Return the product of a real CSR matrix, with int32 indices, and each complex map."""
    rows = len(bounds) - 1
    product = backend.xp.empty((len(maps), rows), np.complex64)
    arrays = maps, bounds, columns, weights, product
    if backend.launch:
        backend.launch("sparse_product", (rows, len(maps)), ROW_BLOCK, *arrays, *maps.shape, rows)
    else:
        backend.call(cpu.sparse_product, *arrays)
    return product


def carrier_ratios(
    backend: Backend, field: Array, members: Array, stencils: Array, rays: Array, rules: Array
) -> Array:
    """Return -lap V / (k² V) for V = field · exp(-i k r) / sqrt(r), on (map, 4, site).

    `field` is on (map, site). `members` (member, site) holds int32 site numbers, each site's
    own first. `stencils` (3, member, site) turn log(member / own) into its derivatives to the
    east and north, and its Laplacian. `rays` (3, site) holds the direction from the source,
    and 1 / r. With row (k, share) of `rules`, only that share of the Laplacian counts.

    The planes are the real and imaginary parts, and the local wavenumber to the east and
    north, over k. All are 0 where a member is.
    """
    ratios = backend.xp.empty((len(field), 4, field.shape[1]), np.float32)
    arrays = field, members, stencils, rays, rules, ratios
    if backend.launch:
        sizes = len(field), *members.shape
        backend.launch("carrier_ratios", field.shape[::-1], ROW_BLOCK, *arrays, *sizes)
    else:
        backend.call(cpu.carrier_ratios, *arrays)
    return ratios
