// The local fit at stations. The node is the fastest axis of every array, so that the threads of
// a warp, which take neighbouring nodes, read and write whole cache lines.
#include "common.cuh"

__device__ inline index_t packed(index_t i, index_t j) { return i * (i + 1) / 2 + j; }

// x runs over nodes, y over the rows of each covariance.
extern "C" __global__ void add_covariances(
    float* sums, const float2* samples, const index_t* members, const float* weight,
    index_t sample_count, index_t stations, index_t count, index_t nodes) {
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

// x runs over nodes, y over lanes. Each lane has its own scratch, and takes every lanes-th trial.
extern "C" __global__ void bessel_misfit(
    const float* covariance, const float* places, const float* metrics, const float* damping,
    const float* table, float* scratch, float* misfit, index_t trials, index_t lanes,
    index_t count, index_t nodes, index_t table_rows) {
    const index_t pairs = packed(count, 0);
    FOR_EACH(node, x, nodes) {
        const float* east = places + node;
        const float* north = east + count * nodes;
        const float* counts = north + count * nodes;
        FOR_EACH(lane, y, lanes) {
            float* matrix = scratch + lane * (pairs + count) * nodes + node;
            float* column = matrix + pairs * nodes;
            for (index_t trial = lane; trial < trials; trial += lanes) {
                const index_t own = 3 * trial * nodes + node;
                const float a = metrics[own], b = metrics[own + nodes];
                const float c = metrics[own + 2 * nodes];
                for (index_t i = 0; i < count; i++) {
                    for (index_t j = 0; j < i; j++) {
                        const float x = east[i * nodes] - east[j * nodes];
                        const float y = north[i * nodes] - north[j * nodes];
                        const float squared =
                            fminf(fmaxf(x * (a * x + b * y) + c * y * y, 0.0f), table_rows - 1);
                        const int cell = (int)squared;
                        const float z = squared - cell;
                        const float* cubic = table + 4 * cell;
                        const float value = cubic[0] + z * (cubic[1] + z * (cubic[2] + z * cubic[3]));
                        matrix[packed(i, j) * nodes] = value * counts[i * nodes] * counts[j * nodes];
                    }
                    matrix[packed(i, i) * nodes] = 1.0f + damping[node] * counts[i * nodes];
                }

                // Sweeping each pivot in turn leaves minus the inverse.
                float log_determinant = 0.0f;
                for (index_t k = 0; k < count; k++) {
                    for (index_t i = 0; i < count; i++) {
                        const index_t cell = (i > k ? packed(i, k) : packed(k, i)) * nodes;
                        column[i * nodes] = matrix[cell];
                        matrix[cell] = 0.0f;
                    }
                    const float pivot = 1.0f / column[k * nodes];
                    log_determinant += logf(column[k * nodes]);
                    column[k * nodes] = -1.0f;
                    for (index_t i = 0; i < count; i++) {
                        const float factor = column[i * nodes] * pivot;
                        for (index_t j = 0; j <= i; j++)
                            matrix[packed(i, j) * nodes] -= factor * column[j * nodes];
                    }
                }

                // The terms are thousands of times their sum, so the rounding is carried along.
                float trace = 0.0f, lost = 0.0f, inverse_trace = 0.0f;
                for (index_t i = 0; i < count; i++) {
                    for (index_t j = 0; j <= i; j++) {
                        const index_t cell = packed(i, j) * nodes;
                        const float share = counts[i * nodes] * counts[j * nodes] * (i == j ? 1 : 2);
                        const float term = -matrix[cell] * (covariance[cell + node] * share) - lost;
                        const float total = trace + term;
                        lost = (total - trace) - term;
                        trace = total;
                    }
                    inverse_trace -= matrix[packed(i, i) * nodes] * counts[i * nodes];
                }
                misfit[own] = trace;
                misfit[own + nodes] = inverse_trace;
                misfit[own + 2 * nodes] = log_determinant;
            }
        }
    }
}
