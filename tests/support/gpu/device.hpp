// What CuPy's kernels and ours expect of the CUDA compiler, for g++.
#include <cassert>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <math.h>
#include <stddef.h>
#include <tuple>

#define __global__
#define __device__
#define __host__
#define __constant__
#define __forceinline__ inline
#define __shared__ static
#define __align__(bytes) alignas(bytes)
#define __launch_bounds__(...)

struct alignas(8) float2 { float x, y; };
struct dim3 { unsigned x, y, z; };
extern dim3 threadIdx, blockIdx, blockDim, gridDim;
extern char shared_of_the_launch[];
extern "C" void __syncthreads(), __syncwarp(unsigned = 0);

inline float2 make_float2(float x, float y) { return {x, y}; }
inline float cospif(float x) { return (float)cos(M_PI * x); }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __popcll(unsigned long long bits) { return __builtin_popcountll(bits); }
inline int __clz(int bits) { return bits ? __builtin_clz(bits) : 32; }

template <class A, class B, class = std::enable_if_t<std::is_arithmetic_v<A>>>
auto min(A a, B b) { return b < a || a != a ? b : a; }
template <class A, class B, class = std::enable_if_t<std::is_arithmetic_v<A>>>
auto max(A a, B b) { return b > a || a != a ? b : a; }

template <class To, class From> To same_bits(From value) {
    To result;
    memcpy(&result, &value, sizeof result);
    return result;
}
#define __int_as_float(x) same_bits<float, int>(x)
#define __float_as_int(x) same_bits<int, float>(x)
#define __longlong_as_double(x) same_bits<double, long long>(x)
#define __double_as_longlong(x) same_bits<long long, double>(x)
// CuPy's headers mention half precision, which nothing here uses.
#define __float2half_rn(x) 0
#define __half2float(x) 0.0f
#define __half_as_ushort(x) 0
#define __ushort_as_half(x) 0.0f

template <class Value> Value of_thread(Value own, unsigned thread) {
    static Value offered[1024];
    offered[threadIdx.x] = own;
    __syncwarp();
    own = offered[thread];
    __syncwarp();
    return own;
}
template <class Value> Value __shfl_xor_sync(unsigned, Value own, int bits, int = 32) {
    return of_thread(own, threadIdx.x ^ bits);
}
template <class Value> Value __shfl_up_sync(unsigned, Value own, unsigned back, int width = 32) {
    return of_thread(own, threadIdx.x - (threadIdx.x % width < back ? 0 : back));
}
inline bool __any(bool own) {
    static bool votes[1024];
    votes[threadIdx.x] = own;
    __syncwarp();
    for (unsigned lane = 0; lane < 32; lane++) own |= votes[threadIdx.x / 32 * 32 + lane];
    __syncwarp();
    return own;
}

// A launch copies its arguments when it is queued, and runs later.
struct Call {
    virtual void run() = 0;
    virtual ~Call() {}
};
template <auto kernel, class... Parameters> struct CallOf : Call {
    std::tuple<Parameters...> arguments;
    template <size_t... n> CallOf(void** given, std::index_sequence<n...>)
        : arguments(*(Parameters*)given[n]...) {}
    void run() override { std::apply(kernel, arguments); }
};
template <auto kernel, class... Parameters> Call* call_of(void (*)(Parameters...), void** given) {
    return new CallOf<kernel, Parameters...>(given, std::index_sequence_for<Parameters...>());
}
