"""Finding whole lines or patches of reversed nodes, which agree too well to stand out singly."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Nodes
from ifdg_gpu.gradiometry.neighbours.kriging import Surroundings

CLEAR_COHERENCE = 0.4
_USUAL_SHARE = 0.75
_CLASSES_A_SPACING = 4
# Beyond so many spacings, geology alone could turn a wave's envelope over.
_FURTHEST_LINK = 1.6
_NODES_AT_ONCE = 512  # their neighbours' samples stay in the cache


class Links(NamedTuple):
    """Pairs of neighbours at distances over which the field is mostly coherent."""

    first: HostArray
    second: HostArray
    coherence: HostArray


def coherent_links(nodes: Nodes, samples: HostArray, coherent_within: float) -> Links:
    """`samples` are complex64 on (node, sample), and 0 where unknown.

    Within `coherent_within` (m) sound nodes are known to move together, so there even half of the
    pairs may be opposed. Further apart, that could be the wave's own doing.
    """
    around = Surroundings.of_nodes(nodes)
    apart = np.abs(around.places) / around.spacing
    # On cables, the next cable is further off than most neighbours.
    is_near = np.median(apart, axis=0) <= max(_FURTHEST_LINK, np.sort(np.median(apart, axis=0))[3])
    members, apart = around.members[:, is_near], apart[:, is_near]
    parts = np.vstack([samples, 0 * samples[:1]]).view(np.float32)
    powers, known = parts * parts, (parts != 0).astype(np.float32)
    coherence = np.empty(members.shape, np.float32)
    for low in range(0, len(samples), _NODES_AT_ONCE):
        own, others = (
            slice(low, min(low + _NODES_AT_ONCE, len(samples))),
            members[low : low + _NODES_AT_ONCE],
        )
        pairs = (parts, parts), (powers, known), (known, powers)
        product, first, second = (
            (b.take(others, axis=0) @ a[own, :, None])[..., 0] for a, b in pairs
        )
        coherence[own] = product / np.maximum(np.sqrt(first) * np.sqrt(second), 1e-30)
    classes = np.minimum(apart * _CLASSES_A_SPACING + 0.1, 100).astype(np.int64)
    classes = np.broadcast_to(classes, members.shape)
    is_known = apart * around.spacing <= coherent_within
    is_clear = np.where(is_known, np.abs(coherence), coherence) > CLEAR_COHERENCE
    clear, tried = (np.bincount(classes.ravel(), m.ravel()) for m in (is_clear, coherence != 0))
    kept = (clear > _USUAL_SHARE * tried)[classes] & (coherence != 0)
    return Links(np.nonzero(kept)[0], members[kept], coherence[kept])


def reversed_nodes(links: Links, count: int) -> HostArray:
    """Return which of so many nodes have the opposite sign to most.

    Signs are carried from node to node along the clearest links.
    """
    first, second, coherence = (part[np.abs(links.coherence) > CLEAR_COHERENCE] for part in links)
    if not (coherence < 0).any():
        return np.zeros(count, bool)
    signs = scipy.sparse.csr_array((coherence, (first, second)), (count, count))
    costs = scipy.sparse.csr_array((2 - np.abs(coherence), (first, second)), (count, count))
    # Older SciPy takes only 32-bit indices here.
    costs.indices, costs.indptr = costs.indices.astype(np.int32), costs.indptr.astype(np.int32)
    first, second = minimum_spanning_tree(costs).nonzero()
    opposed = count * ((signs + signs.T)[first, second] < 0)
    # Each node comes twice, as it is and reversed. A link joins the versions that agree.
    ends = np.append(first, first + count), np.append(second + opposed, second + count - opposed)
    own, other = components(*ends, 2 * count).reshape(2, -1)
    sizes = np.bincount(own, minlength=2 * count)
    turned = (sizes[own] < sizes[other]) | ((sizes[own] == sizes[other]) & (own > other))

    # A group stands only if its whole boundary bears it out, and not just the tree's one link.
    first, second, coherence = links
    inside, across = turned[first] & turned[second], turned[first] & ~turned[second]
    groups = components(first[inside], second[inside], count)
    votes = np.bincount(groups[first[across]], coherence[across] + CLEAR_COHERENCE, count)
    return np.asarray(turned & (votes < 0)[groups])


def components(first: HostArray, second: HostArray, count: int) -> HostArray:
    """Number the groups of nodes that pairs join."""
    graph = scipy.sparse.csr_array((np.ones(len(first)), (first, second)), (count, count))
    return np.asarray(connected_components(graph, directed=False)[1])
