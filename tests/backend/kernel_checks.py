"""Each hot loop against a few lines of float64 NumPy. Every backend runs the same checks."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy.special import j0

from ifdg_gpu.backend.loops.carrier import (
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
from ifdg_gpu.backend.loops.waves import add_sparse, advance_wave
from ifdg_gpu.backend.loops.windows import SPARE_WAVES, Masks, add_window_spectra, has_data
from ifdg_gpu.gradiometry.neighbours.averaging import sparse_parts
from tests.support.layered_media import random_model, scanned_roots

SHAPES = [(1, 1), (3, 70), (33, 5), (17, 257)]


def noise(*shape, dtype=np.float32):
    values = np.random.default_rng(shape).standard_normal((2, *shape))
    return (values[0] + 1j * values[1] if dtype == np.complex64 else values[0]).astype(dtype)


class KernelChecks:
    """Subclasses supply the fixture `backend`."""

    @pytest.mark.parametrize(("count", "width", "length"), [(1, 1, 1), (7, 5, 31), (45, 20, 300)])
    @pytest.mark.parametrize(("order", "overwrite"), [("C", False), ("F", False), ("F", True)])
    def test_add_window_spectra(self, backend, count, width, length, order, overwrite):
        random, pitch = np.random.default_rng(0), width + 3
        offsets, places = random.uniform(0, 1, 4 * pitch), np.arange(2 * length) * 1.5 - 0.25
        lines = [[0.1, 1, 1, 2, gate, 1.5, 1.2, 1.4, 0.4, 2.5, 0.2] for gate in (0, 0.5)]
        rules, bands = length * np.array(lines), np.array([0, count // 2, count])
        waves = noise(2 * length, count + SPARE_WAVES, dtype=np.complex64)
        expected = noise(count, 4 * pitch, dtype=np.complex64)
        spectra = (
            backend.upload(expected.T.copy()).T if order == "F" else backend.upload(expected + 0)
        )
        blocks, values = [[0, 1, 1, width, pitch, length, length]], []
        blocks.append([width * length, pitch + 2, 3, width, pitch, 0, 2 * length])
        for _, corner, height, _, _, first, size in blocks:
            nodes = (corner + pitch * np.arange(height)[:, None] + np.arange(width)).ravel()
            traces, own, heard = noise(len(nodes), size), slice(first, first + size), False
            expected[:, nodes] *= not overwrite
            for rule, rows in zip(rules, map(slice, bands, bands[1:]), strict=True):
                torus, gate = (rule[0:8:2] + rule[1:8:2] * offsets[nodes, None]).T.reshape(2, 2, -1)
                begin, end = np.clip(gate, *torus)[..., None]
                outside = np.maximum(
                    begin.clip(rule[8]) - places[own], places[own] - end.clip(max=rule[9])
                )
                mask = 0.5 + 0.5 * np.cos(np.pi * np.clip(outside / rule[10], 0, 1))
                expected[rows, nodes] += ((traces * mask) @ waves[own, rows]).T
                heard |= outside < 1.01 * rule[10]
            values.append(np.where(heard, traces, np.nan).ravel())
        arrays = map(backend.upload, (np.concatenate(values), np.array(blocks), offsets))
        # Pieces of three samples, with two values each.
        masks = Masks(*map(backend.upload, (bands, rules, places.astype("f4"), waves)), 3, 2)
        add_window_spectra(backend, spectra, *arrays, masks, 3 * width, overwrite)
        assert_allclose(backend.download(spectra), expected, atol=1e-4)

    @pytest.mark.parametrize("order", "CF")
    def test_has_data(self, backend, order):
        values = np.resize(np.array([0, 1e-30j, np.nan, 2, np.inf], np.complex64), (4, 301))
        spectra = backend.upload(values.T).T if order == "F" else backend.upload(values)
        found = has_data(backend, spectra, backend.upload(np.array([0, 3])))
        assert (backend.download(found) == (np.isfinite(values) & (values != 0))[[0, 3]]).all()

    @pytest.mark.parametrize(("maps", "size"), [*SHAPES, (2, 5000)])
    def test_ring_power(self, backend, maps, size):
        ring = np.random.default_rng(0).choice([0, 1, 3, 4], size)
        values = noise(maps, size, dtype=np.complex64)
        bounds = np.concatenate([[0], np.cumsum(np.bincount(ring, minlength=5))])
        found = ring_power(backend, *map(backend.upload, (values, np.argsort(ring), bounds)))
        expected = [np.bincount(ring, np.abs(row) ** 2, 5) for row in values]
        assert_allclose(backend.download(found), expected, rtol=1e-5)

    @pytest.mark.parametrize(("ny", "nx"), SHAPES)
    def test_filter_and_differentiate(self, backend, ny, nx):
        maps = noise(3, ny, nx, dtype=np.complex64)
        ky, kx = ((2 * np.pi * np.fft.fftfreq(n)).astype(np.float32) for n in (ny, nx))
        shapes = np.array([[0, 1, 0], [1.5, 2, 0], [4, 3, 2]], np.float32)
        sigma, inverse_k02, order = shapes.T[..., None, None].astype(float)
        k2 = ky[:, None] ** 2 + kx**2
        field = maps * (k2 * inverse_k02) ** order * np.exp(-k2 * sigma**2 / 2)
        found = filter_and_differentiate(backend, *map(backend.upload, (maps, ky, kx, shapes)))
        assert_allclose(backend.download(found), [field, -k2 * field], rtol=1e-4, atol=1e-8)

    @pytest.mark.parametrize("equal", [False, True])
    @pytest.mark.parametrize(("ny", "nx"), SHAPES)
    def test_stack_ratios(self, backend, ny, nx, equal):
        pairs = noise(4, 2, 2, ny + 1, nx + 3, dtype=np.complex64)
        weights, clearances = np.abs(noise(4, ny, nx)), noise(4, ny * nx).reshape(4, ny, nx)
        clearances[0] = 9
        rules = np.array([[2, -0.5], [0.5, 0]], np.float32)
        stack = backend.upload(np.zeros((2, len(STACK_PLANES), ny, nx), np.float32))
        for shot in zip(pairs, weights, clearances, strict=True):
            stack_ratios(backend, stack, *map(backend.upload, (*shot, rules)), equal)

        field, laplacian = np.moveaxis(pairs[..., :ny, :nx].astype(complex), 1, 0)
        gain, reach = rules.T[..., None, None]
        a = gain * weights[:, None] * (clearances[:, None] >= reach)
        a, ratio = a * (1 if equal else np.abs(field) ** 2), -laplacian / field
        mean = (a * ratio).sum(0) / a.sum(0)
        scatter = (a * np.abs(ratio - mean) ** 2).sum(0)
        expected = [a.sum(0), mean.real, mean.imag, scatter, (a * a).sum(0), (a > 0).sum(0)]
        assert_allclose(backend.download(stack), np.stack(expected, 1), rtol=1e-4, atol=1e-5)

    @pytest.mark.parametrize("size", [1, 3, 5, 15])
    @pytest.mark.parametrize(("ny", "nx"), [(4, 4), (19, 45)])
    def test_nan_median(self, backend, ny, nx, size):
        image = np.round(noise(ny, nx), 1)
        image[image > 0.5] = np.nan
        windows = sliding_window_view(np.pad(image, size // 2, "symmetric"), (size, size))
        with warnings.catch_warnings(action="ignore"):
            expected = np.where(np.isnan(image), np.nan, np.nanmedian(windows, axis=(2, 3)))
        found = nan_median(backend, backend.upload(image), size)
        assert_allclose(backend.download(found), expected, rtol=1e-6)

    @pytest.mark.parametrize(("ny", "nx"), SHAPES)
    def test_box_mean(self, backend, ny, nx):
        image = noise(ny, nx)
        expected = sliding_window_view(np.pad(image, 4), (9, 9)).mean(axis=(2, 3))
        found = box_mean(backend, backend.upload(image), 9)
        assert_allclose(backend.download(found), expected, atol=1e-6)

    @pytest.mark.parametrize(("count", "nodes"), [(1, 1), (7, 300)])
    def test_add_covariances(self, backend, count, nodes):
        samples, weight = noise(3, 40, dtype=np.complex64), noise(3, nodes)
        members, (i, j) = (
            np.random.default_rng(0).integers(0, 40, (count, nodes)),
            np.tril_indices(count),
        )
        before, values = noise(len(i), nodes), samples[:, members].astype(complex)
        expected = before + ((values[:, i].conj() * values[:, j]).real * weight[:, None]).sum(0)
        sums = backend.upload(before)
        add_covariances(backend, sums, *map(backend.upload, (samples, members, weight)))
        assert_allclose(backend.download(sums), expected, atol=1e-5)

    @pytest.mark.parametrize(
        ("count", "nodes", "damping"), [(1, 1, 1), (6, 70, 0.1), (32, 17, 1e-4)]
    )
    def test_bessel_misfit(self, backend, count, nodes, damping):
        places = 1.5 * noise(3, count, nodes)
        places[2], places[2, 0] = places[2] > -2, 1
        metrics = np.array([[1, 0, 1], [1.2, -0.3, 0.8], [400, 0, 0]], np.float32)[
            ..., None
        ].repeat(nodes, 2)
        x, y = places[:2, :, None].astype(float) - places[:2, None]
        covariance = j0(np.hypot(x, y))
        packed = covariance[np.tril_indices(count)].astype(np.float32)
        arrays = packed, places, metrics, np.full(nodes, damping, np.float32), bessel_table()
        found = backend.download(bessel_misfit(backend, *map(backend.upload, arrays)))
        for trial, node in np.ndindex(3, nodes):
            kept, (a, b, c) = np.ix_(*[places[2, :, node] > 0] * 2), metrics[trial, :, node]
            phase = np.minimum(np.sqrt(a * x * x + b * x * y + c * y * y), np.sqrt(128**2 - 1))
            model = (j0(phase[..., node]) + damping * np.eye(count))[kept]
            inverse = np.linalg.inv(model)
            traces = np.sum(inverse * covariance[..., node][kept]), np.trace(inverse)
            expected = *traces, np.linalg.slogdet(model)[1]
            assert_allclose(found[trial, :, node], expected, rtol=2e-5 + 1e-6 / damping, atol=1e-5)

    @pytest.mark.parametrize("seed", [1, 2, 6])
    @pytest.mark.parametrize("love", [False, True])
    def test_modes(self, backend, seed, love):
        model, band = random_model(seed)
        # Two layers of water, and one of no thickness.
        model = np.insert(model, [0, -1], np.array([[30, 1480, 0, 1020], [0, 900, 50, 1500]]).T, 1)
        layers, omega = backend.upload(model[None]), np.full(3, 2 * np.pi * band[4])
        expected = scanned_roots(model, band[4], 3, love, 3000)
        assert np.isfinite(expected[0])
        trials = expected[None, np.isfinite(expected)] * (1 - 1e-6)
        counts = mode_counts(backend, layers, *map(backend.upload, (omega, trials)), love)
        assert (backend.download(counts) == np.arange(trials.size)).all()

        guess = [np.nan, *(1.01 * expected[1:])]
        tasks = np.array([np.broadcast_arrays(omega, range(3), 5, model[2, -1] * 0.999999, guess)])
        roots = modal_roots(backend, layers, backend.upload(tasks), 1e-10, love)
        assert_allclose(backend.download(roots)[0], expected, rtol=1e-8)

        found = backend.download(
            modal_sensitivities(backend, layers, backend.upload(omega), roots, love)
        )
        nudge = 1e-6 * noise(*model.shape, dtype=float)
        up, down = (
            scanned_roots(model * (1 + n), band[4], 3, love, 2, expected * [[0.999], [1.001]])
            for n in (nudge, -nudge)
        )
        assert_allclose(np.tensordot(nudge, found[0]), np.log(up / down) / 2, atol=1e-11, rtol=1e-4)

    @pytest.mark.parametrize("shape", [(5, 1, 9), (5, 7, 37)])
    @pytest.mark.parametrize("stress", [False, True])
    def test_advance_wave(self, backend, shape, stress):
        axes, width = 2 if shape[1] == 1 else 3, 2
        halos = [(2, 2), (2 * axes - 4,) * 2, (2, 2)]
        fields, medium = (
            noise(axes * (axes + 3) // 2, *shape),
            noise(axes * (axes + 1) // 2 + 2, *shape),
        )
        stencils, profiles = noise(axes, 4, max(shape), 4), noise(axes, 5, max(shape))
        stencils[0], stencils[2:] = stencils[0, :, :1], stencils[2:, :, :1]
        places = [(2, 0, 1)[a] for a in range(axes)]
        index = [np.indices(shape)[place] for place in places]
        in_edge = [
            (n >= n.max() + 1 - width) | ((n < width) & (a != 1)) for a, n in enumerate(index)
        ]
        strips = np.cumsum([0, *(edge.sum() for edge in in_edge)])
        memory = noise(2, axes, strips[-1])
        remembered, expected = memory.astype(float), fields.astype(float)

        def term(i, a):
            field = i if stress else axes + a if i == a else 2 * axes + i + a - 1
            n, to_face = index[a], int((i == a) != stress)
            padded = np.pad(fields[field], [(2, 2) if p == places[a] else (0, 0) for p in range(3)])
            taps = [np.take_along_axis(padded, n + 1 - to_face + t, places[a]) for t in range(4)]
            slope = np.einsum(
                "t...,...t", taps, stencils[a, 2 * stress + (i == a)][n].astype(float)
            )
            kept, (gain, decay) = (
                remembered[int(stress), i, strips[a] : strips[a + 1]],
                profiles[a, 2 * to_face :][:2],
            )
            kept[:] = decay[n][in_edge[a]] * kept + (gain[n] * slope)[in_edge[a]]
            slope[in_edge[a]] += kept
            return slope

        rates = np.array([[term(i, a) for a in range(axes)] for i in range(axes)])
        sponges = [profiles[a, 4][index[a]] for a in range(axes)]
        changed = slice(axes, None) if stress else slice(axes)
        expected[changed] *= 1 + sponges[1] * (np.prod(sponges[::2], axis=0) - 1)
        for i in range(axes):
            if not stress:
                expected[i] += medium[i] * rates[i].sum(axis=0)
                continue
            expected[axes + i] += medium[axes] * np.trace(rates) + medium[axes + 1] * rates[i, i]
            for j in range(i):
                expected[2 * axes + i + j - 1] += medium[axes + i + j + 1] * (
                    rates[i, j] + rates[j, i]
                )

        arrays = (
            np.pad(fields, [(0, 0), *halos]),
            np.pad(medium, [(0, 0), *halos]),
            memory,
            stencils,
            profiles,
        )
        arrays = [backend.upload(array) for array in arrays]
        for depths in ((0, 2), (2, shape[0])):
            advance_wave(backend, *arrays, width, stress, *depths)
        assert_allclose(backend.download(arrays[0]), np.pad(expected, [(0, 0), *halos]), atol=1e-4)
        assert_allclose(backend.download(arrays[2]), remembered, atol=1e-5)

    @pytest.mark.parametrize(("maps", "nodes"), SHAPES)
    @pytest.mark.parametrize("part", [np.s_[:, :], np.s_[:1], np.s_[:, :1]])
    def test_shift_phase(self, backend, maps, nodes, part):
        random, values = np.random.default_rng(0), noise(nodes, maps, dtype=np.complex64)
        values[0, -1], scale = np.nan, noise(nodes, maps)[part]
        lengths, rates = random.uniform(0, 4e6, nodes), random.random(maps)
        expected = np.nan_to_num(values * scale * np.exp(1j * rates * lengths[:, None]))
        expected[:, : maps // 3] = values[:, : maps // 3]
        given = [backend.upload(array) for array in (values, scale, lengths, rates)]
        shift_phase(backend, *given, slice(maps // 3, None))
        assert_allclose(backend.download(given[0]), expected, atol=1e-5)

    @pytest.mark.parametrize(("maps", "nodes"), SHAPES)
    @pytest.mark.parametrize("dtype", [np.float32, np.complex64])
    def test_sparse_product(self, backend, maps, nodes, dtype):
        matrix = scipy.sparse.csr_array(noise(300, nodes) * (noise(nodes, 300).T > 0.5))
        values = noise(nodes, maps, dtype=dtype)
        parts = values, matrix.indptr, matrix.indices, matrix.data
        found = sparse_product(backend, *map(backend.upload, parts))
        assert_allclose(backend.download(found), matrix.toarray() @ values, atol=2e-5)

    @pytest.mark.parametrize(("maps", "count"), SHAPES)
    @pytest.mark.parametrize("scale", [1, 1e-25])
    def test_carrier_ratios(self, backend, maps, count, scale):
        random, shape = np.random.default_rng(0), (2 * count, maps + 1)
        logs = random.uniform(-1, 1, shape) + 9j * random.random(shape)
        field, measured = (scale * np.exp(logs)).astype(np.complex64), random.random(2 * count)
        field[4:7, 1] = field[9:10] = 0
        smoothing = np.kron(np.eye(count), [0.95, 0.05]).astype(np.float32)
        members = np.column_stack([np.arange(count), random.integers(0, count, (count, 4))])
        stencils, places = noise(count, 5, 3) / 3, random.uniform(1, 9, (count, 3)).astype("f4")
        rules = (
            random.uniform(0.5, 1, (7, maps + 1)) * [[1], [1], [1], [5], [1], [14], [1]]
        ).astype("f4")
        sites = (
            *sparse_parts(scipy.sparse.csr_array(smoothing)),
            members.astype("i4"),
            stencils,
            places,
        )
        given = map(backend.upload, (field, measured.astype(np.float32)))
        sites, part = Sites(*map(backend.upload, sites)), slice(1, maps + 1)
        found = carrier_ratios(backend, *given, sites, backend.upload(rules), (0.5, -1), part, True)

        smooth, (k, share, _, foot, rise, end, fall) = (
            smoothing @ field[:, part].astype(complex),
            rules[:, part],
        )
        r = np.hypot(*(rays := (places[:, :2] - [0.5, -1]).T[..., None]))
        with np.errstate(all="ignore"):
            steps = np.log(smooth[members] / smooth[:, None])
            *slopes, curvature = np.einsum("smk,smf->ksf", stencils[:, 1:], steps[:, 1:])
            gradient = np.array(slopes) + (-1j * k - 0.5 / r) * rays / r
            ratio = -((gradient**2).sum(axis=0) - 1j * k / r + share * curvature) / k**2
        known = field[:, part] != 0
        ramps = (r - foot) * rise, (end - r) * fall, k * r / np.pi - 1, 10 * smoothing @ known - 9
        ramps = np.clip([np.minimum(*ramps[:2]), *ramps[2:]], 0, 1)
        prior = places[:, 2:] * ramps.prod(axis=0) * (smoothing @ (known * measured[:, None]))
        expected = np.stack([prior, ratio.real, ratio.imag, *-gradient.imag / k], axis=1)
        expected = np.where(np.isfinite(ratio)[:, None], expected, 0)
        assert_allclose(backend.download(found), expected, atol=2e-4, rtol=1e-4)

    @pytest.mark.parametrize(("maps", "count"), [*SHAPES, (2, 2100)])
    @pytest.mark.parametrize("planes", [3, 5])
    def test_stack_carrier(self, backend, maps, count, planes):
        random, ratios = np.random.default_rng(0), 4 * noise(count, planes, maps)
        ratios[:, 0], rules = ratios[:, 0].clip(0), np.abs(noise(7, maps + 1))
        members = np.column_stack([np.arange(count), random.integers(0, count, (count, 4))])
        expected = noise(maps + 1, 3 + 13 * count)
        given = [backend.upload(a) for a in (expected + 0, ratios, members.astype("i4"), rules)]
        stack_carrier(backend, *given, 1, 3)

        prior, real, imag, *slopes = ratios.transpose(1, 0, 2).astype(float)
        counts = prior[members] * ((members != members[:, :1]) | (np.arange(5) == 0))[..., None]
        misfit = (counts * (imag**2).clip(max=100)[members]).sum(1) / counts.sum(1).clip(1e-20)
        weight, e, t = prior / (misfit / rules[2, 1:] + 1), (real - 1).clip(-3, 3), imag.clip(-3, 3)
        factors = [1 + 0 * e, weight, e, e * e, t, t * t]
        if slopes:
            x, y = np.clip(slopes, -2, 2)
            a, b = x * x - y * y, -2 * x * y
            factors += [a, b, a * a, a * b, b * b, e * a, e * b]
        expected[1:, 3 : 3 + len(factors) * count] += (weight * factors).reshape(-1, maps).T
        assert_allclose(backend.download(given[0]), expected, atol=1e-4, rtol=1e-5)

    def test_count_traces(self, backend):
        random, expected = np.random.default_rng(0), noise(5, 400)
        present, kinds = (noise(2, 300) > -1).astype(np.uint8), np.array([0, 0, 1, 1, 0])
        offsets, scale, rules = random.uniform(0, 9, 300), noise(300).clip(0), np.abs(noise(7, 5))
        rules[3] *= 4
        rules[5] += 6
        given = [backend.upload(a) for a in (expected + 0, present, kinds, offsets, scale, rules)]
        count_traces(backend, *given, slice(1, 4))
        k, foot, end = rules[[0, 3, 5], 1:4, None]
        inside = (offsets > foot) & (offsets < end) & (k * offsets > np.pi)
        expected[1:4, :300] += inside & (scale > 0) & present[kinds[1:4]]
        assert_allclose(backend.download(given[0]), expected)

    def test_add_sparse(self, backend):
        matrix = scipy.sparse.csr_array(noise(300, 40) * (noise(40, 300).T > 1))
        target, source, rows = noise(600), noise(40), 2 * np.arange(300)[::-1]
        expected = target.copy()
        expected[rows] += matrix.toarray() @ source
        parts = (
            target,
            rows,
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int64),
            matrix.data,
            source,
        )
        add_sparse(backend, *(given := [backend.upload(part) for part in parts]))
        assert_allclose(backend.download(given[0]), expected, atol=1e-5)
