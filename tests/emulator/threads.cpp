// A block's threads, as coroutines that switch only at barriers. Each warp runs as far ahead of the
// others as it may, and the order flips from block to block, so a missing barrier gives wrong
// values.
#include <setjmp.h>
#include <signal.h>
#include <ucontext.h>

#include <cstdlib>

#include "emulator.h"

Index threadIdx, blockIdx, gridDim;

namespace {

constexpr unsigned WARP = 32, MAX_THREADS = 1024, STACK_BYTES = 1 << 16;

enum Stop { AT_WARP = 1, AT_BLOCK, FINISHED };

struct Thread {
    jmp_buf state;
    char *stack;
    Stop stop;
    unsigned exchanges;
};

Thread threads[MAX_THREADS];
jmp_buf scheduler;
sigjmp_buf on_fault;
const std::function<void()> *body;
// Warp exchanges alternate between two sets of words, since a lane may start the next exchange
// before the other lanes have read the current one.
uint32_t words[2][WARP];

// _setjmp, unlike swapcontext, makes no system call.
__attribute__((noinline)) void pause_at(Stop stop) {
    threads[threadIdx.x].stop = stop;
    if (!_setjmp(threads[threadIdx.x].state)) _longjmp(scheduler, 1);
}

void serve() {
    for (;; pause_at(FINISHED)) (*body)();
}

__attribute__((noinline)) Stop resume(unsigned index) {
    threadIdx = {index, 0, 0};
    if (_setjmp(scheduler)) return threads[threadIdx.x].stop;
    Thread &thread = threads[threadIdx.x];
    if (thread.stack) _longjmp(thread.state, 1);
    thread.stack = static_cast<char *>(std::malloc(STACK_BYTES));
    static ucontext_t start;
    getcontext(&start);
    start.uc_stack = {threads[threadIdx.x].stack, 0, STACK_BYTES};
    makecontext(&start, serve, 0);
    setcontext(&start);
    std::abort();
}

// Advances `count` lanes or warps. Returns the Stop that they all reached, or 0 if they disagree.
template <class Advance> int together(unsigned count, Advance advance) {
    bool flipped = (blockIdx.x + blockIdx.y + blockIdx.z) % 2;
    int stop = advance(flipped ? count - 1 : 0);
    for (unsigned i = 1; i < count && stop; i++) {
        if (advance(flipped ? count - 1 - i : i) != stop) return 0;
    }
    return stop;
}

bool run_block(unsigned count) {
    auto run_warp = [](unsigned warp) {
        int stop = AT_WARP;
        while (stop == AT_WARP)
            stop = together(WARP, [=](unsigned lane) { return resume(warp * WARP + lane); });
        return stop;
    };
    int stop = AT_BLOCK;
    while (stop == AT_BLOCK) stop = together(count / WARP, run_warp);
    return stop == FINISHED;
}

CUresult run_blocks(unsigned count) {
    // A guard page or a failed bounds check raises a signal.
    if (sigsetjmp(on_fault, 1)) return CUDA_ERROR_ILLEGAL_ADDRESS;
    for (blockIdx.z = 0; blockIdx.z < gridDim.z; blockIdx.z++) {
        for (blockIdx.y = 0; blockIdx.y < gridDim.y; blockIdx.y++) {
            for (blockIdx.x = 0; blockIdx.x < gridDim.x; blockIdx.x++) {
                if (!run_block(count)) return CUDA_ERROR_LAUNCH_FAILED;
            }
        }
    }
    return CUDA_SUCCESS;
}

} // namespace

void block_barrier() { pause_at(AT_BLOCK); }

const uint32_t *warp_exchange(uint32_t word) {
    uint32_t *set = words[threads[threadIdx.x].exchanges++ % 2];
    set[threadIdx.x % WARP] = word;
    pause_at(AT_WARP);
    return set;
}

// After a failure the coroutines are left mid-kernel, so the driver launches nothing more.
CUresult run_grid(Index grid, unsigned count, const std::function<void()> &kernel) {
    if (count % WARP != 0 || count > MAX_THREADS) return CUDA_ERROR_INVALID_VALUE;
    gridDim = grid;
    body = &kernel;
    const int signals[] = {SIGSEGV, SIGILL, SIGTRAP};
    struct sigaction action = {}, previous[3];
    action.sa_handler = [](int) { siglongjmp(on_fault, 1); };
    for (int i = 0; i < 3; i++) sigaction(signals[i], &action, &previous[i]);
    CUresult result = run_blocks(count);
    for (int i = 0; i < 3; i++) sigaction(signals[i], &previous[i], nullptr);
    return result;
}
