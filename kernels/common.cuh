// Shared by all kernels. NVRTC has no standard headers, so nothing else may be included.
//
// The function that launches a kernel, in ifdg_gpu/backend/loops/, documents what it computes.
// Arrays are C-contiguous. Each thread owns its outputs, so results repeat exactly.
#pragma once

// One gather has more than 2^32 samples.
typedef long long index_t;
typedef unsigned char byte;

#define LARGEST 3.4e38f

// Loops over items along one axis of the launch. A grid may be smaller than the work, because
// its y axis ends at 65,535 blocks. Neighbouring threads take neighbouring items along x.
#define FOR_EACH(item, axis, count)                                             \
    for (index_t item = (index_t)blockIdx.axis * blockDim.axis + threadIdx.axis; \
         item < (count); item += (index_t)gridDim.axis * blockDim.axis)

__device__ inline float2 times(float2 a, float2 b) {
    return make_float2(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x);
}

__device__ inline float power_of(float2 a) { return a.x * a.x + a.y * a.y; }
