// The sloth ratio of one gather, added to the running weighted mean and scatter.
#include "common.cuh"

enum Plane { WEIGHT, MEAN_REAL, MEAN_IMAG, SCATTER, WEIGHT_SQUARED, FOLD };

// Fields arrive scaled to a peak of 1, so lower powers are rounding noise.
constexpr float NEGLIGIBLE = 1e-24f;

// x runs over nodes, y over maps.
extern "C" __global__ void stack_ratios(
    float* __restrict__ stack, const float2* __restrict__ pair, const float* __restrict__ weight,
    const float* __restrict__ clearance, const float* __restrict__ rules, index_t map_count,
    index_t planes, index_t ny, index_t nx, index_t padded_ny, index_t padded_nx, int equal) {
    const index_t size = ny * nx, padded_size = padded_ny * padded_nx;
    FOR_EACH(node, x, size) {
        const index_t cell = node / nx * padded_nx + node % nx;
        FOR_EACH(m, y, map_count) {
            const float2 field = pair[m * padded_size + cell];
            const float power = power_of(field);
            const float added = rules[2 * m] * weight[node] * (equal ? 1.0f : power);
            if (!(power > NEGLIGIBLE && clearance[node] >= rules[2 * m + 1] && added > 0.0f))
                continue;
            const float2 laplacian = pair[(map_count + m) * padded_size + cell];
            const float2 product = times(make_float2(field.x, -field.y), laplacian);
            const float2 ratio = make_float2(-product.x / power, -product.y / power);

            float* sums = stack + m * planes * size + node;
            const float before = sums[WEIGHT * size], total = before + added;
            const float kept = before / total, share = added / total;
            const float2 mean = make_float2(sums[MEAN_REAL * size], sums[MEAN_IMAG * size]);
            const float2 gap = make_float2(ratio.x - mean.x, ratio.y - mean.y);
            sums[WEIGHT * size] = total;
            sums[MEAN_REAL * size] = kept * mean.x + share * ratio.x;
            sums[MEAN_IMAG * size] = kept * mean.y + share * ratio.y;
            sums[SCATTER * size] += added * kept * power_of(gap);
            sums[WEIGHT_SQUARED * size] += added * added;
            sums[FOLD * size] += 1.0f;
        }
    }
}
