// Gradiometry about a carrier wave. Fields have their maps side by side, so x runs over maps, and
// y over nodes or sites, except where the sums are written.
#include "common.cuh"

enum { WAVENUMBER, SHARE, FLOOR, FOOT, RISE, END, FALL };
#define PI 3.14159265f

__device__ inline float within(float value, float low, float high) {
    return fminf(fmaxf(value, low), high);
}

extern "C" __global__ void shift_phase(
    float2* __restrict__ values, const float* __restrict__ scale, const double* __restrict__ rows,
    const double* __restrict__ columns, index_t row_count, index_t width, index_t row_stride,
    index_t column_stride, index_t low, index_t high) {
    FOR_EACH(row, y, row_count) {
        FOR_EACH(n, x, high - low) {
            // Whole turns go in double precision: a distant source is thousands of radians away.
            const double turns = rows[row] * columns[low + n] * 0.15915494309189535;
            const float z = 2.0f * (float)(turns - rint(turns));
            const float size = scale[row * row_stride + (low + n) * column_stride];
            const float2 turn = make_float2(cospif(z) * size, cospif(z - 0.5f) * size);
            const float2 value = times(values[row * width + low + n], turn);
            const bool is_finite = fabsf(value.x) + fabsf(value.y) < LARGEST;
            values[row * width + low + n] = is_finite ? value : make_float2(0.0f, 0.0f);
        }
    }
}

extern "C" __global__ void sparse_product(
    const float* __restrict__ values, const int* __restrict__ bounds,
    const int* __restrict__ columns, const float* __restrict__ weights,
    float* __restrict__ product, index_t rows, index_t width) {
    FOR_EACH(row, y, rows) {
        FOR_EACH(m, x, width) {
            float sum = 0.0f;
            for (int entry = bounds[row]; entry < bounds[row + 1]; entry++) {
                sum += weights[entry] * values[columns[entry] * width + m];
            }
            product[row * width + m] = sum;
        }
    }
}

extern "C" __global__ void site_logarithms(
    const float2* __restrict__ field, const int* __restrict__ bounds,
    const int* __restrict__ nodes, const float* __restrict__ weights,
    const float* __restrict__ measured, index_t first, float* __restrict__ logs, index_t sites,
    index_t width, index_t maps) {
    FOR_EACH(site, y, sites) {
        FOR_EACH(m, x, width) {
            float real = 0.0f, imag = 0.0f, known = 0.0f, own = 0.0f;
            for (int entry = bounds[site]; entry < bounds[site + 1]; entry++) {
                const float2 value = field[nodes[entry] * maps + first + m];
                const float weight = value.x != 0.0f || value.y != 0.0f ? weights[entry] : 0.0f;
                real += weight * value.x;
                imag += weight * value.y;
                known += weight;
                own += weight * measured[nodes[entry]];
            }
            // Scaled first, because the square of an amplitude in SI units may not fit a float.
            const float larger = fmaxf(fabsf(real), fabsf(imag));
            const float2 unit = make_float2(real / larger, imag / larger);
            int exponent;
            const float mantissa = frexpf(larger, &exponent);
            float* out = logs + 4 * site * width + m;
            out[0] = exponent;
            out[width] = 0.5f * logf(power_of(unit) * mantissa * mantissa);
            out[2 * width] = atan2f(unit.y, unit.x);
            out[3 * width] = own * within(10.0f * known - 9.0f, 0.0f, 1.0f);
        }
    }
}

extern "C" __global__ void carrier_ratios(
    const float* __restrict__ logs, const int* __restrict__ members,
    const float* __restrict__ stencils, const float* __restrict__ places,
    const float* __restrict__ rules, float source_x, float source_y, index_t first,
    float* __restrict__ ratios, index_t sites, index_t width, index_t maps, int count, int planes) {
    FOR_EACH(site, y, sites) {
        float east = places[3 * site] - source_x, north = places[3 * site + 1] - source_y;
        const float offset = sqrtf(east * east + north * north);
        east /= offset, north /= offset;
        FOR_EACH(m, x, width) {
            const float* own = logs + 4 * site * width + m;
            float amplitude[3] = {0.0f, 0.0f, 0.0f}, phase[3] = {0.0f, 0.0f, 0.0f};
            for (int member = 1; member < count; member++) {
                const float* other = logs + 4 * width * members[site * count + member] + m;
                const float rise = (other[0] - own[0]) * 0.69314718f + (other[width] - own[width]);
                float turn = other[2 * width] - own[2 * width];
                turn -= 2.0f * PI * rintf(turn * (0.5f / PI));
                for (int kind = 0; kind < 3; kind++) {
                    const float weight = stencils[3 * (site * count + member) + kind];
                    amplitude[kind] += weight * rise;
                    phase[kind] += weight * turn;
                }
            }

            const float* rule = rules + first + m;
            const float length = 1.0f / rule[WAVENUMBER * maps], bend = length / offset;
            const float curvature = rule[SHARE * maps] * length * length;
            const float ax = amplitude[0] * length - 0.5f * bend * east, px = phase[0] * length - east;
            const float ay = amplitude[1] * length - 0.5f * bend * north, py = phase[1] * length - north;
            const float real = px * px + py * py - ax * ax - ay * ay - curvature * amplitude[2];
            const float imag = bend - 2.0f * (ax * px + ay * py) - curvature * phase[2];
            const float fade = fminf(
                (offset - rule[FOOT * maps]) * rule[RISE * maps],
                (rule[END * maps] - offset) * rule[FALL * maps]);
            const float prior = places[3 * site + 2] * within(fade, 0.0f, 1.0f) * own[3 * width] *
                                within(1.0f / (PI * bend) - 1.0f, 0.0f, 1.0f);
            const bool is_finite = fabsf(real) + fabsf(imag) < LARGEST;
            float* out = ratios + planes * site * width + m;
            out[0] = is_finite ? prior : 0.0f;
            out[width] = is_finite ? real : 0.0f;
            out[2 * width] = is_finite ? imag : 0.0f;
            if (planes > 3) {
                out[3 * width] = is_finite ? -px : 0.0f;
                out[4 * width] = is_finite ? -py : 0.0f;
            }
        }
    }
}

// x runs over sites. A block is square, so its threads share the lines of `ratios` that they read.
extern "C" __global__ void stack_carrier(
    float* __restrict__ sums, const float* __restrict__ ratios, const int* __restrict__ members,
    const float* __restrict__ rules, index_t first, index_t start, index_t sites, int planes,
    index_t width, int count, index_t maps, index_t length) {
    FOR_EACH(site, x, sites) {
        FOR_EACH(m, y, width) {
            float misfit = 0.0f, total = 0.0f;
            for (int member = 0; member < count; member++) {
                const int number = members[site * count + member];
                if (member > 0 && number == site) continue;
                const float* other = ratios + planes * width * number + m;
                misfit += other[0] * fminf(other[2 * width] * other[2 * width], 100.0f);
                total += other[0];
            }
            const float* own = ratios + planes * width * site + m;
            const float least = rules[FLOOR * maps + first + m];
            const float weight = own[0] * least / (misfit / fmaxf(total, 1e-20f) + least);
            const float excess = within(own[width] - 1.0f, -3.0f, 3.0f);
            const float twin = within(own[2 * width], -3.0f, 3.0f);
            float* out = sums + (first + m) * length + start + site;
            const float factors[6] = {1.0f, weight, excess, excess * excess, twin, twin * twin};
            for (int plane = 0; plane < 6; plane++) out[plane * sites] += weight * factors[plane];
            if (planes == 3) continue;
            const float east = within(own[3 * width], -2.0f, 2.0f);
            const float north = within(own[4 * width], -2.0f, 2.0f);
            const float a = east * east - north * north, b = -2.0f * east * north;
            const float further[7] = {a, b, a * a, a * b, b * b, excess * a, excess * b};
            for (int plane = 0; plane < 7; plane++) out[(6 + plane) * sites] += weight * further[plane];
        }
    }
}

// x runs over nodes.
extern "C" __global__ void count_traces(
    float* __restrict__ sums, const byte* __restrict__ present, const index_t* __restrict__ kinds,
    const double* __restrict__ offsets, const float* __restrict__ scale,
    const float* __restrict__ rules, index_t low, index_t high, index_t maps, index_t length,
    index_t nodes) {
    FOR_EACH(node, x, nodes) {
        const float r = offsets[node];
        FOR_EACH(n, y, high - low) {
            const float* rule = rules + low + n;
            const float nearest = fmaxf(rule[FOOT * maps], PI / rule[WAVENUMBER * maps]);
            const bool has_weight = scale[node] > 0.0f && r > nearest && r < rule[END * maps];
            if (has_weight && present[kinds[low + n] * nodes + node]) {
                sums[(low + n) * length + node] += 1.0f;
            }
        }
    }
}
