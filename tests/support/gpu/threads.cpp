// Runs the threads of a launch one after another. Where they wait for each other, each is a fibre.
#undef _FORTIFY_SOURCE  // which forbids jumps between stacks
#include <setjmp.h>
#include <ucontext.h>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

struct dim3 { unsigned x, y, z; };
struct Call {
    virtual void run() = 0;
    virtual ~Call() {}
};
dim3 threadIdx, blockIdx, blockDim, gridDim;
alignas(16) char shared_of_the_launch[49152];

enum State { READY, WAITS_FOR_WARP, WAITS_FOR_BLOCK, FINISHED };
static struct Fibre { jmp_buf place; State state; bool exists; char stack[32768]; } fibres[1024];
static Fibre* running;
static jmp_buf scheduler;
static Call* current;

static void pause_as(State state) {
    running->state = state;
    if (!_setjmp(running->place)) _longjmp(scheduler, 1);
}
extern "C" void __syncthreads() { pause_as(WAITS_FOR_BLOCK); }
extern "C" void __syncwarp(unsigned) { pause_as(WAITS_FOR_WARP); }

static void __attribute__((noinline)) resume(unsigned thread) {
    running = fibres + thread;
    threadIdx = {thread % blockDim.x, thread / blockDim.x, 0};
    if (_setjmp(scheduler)) return;
    if (running->exists) _longjmp(running->place, 1);
    static ucontext_t start;
    getcontext(&start);
    start.uc_stack.ss_sp = running->stack, start.uc_stack.ss_size = sizeof running->stack;
    makecontext(&start, [] { for (;;) current->run(), pause_as(FINISHED); }, 0);
    running->exists = true;
    setcontext(&start);
}

// Each warp goes as far as it can before the next one starts.
static void run_block(unsigned count) {
    for (unsigned n = 0; n < count; n++) fibres[n].state = READY;
    for (bool unfinished = true; unfinished;) {
        unfinished = false;
        for (unsigned warp = 0; warp < count; warp += 32) {
            for (State passes = WAITS_FOR_BLOCK, last = READY; last != FINISHED; passes = last) {
                last = FINISHED;
                for (unsigned n = warp; n < warp + 32 && n < count; n++) {
                    if (fibres[n].state > passes) continue;
                    resume(n);
                    if (fibres[n].state == WAITS_FOR_WARP) last = WAITS_FOR_WARP;
                    unfinished |= fibres[n].state != FINISHED;
                }
            }
        }
    }
}

extern "C" void run(Call* call, const unsigned* sizes, int has_barriers, int flushes) {
#ifdef __SSE__
    const unsigned before = _mm_getcsr();
    if (flushes) _mm_setcsr(before | 0x8040);  // CuPy has tiny floats flushed to zero
#endif
    current = call, gridDim = {sizes[0], sizes[1], 1}, blockDim = {sizes[2], sizes[3], 1};
    for (blockIdx.y = 0; blockIdx.y < gridDim.y; blockIdx.y++) {
        for (blockIdx.x = 0; blockIdx.x < gridDim.x; blockIdx.x++) {
            if (has_barriers) run_block(blockDim.x * blockDim.y);
            for (threadIdx.y = 0; !has_barriers && threadIdx.y < blockDim.y; threadIdx.y++)
                for (threadIdx.x = 0; threadIdx.x < blockDim.x; threadIdx.x++) call->run();
        }
    }
    delete call;
#ifdef __SSE__
    _mm_setcsr(before);
#endif
}
