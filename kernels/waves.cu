// Elastic and acoustic waves on a staggered grid. Axes are numbered x, z, y.
#include "common.cuh"

constexpr int HALO = 2;

// One field has fewer than 2^31 cells, but all together may have more.
template <int axes> struct Cell {
    const float *wave, *stencils, *profiles;
    float* memory;  // of this half step
    int nz, ny, nx, width, longest, at, z, y, x;
    index_t strips, size;

    // Differentiates a velocity, or the stress that drives it, with what the edges add.
    template <bool STRESS> __device__ float term(int component, int axis) const {
        const bool is_along = component == axis, to_face = is_along != STRESS;
        const int length = nx + 2 * HALO, lines = ny + 2 * HALO * (axes - 2);
        const int stride = axis == 0 ? 1 : axis == 1 ? lines * length : length;
        const int index = axis == 0 ? x : axis == 1 ? z : y;
        const int field = STRESS ? component : is_along ? axes + axis : 2 * axes + component + axis - 1;
        const float* f = wave + field * size + at - (1 + to_face) * stride;
        const float* w = stencils + ((axis * 4 + 2 * STRESS + is_along) * longest + (axis == 1 ? z : 0)) * 4;
        const float slope = w[0] * f[0] + w[1] * f[stride] + w[2] * f[2 * stride] + w[3] * f[3 * stride];

        const int past = index - ((axis == 0 ? nx : axis == 1 ? nz : ny) - width);
        if (past < 0 && (axis == 1 || index >= width)) return slope;
        const int strip = past < 0 ? index : past + width;
        const int place = axis == 0 ? (z * ny + y) * 2 * width + strip
            : axis == 1 ? 2 * width * nz * ny + (past * ny + y) * nx + x
                        : width * ny * (2 * nz + nx) + (z * 2 * width + strip) * nx + x;
        const float* gain = profiles + (axis * 5 + 2 * to_face) * longest + index;
        float& kept = memory[component * strips + place];
        kept = gain[longest] * kept + gain[0] * slope;
        return slope + kept;
    }
};

template <int axes, bool stress> __device__ void advance(
    float* wave, const float* medium, float* memory, const float* stencils, const float* profiles,
    int nz, int ny, int nx, int width, int longest, index_t strips, int top, int bottom) {
    const int rim = HALO * (axes - 2), length = nx + 2 * HALO, lines = ny + 2 * rim;
    const index_t size = (nz + 2 * HALO) * lines * length;
    FOR_EACH(row, y, (bottom - top) * ny) {
        FOR_EACH(across, x, nx) {
            const int z = top + (int)row / ny, y = (int)row % ny, x = across;
            const int at = ((z + HALO) * lines + y + rim) * length + HALO + x;
            const Cell<axes> cell = {wave, stencils, profiles, memory + stress * axes * strips,
                                     nz, ny, nx, width, longest, at, z, y, x, strips, size};
            const float sponge = profiles[4 * longest + x] * (axes == 3 ? profiles[14 * longest + y] : 1.0f);
            const float share = profiles[9 * longest + z], damping = (1.0f - share) + share * sponge;
            float* own = wave + at;
            const float* factors = medium + at;
            if (!stress) {
                for (int i = 0; i < axes; ++i) {
                    float force = cell.template term<false>(i, 0) + cell.template term<false>(i, 1);
                    if (axes == 3) force += cell.template term<false>(i, 2);
                    own[i * size] = damping * own[i * size] + factors[i * size] * force;
                }
                continue;
            }
            const float xx = cell.template term<true>(0, 0), zz = cell.template term<true>(1, 1);
            const float yy = axes == 3 ? cell.template term<true>(2, 2) : 0.0f;
            const float shared = factors[axes * size] * (xx + zz + yy);
            const float twice_rigidity = factors[(axes + 1) * size];
            for (int i = 0; i < axes; ++i) {
                float& normal = own[(axes + i) * size];
                normal = damping * normal + twice_rigidity * (i == 0 ? xx : i == 1 ? zz : yy) + shared;
                for (int j = 0; j < i; ++j) {
                    float& shear = own[(2 * axes + i + j - 1) * size];
                    shear = damping * shear + factors[(axes + i + j + 1) * size]
                        * (cell.template term<true>(i, j) + cell.template term<true>(j, i));
                }
            }
        }
    }
}

// x runs along a row of the grid, and y over the rows.
extern "C" __global__ void advance_wave(
    float* __restrict__ wave, const float* __restrict__ medium, float* __restrict__ memory,
    const float* __restrict__ stencils, const float* __restrict__ profiles, int nz, int ny, int nx,
    int width, int longest, index_t strips, int top, int bottom, int axes, int stress) {
#define ADVANCE(...) advance<__VA_ARGS__>( \
    wave, medium, memory, stencils, profiles, nz, ny, nx, width, longest, strips, top, bottom)
    if (axes == 2) stress ? ADVANCE(2, true) : ADVANCE(2, false);
    else stress ? ADVANCE(3, true) : ADVANCE(3, false);
}

extern "C" __global__ void add_sparse(
    float* target, const index_t* rows, const index_t* bounds, const index_t* columns,
    const float* weights, const float* source, index_t count) {
    FOR_EACH(n, x, count) {
        float total = 0.0f;
        for (index_t entry = bounds[n]; entry < bounds[n + 1]; ++entry)
            total += weights[entry] * source[columns[entry]];
        target[rows[n]] += total;
    }
}
