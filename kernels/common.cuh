// Constants and reductions that all kernels share. Every block has THREADS threads, and every sum a
// fixed order: there are no atomics, so a run repeats bit for bit. The host keeps buffers below
// 2^31 values.
#pragma once

static constexpr int WARP = 32;
static constexpr int THREADS = 256;
static constexpr int WARPS = THREADS / WARP;
static constexpr unsigned ALL_LANES = 0xffffffff;

// Without launch bounds, ptxas spills registers to fit more blocks on a multiprocessor.
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 3)
#define DEVICE __device__ __forceinline__

using Input = const float *__restrict__;
using Output = float *__restrict__;

DEVICE int lane() { return threadIdx.x % WARP; }
DEVICE int warp() { return threadIdx.x / WARP; }

// This thread's index in a kernel with a thread per value, and this warp's index in a kernel with a
// warp per row.
DEVICE int own_value() { return blockIdx.x * THREADS + threadIdx.x; }
DEVICE int own_row() { return blockIdx.x * WARPS + warp(); }

DEVICE float infinity() { return __uint_as_float(0x7f800000); }
DEVICE float square(float x) { return x * x; }

// exp(x) with x clamped to [-limit, limit], as on the CPU. NaN gives NaN.
DEVICE float bounded_exp(float x, float limit = 80.0f) {
    return expf(x < -limit ? -limit : x > limit ? limit : x);
}

DEVICE float sigmoid(float x) { return 1.0f / (1.0f + bounded_exp(-x)); }
DEVICE float softplus(float x) { return fmaxf(x, 0.0f) + log1pf(bounded_exp(-fabsf(x))); }

// The sum over a warp. Every lane gets exactly the same result.
DEVICE float warp_sum(float value) {
    for (int stride = WARP / 2; stride > 0; stride /= 2) {
        value += __shfl_xor_sync(ALL_LANES, value, stride);
    }
    return value;
}

DEVICE float warp_min(float value) {
    for (int stride = WARP / 2; stride > 0; stride /= 2) {
        value = fminf(value, __shfl_xor_sync(ALL_LANES, value, stride));
    }
    return value;
}

// The sum over a block. Every thread must call it, and every thread gets exactly the same result.
DEVICE float block_sum(float value) {
    __shared__ float parts[WARPS];
    value = warp_sum(value);
    if (lane() == 0) parts[warp()] = value;
    __syncthreads();
    float total = 0.0f;
    for (int part = 0; part < WARPS; part++) total += parts[part];
    __syncthreads();
    return total;
}

// The sum of term(i) for i below len, by a whole warp or a whole block.
template <class Term> DEVICE float warp_total(int len, Term term) {
    float sum = 0.0f;
    for (int i = lane(); i < len; i += WARP) sum += term(i);
    return warp_sum(sum);
}

template <class Term> DEVICE float block_total(int len, Term term) {
    float sum = 0.0f;
    for (int i = threadIdx.x; i < len; i += THREADS) sum += term(i);
    return block_sum(sum);
}

// A sum of term(row) over the rows, separately for each lane, which stands for one column. The
// block's warps share out the rows.
template <class Term> DEVICE float column_total(int rows, Term term) {
    __shared__ float parts[WARPS][WARP];
    float sum = 0.0f;
    for (int row = warp(); row < rows; row += WARPS) sum += term(row);
    parts[warp()][lane()] = sum;
    __syncthreads();
    float total = 0.0f;
    for (int part = 0; part < WARPS; part++) total += parts[part][lane()];
    __syncthreads();
    return total;
}
