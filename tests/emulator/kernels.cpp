// The kernels, compiled for the host: CUDA C's keywords and intrinsics in plain C++.
#include <math.h>

#include <algorithm>
#include <cstring>
#include <tuple>
#include <utility>

#include "emulator.h"

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __align__(bytes) __attribute__((aligned(bytes)))
// Blocks run one after another, so one static copy of shared memory serves them all.
#define __shared__ static

using std::max;
using std::min;

template <class To, class From> static To same_bits(From from) {
    static_assert(sizeof(To) == sizeof(From));
    To to;
    std::memcpy(&to, &from, sizeof to);
    return to;
}

static float __uint_as_float(unsigned bits) { return same_bits<float>(bits); }
static int __ffs(unsigned bits) { return __builtin_ffs(bits); }
#define sinpif(x) float(sin(M_PI * (x)))

static void __syncthreads() { block_barrier(); }
static void __syncwarp() { warp_exchange(0); }

// Only whole warps take part, so masks are ignored. A lane that skips the call is an error.
template <class T> static T __shfl_sync(unsigned, T value, int source) {
    return same_bits<T>(warp_exchange(same_bits<uint32_t>(value))[source % 32]);
}

template <class T> static T __shfl_xor_sync(unsigned mask, T value, int bits) {
    return __shfl_sync(mask, value, threadIdx.x % 32 ^ bits);
}

static unsigned __ballot_sync(unsigned, bool vote) {
    const uint32_t *votes = warp_exchange(vote);
    unsigned ballot = 0;
    for (int lane = 0; lane < 32; lane++) ballot |= votes[lane] << lane;
    return ballot;
}

#include "all.cu"

template <class... Types, size_t... POSITIONS>
static std::function<void()> bind_arguments(void (*kernel)(Types...), void **arguments,
                                            std::index_sequence<POSITIONS...>) {
    std::tuple<Types...> copies{*static_cast<Types *>(arguments[POSITIONS])...};
    return [=] { std::apply(kernel, copies); };
}

template <class... Types> static auto positions(void (*)(Types...)) {
    return std::index_sequence_for<Types...>();
}

Binder find_kernel(const char *name) {
#define REGISTER(kernel)                                                                           \
    if (std::strcmp(name, #kernel) == 0) {                                                         \
        return                                                                                     \
            [](void **arguments) { return bind_arguments(kernel, arguments, positions(kernel)); }; \
    }
#include "names.inc"
    return nullptr;
}
