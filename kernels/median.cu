// Filters of a map: the median that skips NaN, and the mean.
#include "common.cuh"

constexpr int TILE_X = 32, TILE_Y = 8, LARGEST_SIZE = 15;

// Reflects about the edges, as often as a window wider than the image needs.
__device__ inline index_t mirrored(index_t i, index_t count) {
    while (i < 0 || i >= count) i = i < 0 ? -1 - i : 2 * count - 1 - i;
    return i;
}

// A block of TILE_X x TILE_Y threads filters one tile from shared memory. Each thread finds the
// middle values by counting ranks. That needs no array of its own, which would not fit in
// registers, and all comparisons with NaN are false, so NaN drops out of the counts.
extern "C" __global__ void nan_median(
    const float* __restrict__ image, float* __restrict__ median, index_t ny, index_t nx, int size) {
    __shared__ float tile[TILE_Y + LARGEST_SIZE - 1][TILE_X + LARGEST_SIZE - 1];
    const int tx = threadIdx.x, ty = threadIdx.y, half = size / 2;
    const index_t left = (index_t)blockIdx.x * TILE_X;
    for (index_t top = (index_t)blockIdx.y * TILE_Y; top < ny; top += (index_t)gridDim.y * TILE_Y) {
        for (int i = ty; i < TILE_Y + 2 * half; i += TILE_Y)
            for (int j = tx; j < TILE_X + 2 * half; j += TILE_X)
                tile[i][j] = image[mirrored(top + i - half, ny) * nx + mirrored(left + j - half, nx)];
        __syncthreads();

        if (top + ty < ny && left + tx < nx) {
            const float centre = tile[ty + half][tx + half];
            float lower = centre, upper = centre;
            for (int n = 0; centre == centre && n < size * size; ++n) {
                const float value = tile[ty + n / size][tx + n % size];
                int below = 0, above = 0, known = 0;
                for (int i = ty; i < ty + size; ++i) {
                    for (int j = tx; j < tx + size; ++j) {
                        below += tile[i][j] < value;
                        above += tile[i][j] > value;
                        known += tile[i][j] == tile[i][j];
                    }
                }
                if (value != value) continue;
                // With its ties, the value takes the ranks from `below` to `known - above - 1`.
                if (below <= (known - 1) / 2 && (known - 1) / 2 < known - above) lower = value;
                if (below <= known / 2 && known / 2 < known - above) upper = value;
            }
            median[(top + ty) * nx + left + tx] = 0.5f * (lower + upper);
        }
        __syncthreads();
    }
}

// One of the two passes of a box mean. x runs along the rows in either.
extern "C" __global__ void mean_along(
    const float* __restrict__ image, float* __restrict__ mean, int ny, int nx, int size,
    int columns) {
    FOR_EACH(i, y, ny) {
        FOR_EACH(j, x, nx) {
            const int at = columns ? i : j, count = columns ? ny : nx, stride = columns ? nx : 1;
            float sum = 0.0f;
            for (int n = at < size / 2 ? -at : -(size / 2); n <= size / 2 && at + n < count; n++)
                sum += image[i * nx + j + n * stride];
            mean[i * nx + j] = sum / size;
        }
    }
}
