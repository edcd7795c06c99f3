// Dense layers. `layer` is weights[inputs, outputs] followed by bias[outputs].
#include "tiled.cuh"

enum Activation { IDENTITY, RELU, LEAKY_RELU, SILU };

// `slope`, if not null, gets the activation's derivative.
DEVICE void activate(int activation, float x, int at, Output y, Output slope) {
    float gate = 1.0f;
    if (activation == SILU) {
        gate = 1.0f / (1.0f + bounded_exp(-x, 20.0f));
    } else if (activation != IDENTITY && !(x > 0.0f)) {
        gate = activation == RELU ? 0.0f : 0.01f;
    }
    y[at] = x * gate;
    if (slope) slope[at] = activation == SILU ? gate + x * gate * (1.0f - gate) : gate;
}

// dy times the slope, which is null for the identity.
struct Delta {
    const float *dy, *slope;

    DEVICE float operator[](int at) const { return slope ? dy[at] * slope[at] : dy[at]; }
};

// y[rows, outputs] = activation(x[rows, inputs] . weights + bias)
KERNEL dense_forward(Input x, Input layer, int rows, int inputs, int outputs, int activation,
                     Output y, Output slope) {
    tiled<Multiply, ALONG_K, ACROSS_K>(
        {rows, outputs, 0, inputs}, [=](int row, int k) { return x[row * inputs + k]; },
        [=](int unit, int k) { return layer[k * outputs + unit]; },
        [=](int row, int unit, float sum) {
            activate(activation, sum + layer[inputs * outputs + unit], row * outputs + unit, y,
                     slope);
        });
}

// dx[rows, inputs] = delta[rows, outputs] . weights'
KERNEL dense_input_gradient(Input dy, Input slope, Input layer, int rows, int inputs, int outputs,
                            Output dx) {
    Delta delta{dy, slope};
    tiled<Multiply, ALONG_K, ALONG_K>(
        {rows, inputs, 0, outputs}, [=](int row, int k) { return delta[row * outputs + k]; },
        [=](int input, int k) { return layer[input * outputs + k]; },
        [=](int row, int input, float sum) { dx[row * inputs + input] = sum; });
}

// slices[z, inputs + 1, outputs] = [x, 1]' . delta over slice z of the rows; the column of ones
// gives the bias. A small layer has too few tiles to fill the device, hence the slices.
KERNEL dense_layer_gradient(Input dy, Input slope, Input x, int rows, int inputs, int outputs,
                            int slice_rows, Output slices) {
    Delta delta{dy, slope};
    int slice = blockIdx.z, first = slice * slice_rows;
    tiled<Multiply, ACROSS_K, ACROSS_K>(
        {inputs + 1, outputs, first, min(rows, first + slice_rows)},
        [=](int input, int row) { return input < inputs ? x[row * inputs + input] : 1.0f; },
        [=](int unit, int row) { return delta[row * outputs + unit]; },
        [=](int input, int unit, float sum) {
            slices[(slice * (inputs + 1) + input) * outputs + unit] = sum;
        });
}

KERNEL sum_slices(Input slices, int count, int len, Output total) {
    int i = own_value();
    if (i >= len) return;
    float sum = 0.0f;
    for (int slice = 0; slice < count; slice++) sum += slices[slice * len + i];
    total[i] = sum;
}
