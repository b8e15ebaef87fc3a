"""Predicting a wavefield between stations, from its having no wavelength below some limit."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.spatial
from scipy.special import j1

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Grid, Nodes

NEIGHBOURS = 20
# The largest wavenumber, in radians a spacing, and the share of noise, that are tried.
_LIMITS = (0.3, 0.6, 1.0, 1.4, 1.8, 2.2, 2.6, 3.0)
_NOISES = (1e-6, 1e-4, 3e-3, 0.1)
_NODES_TRIED = 150
_LAYOUTS_AT_ONCE = 2048


class Spectrum(NamedTuple):
    """A field with equal power at all wavenumbers up to `limit` (rad/m), and white noise."""

    limit: float
    noise: float

    def coherence(self, distances: HostArray) -> HostArray:
        phase = np.maximum(self.limit * distances, 1e-9)
        return np.asarray(2 * j1(phase) / phase)


@dataclass(frozen=True)
class Surroundings:
    """The stations that each target is predicted from."""

    members: HostArray
    """Station numbers on (target, member); the number of stations stands for none."""
    places: HostArray
    """Where they are from the target (m), as complex numbers; one row if alike for all."""
    spacing: float

    @classmethod
    def of_nodes(cls, nodes: Nodes) -> "Surroundings":
        """Surround each node with others."""
        if not isinstance(nodes, Grid):
            return cls.of_targets(nodes, nodes.positions, np.ones(nodes.node_count, bool), skip=1)
        steps = [s for s in itertools.product(range(-2, 3), repeat=2) if 0 < math.hypot(*s) < 2.5]
        numbers = np.arange(nodes.node_count, dtype=np.int32).reshape(nodes.shape)
        padded, (ny, nx) = np.pad(numbers, 2, constant_values=nodes.node_count), nodes.shape
        members = [padded[2 + i : 2 + i + ny, 2 + j : 2 + j + nx].ravel() for i, j in steps]
        places = np.array([steps]) @ [1j * nodes.y.spacing, nodes.x.spacing]
        return cls(np.stack(members, axis=1), places, nodes.spacing)

    @classmethod
    def of_targets(
        cls, nodes: Nodes, targets: HostArray, usable: HostArray, skip: int = 0
    ) -> "Surroundings":
        """Surround rows of (x, y) with the nearest `usable` nodes but the first `skip`."""
        tree = scipy.spatial.KDTree(nodes.positions[usable])
        # A slight shift settles the ties of regular layouts, whatever the order of their stations.
        shifted = targets + nodes.spacing * np.array([3.7e-5, 6.1e-5])
        found = tree.query(shifted, np.arange(NEIGHBOURS) + 1 + skip)[1]
        members = np.append(np.flatnonzero(usable), nodes.node_count)[found].astype(np.int32)
        places = nodes.positions.take(members, axis=0, mode="clip") - targets[:, None]
        return cls(members, places @ [1, 1j], nodes.spacing)

    def take(self, targets: HostArray) -> "Surroundings":
        places = self.places if len(self.places) == 1 else self.places[targets]
        return Surroundings(self.members[targets], places, self.spacing)

    def predictor(self, usable: HostArray, spectrum: Spectrum) -> "Predictor":
        counts = np.append(usable, False)[self.members]
        layouts, layout_of = counts, np.arange(len(counts))
        if len(self.places) == 1:  # on a grid, most nodes share a few patterns of neighbours
            keys = np.packbits(np.pad(counts, ((0, 0), (0, 32 - NEIGHBOURS))), axis=1).view("u4")
            _, first, layout_of = np.unique(keys[:, 0], return_index=True, return_inverse=True)
            layouts = counts[first]
        weights, variance = np.empty(layouts.shape, np.float32), np.empty(len(layouts), np.float32)
        for low in range(0, len(layouts), _LAYOUTS_AT_ONCE):
            part = slice(low, low + _LAYOUTS_AT_ONCE)
            places, kept = self.places[part if len(self.places) > 1 else slice(1)], layouts[part]
            among = spectrum.coherence(np.abs(places[:, :, None] - places[:, None]))
            among = among * kept[:, :, None] * kept[:, None] + spectrum.noise * np.eye(NEIGHBOURS)
            toward = spectrum.coherence(np.abs(places)) * kept
            weights[part] = solved = np.linalg.solve(among, toward[..., None])[..., 0]
            variance[part] = 1 - (solved * toward).sum(axis=1)
        rows = np.concatenate([[0], np.cumsum(counts.sum(axis=1))]).astype(np.int32)
        entries = weights[layout_of][counts], self.members[counts], rows
        matrix = scipy.sparse.csr_array(entries, (len(counts), len(usable)))
        return Predictor(matrix, variance[layout_of], (weights**2).sum(axis=1)[layout_of])


class Predictor(NamedTuple):
    matrix: "scipy.sparse.csr_array"
    variance: HostArray
    """Of the error at each target, as a share of the field's power."""
    noise_gain: HostArray
    """The power at each target of unit white noise at the stations."""

    def adjacency(self) -> "scipy.sparse.csr_array":
        """Return the matrix with 1 for each station that a target is predicted from."""
        entries = np.ones_like(self.matrix.data), self.matrix.indices, self.matrix.indptr
        return scipy.sparse.csr_array(entries, self.matrix.shape)

    def __call__(self, samples: HostArray) -> HostArray:
        """Return (target, sample) from complex64 (station, sample). NaN spreads."""
        return np.asarray(self.matrix @ samples.view(np.float32)).view(np.complex64)


class SpectrumChooser:
    """Finds the spectrum under which some nodes are best predicted from their neighbours."""

    def __init__(self, around: Surroundings, positions: HostArray, usable: HostArray) -> None:
        # By distance from the middle, so that the choice does not depend on the order of nodes.
        nodes = np.flatnonzero(usable)
        distances = np.hypot(*(positions[nodes] - positions[nodes].mean(axis=0)).T)
        rings = np.round(distances / around.spacing + 1e-4, 2)
        levels = np.unique(rings)
        wanted = max(2, _NODES_TRIED * len(levels) // len(nodes))
        self._nodes = nodes[np.isin(rings, levels[:: max(1, len(levels) // wanted)])]
        tried = around.take(self._nodes)
        spectra = (Spectrum(k / around.spacing, noise) for k in _LIMITS for noise in _NOISES)
        self._predictors = {spectrum: tried.predictor(usable, spectrum) for spectrum in spectra}

    def best(self, samples: HostArray) -> tuple[Spectrum, HostArray]:
        """Return the spectrum, and the typical share that it misses of each column of `samples`."""
        own = samples[self._nodes]
        missed = [median_of_known(np.abs(p(samples) - own) ** 2) for p in self._predictors.values()]
        shares = np.array(missed) / np.maximum(median_of_known(np.abs(own) ** 2), 1e-30)
        best = int(np.nansum(np.log(shares + 1e-9), axis=1).argmin())
        return list(self._predictors)[best], shares[best]


def median_of_known(values: HostArray) -> HostArray:
    """Return the median along the first axis, leaving NaN out; NaN if all are."""
    ordered = np.sort(
        np.concatenate([values, np.full((1, *values.shape[1:]), np.nan, np.float32)]), axis=0
    )
    middle = np.maximum(np.count_nonzero(ordered == ordered, axis=0) - 1, 0) // 2
    return np.asarray(np.take_along_axis(ordered, np.asarray(middle)[None], axis=0)[0])
