"""What science code may ask of a device."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import Any

from ifdg_gpu.datasets.arrays import Array, HostArray

STACK_PLANES = WEIGHT, MEAN_REAL, MEAN_IMAG, SCATTER, WEIGHT_SQUARED, FOLD = range(6)
"""The planes of a running stack; see `Backend.stack_ratios`."""

PHASE_TABLE_STRIDE = 128
"""Samples between the entries of a coarse phase table; see `Backend.add_shifted`."""

HALO = 2
"""The cells of zeros round a wavefield; see `Backend.advance_wave`."""

DEVICE_SHARE = 0.75
"""Of a GPU's free memory. The rest is for the libraries' work areas, and for gaps in the pool."""


class Backend(ABC):
    """An array namespace with FFTs and hot loops.

    Arrays are C-contiguous, and float32, complex64 or int64 unless said otherwise. They cross
    between host and device only through `upload`, `streamed` and `download`. Methods may be
    called from several threads at once.
    """

    name: str
    xp: Any
    """NumPy, or a namespace that behaves like it."""
    threads: int
    """How many batches of maps are worth computing at once."""
    batch_bytes: int
    """The size of array that the device handles best in one call."""
    copies_of_a_map: int
    """How many times over the maps of a batch are held while it is worked on."""

    @abstractmethod
    def describe(self) -> str:
        """Return the name, with the device or the reason for having none."""

    @abstractmethod
    def session(self) -> AbstractContextManager[object]:
        """Return the context that a run happens in."""

    def enter_thread(self) -> None:
        """Prepare a new thread to take part in the session."""
        return

    def synchronize(self) -> None:
        """Wait for the work that has been queued."""
        return

    def release(self) -> None:
        """Give back the memory that is kept for reuse."""
        return

    def free_device_memory(self) -> int | None:
        """Return the bytes free on the device, if it has memory of its own."""
        return None

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, MemoryError)

    @abstractmethod
    def upload(self, array: HostArray) -> Array:
        """Return a contiguous device array, which may share memory with `array`."""

    @abstractmethod
    def download(self, array: Array) -> HostArray:
        """Return a host array, which may share memory with `array`."""

    @abstractmethod
    def streamed(self, block: Array) -> AbstractContextManager[Array]:
        """Lend a large contiguous block to the device, for the work queued inside the context."""

    @abstractmethod
    def fft2(self, maps: Array) -> Array:
        """Transform the last two axes. May overwrite `maps`."""

    @abstractmethod
    def ifft2(self, maps: Array) -> Array:
        """Invert `fft2`. May overwrite `maps`."""

    @abstractmethod
    def rfft(self, traces: Array, size: int) -> Array:
        """Transform the last axis, padded with zeros to `size`."""

    @abstractmethod
    def irfft(self, spectra: Array, size: int) -> Array:
        """Invert `rfft`."""

    @abstractmethod
    def box_mean(self, image: Array, size: int) -> Array:
        """Return the mean over size x size nodes, with zeros beyond the edges."""

    @abstractmethod
    def extract_windows(
        self, traces: Array, rows: Array, first: Array, flat: Array, taper: float, length: int
    ) -> Array:
        """Cut `length` samples from trace `rows[i]`, from `first[i]` on, and apply the mask.

        The mask is 1 from `flat[i, 0]` to `flat[i, 1]`, in samples after `first[i]`, and falls
        to 0 as a cosine over `taper` samples outside that. Where it is 0, and past the end of
        the trace, the result is 0 whatever the trace holds.
        """

    @abstractmethod
    def add_shifted(
        self, spectra: Array, nodes: Array, parts: Array, delay: Array, coarse: Array, fine: Array
    ) -> None:
        """Add window i's spectrum, delayed by `delay[i]` samples, to `spectra[:, nodes[i]]`.

        Rows 2f and 2f + 1 of `parts` hold the real and imaginary parts at frequency f. The phase
        factor of a delay d is `coarse[f, d // PHASE_TABLE_STRIDE] * fine[f, d % ...]`.
        """

    @abstractmethod
    def ring_power(self, maps: Array, cells: Array, bounds: Array) -> Array:
        """Return, for each flat map and ring r, the sum of |map|² over its cells.

        Ring r has the cells `cells[bounds[r]:bounds[r + 1]]`.
        """

    @abstractmethod
    def filter_and_differentiate(self, maps: Array, ky: Array, kx: Array, shapes: Array) -> Array:
        """Return G·map and -k²·G·map, as an array (2, map, y, x) in the wavenumber domain.

        With row (sigma, 1 / k0², order) of `shapes`, G = (k² / k0²)^order exp(-k² sigma² / 2).
        """

    @abstractmethod
    def stack_ratios(
        self, stack: Array, pair: Array, weight: Array, clearance: Array, rules: Array, equal: bool
    ) -> None:
        """Add the ratios -Laplacian / field of one gather to `stack` (map, plane, y, x).

        `pair` holds the field and its Laplacian, possibly padded at the far ends. With row
        (gain, reach) of `rules`, a node counts if its `clearance` is at least reach, with the
        weight a = gain · `weight` · |field|², or without the last factor if `equal`.
        The planes hold the sum of a, the weighted mean ratio, the sum of a·|ratio - mean|²,
        the sum of a², and the count. Centred sums stay accurate in float32; raw ones would not.
        Further planes are left alone.
        """

    @abstractmethod
    def nan_median(self, image: Array, size: int) -> Array:
        """Return the median of the numbers among size x size nodes, with mirrored edges.

        A NaN stays NaN.
        """

    @abstractmethod
    def shift_phase(self, maps: Array, scale: Array, lengths: Array, rates: Array) -> Array:
        """Return `maps` (map, node) times `scale` (node) times exp(i · rate · length).

        `lengths` (node) and `rates` (map) are float64. What is not finite becomes 0.
        """

    @abstractmethod
    def sparse_product(self, maps: Array, bounds: Array, columns: Array, weights: Array) -> Array:
        """Return the product of a real CSR matrix, with int32 indices, and each complex map."""

    @abstractmethod
    def carrier_ratios(
        self, field: Array, members: Array, stencils: Array, rays: Array, rules: Array
    ) -> Array:
        """Return -lap V / (k² V) for V = field · exp(-i k r) / sqrt(r), on (map, 4, site).

        `field` is on (map, site). `members` (member, site) holds int32 site numbers, each site's
        own first. `stencils` (3, member, site) turn log(member / own) into its derivatives to the
        east and north, and its Laplacian. `rays` (3, site) holds the direction from the source,
        and 1 / r. With row (k, share) of `rules`, only that share of the Laplacian counts.

        The planes are the real and imaginary parts, and the local wavenumber to the east and
        north, over k. All are 0 where a member is.
        """

    @abstractmethod
    def add_covariances(self, sums: Array, samples: Array, members: Array, weight: Array) -> None:
        """Add samples of a field (sample, station) to the covariance of each node's neighbours.

        `members` (member, node) holds station numbers. Row i (i + 1) / 2 + j of `sums`
        (row, node), for j <= i, gains the sum over samples of `weight` (sample, node) times
        Re(conj(member i) · member j).
        """

    @abstractmethod
    def bessel_misfit(
        self, covariance: Array, places: Array, metrics: Array, damping: Array, table: Array
    ) -> Array:
        """Compare each node's covariance C, packed as by `add_covariances`, with trial media.

        `places` (3, member, node) holds east, north, and 1 or 0 for whether a member counts.
        With row (a, b, c) of `metrics` (trial, 3, node), members (x, y) apart have the model
        K = J0(sqrt(a x² + b x y + c y²)), plus `damping` on the diagonal. Row n of `table` is
        the cubic in z, constant first, that gives J0(sqrt(n + z)). The result (trial, 3, node)
        is trace(C / K), trace(1 / K) and log det K, over the members that count.
        """

    @abstractmethod
    def mode_counts(self, layers: Array, omega: Array, velocity: Array, love: bool) -> Array:
        """Return how many modes have a lower frequency than a trial, at the trial's wavenumber.

        `layers` (column, 4, layer) holds thickness, vp, vs and density, from the top down to a
        half-space; vs is 0 in water, and a layer of no thickness is skipped. Trials pair each
        `omega` (rad/s) with each phase `velocity` (column, trial), which is below the
        half-space's vs. The result is (column, omega, trial). Here and below, reals are float64.
        """

    @abstractmethod
    def modal_roots(self, layers: Array, tasks: Array, tolerance: float, love: bool) -> Array:
        """Return the phase velocities (column, task) at which that count steps past a level.

        `tasks` (column, 5, task) holds omega, the level, a velocity at which the count does not
        exceed it, one at which it does unless the result is to be NaN, and a guess or NaN.
        A root is interpolated in a bracket that holds no other, of relative width `tolerance`.
        """

    @abstractmethod
    def modal_sensitivities(self, layers: Array, omega: Array, roots: Array, love: bool) -> Array:
        """Return d ln(root) / d ln(layers), on (column, 4, layer, task), at each task's `omega`."""

    @abstractmethod
    def advance_wave(
        self,
        wave: Array,
        medium: Array,
        memory: Array,
        stencils: Array,
        profiles: Array,
        width: int,
        stress: bool,
        top: int,
        bottom: int,
    ) -> None:
        """Update the stresses or the velocities of `wave` (field, z, y, x) from `top` to `bottom`.

        Axes are numbered x, z, y; a plane has two, and one cell with no halo along y. The fields
        are the velocities, the normal stresses, and the shear stresses xz, xy and zy. `medium`
        holds the factors of their updates: 1 / density for each velocity, lambda, 2 mu, and mu
        for each shear stress.

        Both arrays are 0 in their halos. Velocity i, or the stress that drives it, is
        differentiated along axis a with the four weights `stencils[a, 2 * stress + (i == a), n]`,
        where n is the cell along z and else 0. They start two cells back if the result lies on a
        face, and else one. Within `width` cells of the sides and the bottom, a memory
        m = decay · m + gain · derivative is added to the derivative. `memory[stress, i]` holds
        the strips across x, z and y in turn. `profiles[a]` holds gain and decay at centres, the
        same at faces, and a sponge s: all fields are multiplied by 1 + s_z (s_x s_y - 1).
        """

    @abstractmethod
    def add_sparse(
        self,
        target: Array,
        rows: Array,
        bounds: Array,
        columns: Array,
        weights: Array,
        source: Array,
    ) -> None:
        """Add to the distinct `rows` of a vector the product of a CSR matrix with `source`."""
