// Clipping and Adam. The gradient's norm never leaves the device.
#include "common.cuh"

// parts[block] = that block's share of the squared norm
KERNEL squared_norm_parts(Input gradient, int len, Output parts) {
    float sum = 0.0f;
    for (int i = own_value(); i < len; i += gridDim.x * THREADS) sum += square(gradient[i]);
    sum = block_sum(sum);
    if (threadIdx.x == 0) parts[blockIdx.x] = sum;
}

// Every block finishes the norm for itself, which is cheaper than another launch.
KERNEL adam_step(Input gradient, int len, Input parts, int count, float clip_norm,
                 float momentum_decay, float variance_decay, float rate, float variance_scale,
                 Output momentum, Output variance, Output parameters) {
    float norm = sqrtf(block_total(count, [=](int part) { return parts[part]; }));
    // A norm that is not finite makes the scale NaN (0x7fc00000), so that the host notices it.
    float scale = norm < infinity() ? fminf(clip_norm / norm, 1.0f) : __uint_as_float(0x7fc00000);
    int i = own_value();
    if (i >= len) return;
    float clipped = gradient[i] * scale;
    float m = momentum_decay * momentum[i] + (1.0f - momentum_decay) * clipped;
    float v = variance_decay * variance[i] + (1.0f - variance_decay) * clipped * clipped;
    momentum[i] = m;
    variance[i] = v;
    parameters[i] -= rate * m / (sqrtf(v * variance_scale) + 1e-8f);
}
