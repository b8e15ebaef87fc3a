"""Finding whole rows or patches of reversed nodes, which agree too well to stand out singly."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.neighbours.kriging import Surroundings

_CLEAR_COHERENCE = 0.4
_USUAL_SHARE = 0.75
_CLASSES_A_SPACING = 4


def minority_polarity(around: Surroundings, samples: HostArray, usable: HostArray) -> HostArray:
    """Return which nodes have the opposite sign to most, from samples (node, sample).

    Nodes well within a wavelength move together. Signs are carried from node to node along the
    clearest of those links.
    """
    count = len(usable)
    parts = np.nan_to_num(samples * usable[:, None]).view(np.float32)
    parts = np.vstack([parts / (np.linalg.norm(parts, axis=1)[:, None] + 1e-30), 0 * parts[:1]])
    coherence = np.stack(
        [np.einsum("ns,ns->n", parts[:-1], parts[others]) for others in around.members.T], axis=1
    )
    apart = np.abs(np.broadcast_to(around.places, coherence.shape)) / around.spacing
    classes = np.minimum(apart * _CLASSES_A_SPACING + 0.1, 100).astype(np.int64)
    together, known = (
        np.bincount(classes.ravel(), mask.ravel())
        for mask in (coherence > _CLEAR_COHERENCE, coherence != 0)
    )
    linked = (together > _USUAL_SHARE * known)[classes] & (np.abs(coherence) > _CLEAR_COHERENCE)
    if not (coherence[linked] < 0).any():
        return np.zeros(count, bool)
    ends = np.nonzero(linked)[0], around.members[linked]
    costs = scipy.sparse.csr_array((2 - np.abs(coherence[linked]), ends), (count, count))
    first, second = minimum_spanning_tree(costs).nonzero()
    opposed = count * (np.einsum("ns,ns->n", parts[first], parts[second]) < 0)
    # Each node comes twice, as it is and reversed. A link joins the versions that agree.
    ends = np.append(first, first + count), np.append(second + opposed, second + count - opposed)
    graph = scipy.sparse.csr_array((np.ones(len(ends[0])), ends), (2 * count, 2 * count))
    groups = connected_components(graph, directed=False)[1]
    sizes = np.bincount(groups[:count], minlength=2 * count)
    return np.asarray(sizes[groups[:count]] < sizes[groups[count:]])
