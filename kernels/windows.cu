// The torus mask fused with the transform in time, and finding the traces that gave nothing.
#include "common.cuh"

// x runs over frequencies, which share a trace; y over the traces of all blocks.
extern "C" __global__ void add_window_spectra(
    float2* __restrict__ spectra, const float* __restrict__ values,
    const index_t* __restrict__ blocks, const double* __restrict__ offsets,
    const index_t* __restrict__ bands, const double* __restrict__ rules,
    const float* __restrict__ places, const float2* __restrict__ waves, index_t frequency_stride,
    index_t node_stride, int frequencies, int wave_count, int block_count, int most_nodes,
    int piece, int to_a_piece, int overwrite) {
    FOR_EACH(item, y, block_count * most_nodes) {
        const index_t* block = blocks + 7 * ((int)item / most_nodes);
        const int row = (int)item % most_nodes, width = block[3], length = block[6];
        if (row >= block[2] * width) continue;
        const index_t node = block[1] + row / width * block[4] + row % width;
        const float* trace = values + block[0] + (index_t)row * length;
        const float* own = places + block[5];
        const double r = offsets[node];
        FOR_EACH(f, x, frequencies) {
            int band = 0;
            while (bands[band + 1] <= f) band++;
            // In double precision until they count from the window, which may be far into a trace.
            const double* rule = rules + 11 * band;
            const double opens = rule[0] + rule[1] * r, closes = rule[2] + rule[3] * r;
            const double early = fmax(fmax(fmin(rule[4] + rule[5] * r, closes), opens), rule[8]);
            const double late = fmin(fmin(fmax(rule[6] + rule[7] * r, opens), closes), rule[9]);
            const float before = early - rule[10] - own[0], after = late + rule[10] - own[0];
            const int low = (int)fminf(fmaxf(before / piece, 0.0f), length) * to_a_piece;
            const int high = fminf((floorf(after / piece) + 1.0f) * to_a_piece, length);
            const float origin = low < high ? own[low] : 0.0f;
            const float begin = early - origin, end = late - origin;
            const float slope = 1.0f / (float)rule[10];
            const float2* wave = waves + (block[5] + low) * wave_count + f;
            float2 sum = make_float2(0.0f, 0.0f);
            for (int j = low; j < high; j++, wave += wave_count) {
                const float place = own[j] - origin;
                const float ramp = fminf(place - begin, end - place) * slope + 1.0f;
                if (ramp <= 0.0f) continue;  // masked samples may be NaN
                const float value = trace[j] * (ramp < 1.0f ? 0.5f - 0.5f * cospif(ramp) : 1.0f);
                sum.x += value * wave->x;
                sum.y += value * wave->y;
            }
            float2* total = spectra + f * frequency_stride + node * node_stride;
            *total = overwrite ? sum : make_float2(total->x + sum.x, total->y + sum.y);
        }
    }
}

// x runs over nodes, and y over rows.
extern "C" __global__ void has_data(
    const float2* __restrict__ spectra, const index_t* __restrict__ rows,
    byte* __restrict__ found, index_t frequency_stride, index_t node_stride, index_t row_count,
    index_t nodes) {
    FOR_EACH(node, x, nodes) {
        FOR_EACH(row, y, row_count) {
            const float2 value = spectra[rows[row] * frequency_stride + node * node_stride];
            const float size = fabsf(value.x) + fabsf(value.y);
            found[row * nodes + node] = size > 0.0f && size < LARGEST;
        }
    }
}
