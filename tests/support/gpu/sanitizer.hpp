// Runs unchanged CUDA kernels on the CPU, one launch for each request on standard input.
//
// Every array gets a heap block of exactly its size, so AddressSanitizer sees any overrun. The
// threads of a block are fibres that run one after another from barrier to barrier, in alternating
// order, so a missing barrier gives a wrong result. Warps, races between blocks and speed are not
// modelled.
#include <ucontext.h>

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <functional>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __launch_bounds__(...)
#define __shared__ static
#define __syncthreads() emulator::barrier(__LINE__)

struct alignas(8) float2 { float x, y; };
struct dim3 { unsigned x = 1, y = 1, z = 1; };
static dim3 threadIdx, blockIdx, blockDim, gridDim;
inline float2 make_float2(float x, float y) { return {x, y}; }
inline float cospif(float x) { return (float)std::cos(M_PI * x); }

namespace emulator {

[[noreturn]] inline void fail(const char* why) {
    std::fprintf(stderr, "%s\n", why);
    std::_Exit(3);
}

constexpr int FINISHED = -1, STACK_BYTES = 1 << 16;
static ucontext_t scheduler, fibres[1024];
static int running = -1, stopped_at;
static std::function<void()> body;

inline void barrier(int line) {
    if (running < 0) fail("a barrier in a kernel that was taken to have none");
    stopped_at = line;
    swapcontext(&fibres[running], &scheduler);
}

inline void run_block(bool has_barriers, bool backwards) {
    static std::vector<char> stacks(1024 * STACK_BYTES);
    const int count = blockDim.x * blockDim.y;
    for (int n = 0; has_barriers && n < count; ++n) {
        getcontext(&fibres[n]);
        fibres[n].uc_stack = {&stacks[n * STACK_BYTES], 0, STACK_BYTES};
        fibres[n].uc_link = &scheduler;
        makecontext(&fibres[n], [] { body(), stopped_at = FINISHED; }, 0);
    }
    for (int first = 0; first != FINISHED;) {
        for (int turn = 0; turn < count; ++turn) {
            const int n = backwards ? count - 1 - turn : turn;
            threadIdx = {n % blockDim.x, n / blockDim.x, 0};
            running = has_barriers ? n : -1, stopped_at = FINISHED;
            has_barriers ? (void)swapcontext(&scheduler, &fibres[n]) : body();
            if (turn > 0 && stopped_at != first) fail("divergent barrier");
            first = stopped_at;
        }
    }
}

inline long long receive() {
    long long number;
    if (std::fread(&number, sizeof number, 1, stdin) != 1) std::_Exit(0);
    return number;
}

struct Argument { long long type, size; void* data; };

// As in sanitizer.py: the letter of NumPy's kind, the size, and whether it is an array.
template <class Parameter> long long type_of() {
    using Value = std::remove_cv_t<std::remove_pointer_t<Parameter>>;
    const char kind = std::is_unsigned_v<Value> ? 'u' : std::is_integral_v<Value> ? 'i'
        : std::is_same_v<Value, float2> ? 'c' : 'f';
    return kind * 1000 + sizeof(Value) * 10 + std::is_pointer_v<Parameter>;
}

template <class Parameter> Parameter value_of(const Argument& argument) {
    if constexpr (std::is_pointer_v<Parameter>) return (Parameter)argument.data;
    else return *(Parameter*)argument.data;
}

template <class... Parameters, size_t... n>
void launch(void (*kernel)(Parameters...), bool has_barriers, std::index_sequence<n...>) {
    for (dim3* size : {&gridDim, &blockDim}) size->x = receive(), size->y = receive();
    std::vector<Argument> given(receive());
    for (Argument& argument : given) {
        argument.type = receive(), argument.size = receive();
        argument.data = std::malloc(argument.size);
        if (argument.size && !std::fread(argument.data, argument.size, 1, stdin)) fail("cut short");
    }
    if (given.size() != sizeof...(n)) fail("wrong number of arguments");
    if (((given[n].type != type_of<Parameters>()) || ...)) fail("wrong type of argument");
    body = [&] { kernel(value_of<Parameters>(given[n])...); };
    for (blockIdx.y = 0; blockIdx.y < gridDim.y; ++blockIdx.y)
        for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x)
            run_block(has_barriers, (blockIdx.x + blockIdx.y) % 2);
    const bool written[] = {
        (std::is_pointer_v<Parameters> && !std::is_const_v<std::remove_pointer_t<Parameters>>)...};
    for (size_t i = 0; i < given.size(); ++i) {
        std::fputc(written[i], stdout);
        if (written[i]) std::fwrite(given[i].data, 1, given[i].size, stdout);
        std::free(given[i].data);
    }
    std::fflush(stdout);
}

template <class... Parameters> void serve(void (*kernel)(Parameters...), bool has_barriers) {
    for (;;) launch(kernel, has_barriers, std::index_sequence_for<Parameters...>());
}

}  // namespace emulator
