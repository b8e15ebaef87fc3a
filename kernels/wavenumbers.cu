// What happens between the forward and the inverse FFT of a batch of maps.
#include "common.cuh"

constexpr int RING_THREADS = 64;

// A block of RING_THREADS sums one ring; y runs over maps. A ring's cells are listed row by
// row, so neighbouring threads read the short runs that the ring has in each row.
extern "C" __global__ void ring_power(
    const float2* __restrict__ maps, const index_t* __restrict__ cells,
    const index_t* __restrict__ bounds, float* __restrict__ power, index_t map_count,
    index_t map_size, index_t ring_count) {
    __shared__ float sums[RING_THREADS];
    const int lane = threadIdx.x;
    for (index_t m = blockIdx.y; m < map_count; m += gridDim.y) {
        for (index_t ring = blockIdx.x; ring < ring_count; ring += gridDim.x) {
            float sum = 0.0f;
            for (index_t n = bounds[ring] + lane; n < bounds[ring + 1]; n += RING_THREADS)
                sum += power_of(maps[m * map_size + cells[n]]);
            sums[lane] = sum;
            for (int half = RING_THREADS / 2; half > 0; half /= 2) {
                __syncthreads();
                if (lane < half) sums[lane] += sums[lane + half];
            }
            if (lane == 0) power[m * ring_count + ring] = sums[0];
            __syncthreads();
        }
    }
}

// x runs over the cells of a map, y over maps.
extern "C" __global__ void filter_and_differentiate(
    const float2* __restrict__ maps, const float* __restrict__ ky, const float* __restrict__ kx,
    const float* __restrict__ shapes, float2* __restrict__ pair, index_t map_count, index_t ny,
    index_t nx) {
    const index_t size = ny * nx;
    FOR_EACH(cell, x, size) {
        const float k2 = ky[cell / nx] * ky[cell / nx] + kx[cell % nx] * kx[cell % nx];
        FOR_EACH(m, y, map_count) {
            const float sigma = shapes[3 * m], ratio = k2 * shapes[3 * m + 1];
            float gain = expf(-0.5f * sigma * sigma * k2);
            for (int order = (int)shapes[3 * m + 2]; order > 0; --order) gain *= ratio;
            const float2 value = maps[m * size + cell];
            const float2 field = make_float2(gain * value.x, gain * value.y);
            pair[m * size + cell] = field;
            pair[(map_count + m) * size + cell] = make_float2(-k2 * field.x, -k2 * field.y);
        }
    }
}
