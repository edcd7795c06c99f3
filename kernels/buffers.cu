// Moving, filling and summing values.
#include "random.cuh"

enum Noise { STANDARD, JITTER };

// out[len / cols, cols] = the listed `rows` of the table
KERNEL gather_rows(Input table, const unsigned *__restrict__ rows, int cols, int len, Output out) {
    int i = own_value();
    if (i < len) out[i] = table[rows[i / cols] * cols + i % cols];
}

KERNEL copy_scaled(Input from, int len, float scale, Output to) {
    int i = own_value();
    if (i < len) to[i] = scale * from[i];
}

KERNEL clip_values(float limit, int len, Output values) {
    int i = own_value();
    if (i < len && fabsf(values[i]) > limit) values[i] = copysignf(limit, values[i]);
}

// *total = scale * the sum of the terms. It is launched as one block.
KERNEL sum_scaled(Input terms, int len, float scale, Output total) {
    float sum = block_total(len, [=](int i) { return terms[i]; });
    if (threadIdx.x == 0) *total = scale * sum;
}

KERNEL apply_noise(int noise, float amount, Key key, unsigned first, int len, Output values) {
    int i = own_value();
    if (i >= len) return;
    float normal = Draws{key, first}.normal(i);
    values[i] = noise == STANDARD ? normal : values[i] + amount * normal;
}
