"""Gross faults, from pairs of neighbours: deaf nodes, reversed groups, blocks of another gain."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Nodes
from ifdg_gpu.gradiometry.neighbours.kriging import median_of_known
from ifdg_gpu.gradiometry.neighbours.polarity import (
    CLEAR_COHERENCE,
    Links,
    coherent_links,
    components,
    reversed_nodes,
)

_FEWEST_SAMPLES = 8
# Of the logarithm of the amplitude. Focusing makes no such step from one node to the next.
_LEAST_STEP, _STEP_IN_DEVIATIONS = 0.35, 5
_SMALLEST_BLOCK = 3


def gross_faults(
    nodes: Nodes, samples: HostArray, trust: HostArray, coherent_within: float
) -> tuple[HostArray, HostArray]:
    """Return the gains of reversed groups and of blocks, and which nodes hear no wave.

    `screen_nodes` documents the arguments.
    """
    usual, count = median_of_known(np.where(trust > 0, np.abs(samples), np.nan)), len(samples)
    with np.errstate(over="ignore"):
        even = np.nan_to_num(samples * (trust > 0) * (1 / np.where(usual > 0, usual, np.inf)))
    # Neighbours are most alike in long waves, and envelopes are alike at all lengths.
    sizes, are_envelopes = np.abs(even), np.isinf(coherent_within)
    probes = slice(None if are_envelopes else -(-even.shape[1] // 2))
    longest = (even * np.sqrt(trust) / np.maximum(sizes, 1))[:, probes].reshape(count, -1)
    longest = np.ascontiguousarray(longest, np.complex64)
    links = coherent_links(nodes, longest, coherent_within)
    deaf = _deaf_nodes(links, longest != 0)
    links = Links(*(part[~deaf[links.first] & ~deaf[links.second]] for part in links))
    gains = np.where(reversed_nodes(links, count), -1.0, 1)
    if are_envelopes or sizes[0].size >= 2 * _FEWEST_SAMPLES:  # few standing waves have nulls
        trusted = sizes * (trust > trust.max() / 10)
        gains *= np.exp(_block_gains(links, trusted.reshape(count, -1)))
    return gains, deaf


def _deaf_nodes(links: Links, known: HostArray) -> HostArray:
    """Return the nodes that are unlike all their neighbours, where those are like their own.

    `known` is on (node, sample).
    """
    first, second, count = links.first, links.second, len(known)
    best, number = np.zeros(count), np.bincount(first, minlength=count)
    np.maximum.at(best, first, np.abs(links.coherence, dtype=float))  # one type is far quicker
    usual = np.bincount(first, best[second], count) / np.maximum(number, 1)
    is_unlike = (best < usual / 2) & (usual > CLEAR_COHERENCE)
    first, second = first[is_unlike[first]], second[is_unlike[first]]
    is_telling = np.count_nonzero(known[first] & known[second], axis=1) >= _FEWEST_SAMPLES
    return np.asarray(np.bincount(first[is_telling], minlength=count) >= 2)


def _block_gains(links: Links, sizes: HostArray) -> HostArray:
    """Return the logarithm of the gain of each node's block, against the largest block.

    `sizes` are amplitudes on (node, sample), and 0 where unknown.
    """
    logs = np.log(np.where(sizes > 0, sizes, np.nan))
    levels = median_of_known((logs - median_of_known(logs)).T).astype(float)
    known = np.isfinite(levels[links.first] + levels[links.second])
    first, second = links.first[known], links.second[known]
    steps = levels[first] - levels[second]
    deviation = 1.48 * np.nan_to_num(median_of_known(np.abs(steps)))
    joined = np.abs(steps) < max(_LEAST_STEP, _STEP_IN_DEVIATIONS * deviation)
    members = np.bincount(blocks := components(first[joined], second[joined], len(sizes)))
    ends = np.column_stack([blocks[first], blocks[second]])
    across = (ends[:, 0] != ends[:, 1]) & (members[ends] >= _SMALLEST_BLOCK).all(axis=1)
    if not len(ends := ends[across]):
        return np.zeros(len(sizes))
    entries = ((ends != members.argmax()) * [1.0, -1]).ravel(), ends.ravel()
    rows = np.arange(0, ends.size + 1, 2)
    differences = scipy.sparse.csr_array((*entries, rows), (len(ends), len(members)))
    return np.asarray(lsqr(differences, steps[across], atol=1e-9, btol=1e-9)[0][blocks])
