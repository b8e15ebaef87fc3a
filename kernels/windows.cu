// The torus mask with window extraction, and the phase shift that follows the window transform.
#include "common.cuh"

// x runs along a window, y over windows.
extern "C" __global__ void extract_windows(
    const float* traces, const index_t* rows, const index_t* first, const float* flat,
    float* windows, index_t samples, index_t count, index_t length, float inverse_taper) {
    FOR_EACH(i, y, count) {
        const float* trace = traces + rows[i] * samples + first[i];
        const index_t recorded = samples - first[i];
        const float begin = flat[2 * i], end = flat[2 * i + 1];
        FOR_EACH(j, x, length) {
            const float ramp = fminf((float)j - begin, end - (float)j) * inverse_taper + 1.0f;
            float value = 0.0f;
            // Masked samples are not read: they may be NaN.
            if (j < recorded && ramp > 0.0f) {
                value = trace[j];
                if (ramp < 1.0f) value *= 0.5f - 0.5f * cospif(ramp);
            }
            windows[i * length + j] = value;
        }
    }
}

// x runs over windows, whose nodes are distinct and mostly consecutive; y over frequencies.
extern "C" __global__ void add_shifted(
    float2* spectra, const index_t* nodes, const float* parts, const index_t* delay,
    const float2* coarse, const float2* fine, index_t frequencies, index_t node_count,
    index_t count, index_t coarse_size, index_t stride) {
    FOR_EACH(i, x, count) {
        const index_t node = nodes[i], whole = delay[i] / stride, rest = delay[i] % stride;
        FOR_EACH(f, y, frequencies) {
            const float2 phase = times(coarse[f * coarse_size + whole], fine[f * stride + rest]);
            const float2 part = make_float2(parts[2 * f * count + i], parts[(2 * f + 1) * count + i]);
            const float2 shifted = times(part, phase), sum = spectra[f * node_count + node];
            spectra[f * node_count + node] = make_float2(sum.x + shifted.x, sum.y + shifted.y);
        }
    }
}
