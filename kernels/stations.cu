// The local fit at stations. The node is the fastest axis of every array.
#include "common.cuh"

__device__ inline index_t packed(index_t i, index_t j) { return i * (i + 1) / 2 + j; }

// x runs over nodes, y over the rows of each covariance.
extern "C" __global__ void add_covariances(
    float* __restrict__ sums, const float2* __restrict__ samples,
    const index_t* __restrict__ members, const float* __restrict__ weight, index_t sample_count,
    index_t stations, index_t count, index_t nodes) {
    FOR_EACH(node, x, nodes) {
        FOR_EACH(i, y, count) {
            const index_t first = members[i * nodes + node];
            for (index_t j = 0; j <= i; j++) {
                const index_t second = members[j * nodes + node];
                float sum = sums[packed(i, j) * nodes + node];
                for (index_t s = 0; s < sample_count; s++) {
                    const float2 a = samples[s * stations + first];
                    const float2 b = samples[s * stations + second];
                    sum += weight[s * nodes + node] * (a.x * b.x + a.y * b.y);
                }
                sums[packed(i, j) * nodes + node] = sum;
            }
        }
    }
}

// Kahan's summation.
__device__ inline void add_carefully(float term, float& total, float& lost) {
    const float added = term - lost, sum = total + added;
    lost = (sum - total) - added;
    total = sum;
}

constexpr int MEMBERS = 32;

// A block is one warp, and inverts one matrix at a time in shared memory. A thread owns a row of
// its lower half. x runs over nodes, and y over trials.
extern "C" __global__ void bessel_misfit(
    const float* __restrict__ covariance, const float* __restrict__ places,
    const float* __restrict__ metrics, const float* __restrict__ damping,
    const float* __restrict__ table, float* __restrict__ misfit, index_t trials, int count,
    index_t nodes, int table_rows) {
    // One more column keeps the rows in different banks.
    __shared__ float matrix[MEMBERS][MEMBERS + 1], column[MEMBERS], sums[3][MEMBERS];
    __shared__ float east[MEMBERS], north[MEMBERS], counts[MEMBERS];
    const int i = threadIdx.x, last = i < count ? i : -1;
    const index_t node = blockIdx.x;
    if (i < count) {
        east[i] = places[i * nodes + node], north[i] = places[(count + i) * nodes + node];
        counts[i] = places[(2 * count + i) * nodes + node];
    }
    __syncthreads();
    for (index_t trial = blockIdx.y; trial < trials; trial += gridDim.y) {
        const index_t own = 3 * trial * nodes + node;
        const float a = metrics[own], b = metrics[own + nodes], c = metrics[own + 2 * nodes];
        for (int j = 0; j < last; j++) {
            const float x = east[i] - east[j], y = north[i] - north[j];
            const float squared = fminf(fmaxf(x * (a * x + b * y) + c * y * y, 0.0f), table_rows - 1);
            const float* cubic = table + 4 * (int)squared;
            const float z = squared - (int)squared;
            const float value = cubic[0] + z * (cubic[1] + z * (cubic[2] + z * cubic[3]));
            matrix[i][j] = value * counts[i] * counts[j];
        }
        if (i < count) matrix[i][i] = 1.0f + damping[node] * counts[i];

        // Sweeping each pivot in turn leaves minus the inverse.
        float log_determinant = 0.0f;
        for (int k = 0; k < count; k++) {
            __syncthreads();
            if (i < count) {
                float& cell = i > k ? matrix[i][k] : matrix[k][i];
                column[i] = cell, cell = 0.0f;
            }
            __syncthreads();
            log_determinant += logf(column[k]);
            const float factor = (i == k ? -1.0f : column[i]) * (1.0f / column[k]);
            for (int j = 0; j <= last; j++) matrix[i][j] -= factor * (j == k ? -1.0f : column[j]);
        }

        // The terms are thousands of times their sum, so the rounding is carried along.
        float trace = 0.0f, lost = 0.0f;
        for (int j = 0; j <= last; j++) {
            const float share = counts[i] * counts[j] * (i == j ? 1 : 2);
            add_carefully(-matrix[i][j] * (covariance[packed(i, j) * nodes + node] * share), trace, lost);
        }
        sums[0][i] = trace, sums[1][i] = -lost, sums[2][i] = i < count ? -matrix[i][i] * counts[i] : 0.0f;
        __syncthreads();
        if (i == 0) {
            float inverse_trace = sums[2][0];
            for (int j = 1; j < count; j++) {
                add_carefully(sums[0][j], trace, lost), add_carefully(sums[1][j], trace, lost);
                inverse_trace += sums[2][j];
            }
            misfit[own] = trace;
            misfit[own + nodes] = inverse_trace;
            misfit[own + 2 * nodes] = log_determinant;
        }
    }
}
