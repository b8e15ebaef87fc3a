// Gradiometry about a carrier wave. In each kernel x runs over nodes or sites, and y over maps.
#include "common.cuh"

constexpr float LARGEST = 3.4e38f;

extern "C" __global__ void shift_phase(
    const float2* maps, const float* scale, const double* lengths, const double* rates,
    float2* shifted, index_t map_count, index_t nodes) {
    FOR_EACH(node, x, nodes) {
        FOR_EACH(m, y, map_count) {
            // Whole turns go in double precision: a distant source is thousands of radians away.
            const double turns = rates[m] * lengths[node] * 0.15915494309189535;
            const float z = 2.0f * (float)(turns - rint(turns));
            const float2 turn = make_float2(cospif(z) * scale[node], cospif(z - 0.5f) * scale[node]);
            const float2 value = times(maps[m * nodes + node], turn);
            const bool is_finite = fabsf(value.x) + fabsf(value.y) < LARGEST;
            shifted[m * nodes + node] = is_finite ? value : make_float2(0.0f, 0.0f);
        }
    }
}

extern "C" __global__ void sparse_product(
    const float2* maps, const int* bounds, const int* columns, const float* weights,
    float2* product, index_t map_count, index_t nodes, index_t rows) {
    FOR_EACH(row, x, rows) {
        FOR_EACH(m, y, map_count) {
            float2 sum = make_float2(0.0f, 0.0f);
            for (int entry = bounds[row]; entry < bounds[row + 1]; entry++) {
                const float2 value = maps[m * nodes + columns[entry]];
                sum.x += weights[entry] * value.x;
                sum.y += weights[entry] * value.y;
            }
            product[m * rows + row] = sum;
        }
    }
}

extern "C" __global__ void carrier_ratios(
    const float2* field, const int* members, const float* stencils, const float* rays,
    const float* rules, float* ratios, index_t map_count, index_t count, index_t sites) {
    FOR_EACH(site, x, sites) {
        FOR_EACH(m, y, map_count) {
            // Scaled first, because the square of an amplitude in SI units may not fit a float.
            float2 own = field[m * sites + members[site]];
            float scale = 1.0f / fmaxf(fabsf(own.x), fabsf(own.y));
            own = make_float2(own.x * scale, own.y * scale);
            scale /= power_of(own);
            const float2 inverse = make_float2(own.x * scale, -own.y * scale);

            float amplitude[3] = {0.0f, 0.0f, 0.0f}, phase[3] = {0.0f, 0.0f, 0.0f};
            for (index_t member = 1; member < count; member++) {
                const float2 step = times(field[m * sites + members[member * sites + site]], inverse);
                const float real = 0.5f * logf(power_of(step)), imag = atan2f(step.y, step.x);
                for (int kind = 0; kind < 3; kind++) {
                    const float weight = stencils[(kind * count + member) * sites + site];
                    amplitude[kind] += weight * real;
                    phase[kind] += weight * imag;
                }
            }

            const float length = 1.0f / rules[2 * m], curvature = rules[2 * m + 1] * length * length;
            const float east = rays[site], north = rays[sites + site];
            const float bend = rays[2 * sites + site] * length;
            const float ax = amplitude[0] * length - 0.5f * bend * east, px = phase[0] * length - east;
            const float ay = amplitude[1] * length - 0.5f * bend * north, py = phase[1] * length - north;
            const float real = px * px + py * py - ax * ax - ay * ay - curvature * amplitude[2];
            const float imag = bend - 2.0f * (ax * px + ay * py) - curvature * phase[2];
            const bool is_finite = fabsf(real) + fabsf(imag) < LARGEST;
            float* out = ratios + 4 * m * sites + site;
            out[0] = is_finite ? real : 0.0f;
            out[sites] = is_finite ? imag : 0.0f;
            out[2 * sites] = is_finite ? -px : 0.0f;
            out[3 * sites] = is_finite ? -py : 0.0f;
        }
    }
}
