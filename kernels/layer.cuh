// Dense layers and convolutions, both as matrix products. `layer` is weights[inputs, outputs]
// followed by bias[outputs]. No pointer is restricted, as a kernel may read what it has written.
#pragma once
#include "tiled.cuh"

enum Activation { IDENTITY, RELU, LEAKY_RELU, SILU };

// `slope`, if not null, gets the activation's derivative.
DEVICE void activate(int activation, float x, int at, float *y, float *slope) {
    float gate = 1.0f;
    if (activation == SILU) {
        gate = 1.0f / (1.0f + bounded_exp(-x, 20.0f));
    } else if (activation != IDENTITY && !(x > 0.0f)) {
        gate = activation == RELU ? 0.0f : 0.01f;
    }
    y[at] = x * gate;
    if (slope) slope[at] = activation == SILU ? gate + x * gate * (1.0f - gate) : gate;
}

// dy times the activation's derivative. `slope` is null for the identity activation.
struct Delta {
    const float *dy, *slope;

    DEVICE float operator[](int at) const { return slope ? dy[at] * slope[at] : dy[at]; }
};

// The images as a matrix with a row for each pixel, which holds the REACH x REACH patch around that
// pixel. The matrix is never stored. A dense layer is the case of one-pixel images and REACH = 1.
template <int REACH> struct Patches {
    int rows, height, width, channels, outputs;

    DEVICE int inputs() const { return REACH * REACH * channels; }

    // Value k of a row's patch, read from values[rows, depth]. The patch is mirrored if `direction`
    // is -1, and is zero outside the image.
    template <class Values>
    DEVICE float at(Values values, int depth, int row, int k, int direction = 1) const {
        if (REACH == 1) return values[row * depth + k];
        int down = direction * (k / depth / REACH - REACH / 2);
        int right = direction * (k / depth % REACH - REACH / 2);
        int line = row / width % height + down, col = row % width + right;
        bool inside = line >= 0 && line < height && col >= 0 && col < width;
        return inside ? values[(row + down * width + right) * depth + k % depth] : 0.0f;
    }
};

// y[rows, outputs] = activation(patches[rows, inputs] . weights + bias)
template <int ROWS, class P>
DEVICE void forward(P p, Corner corner, const float *x, const float *layer, int activation,
                    float *y, float *slope) {
    tiled<Multiply, ALONG_K, ACROSS_K, ROWS>(
        {p.rows, p.outputs, 0, p.inputs()}, corner,
        [=](int row, int k) { return p.at(x, p.channels, row, k); },
        [=](int unit, int k) { return layer[k * p.outputs + unit]; },
        [=](int row, int unit, float sum) {
            float bias = layer[p.inputs() * p.outputs + unit];
            activate(activation, sum + bias, row * p.outputs + unit, y, slope);
        });
}

// dx[rows, channels] = the mirrored patches of delta . weights'
template <int ROWS, int REACH>
DEVICE void input_gradient(Patches<REACH> p, Corner corner, Delta delta, const float *layer,
                           float *dx) {
    tiled<Multiply, ALONG_K, ALONG_K, ROWS>(
        {p.rows, p.channels, 0, REACH * REACH * p.outputs}, corner,
        [=](int row, int k) { return p.at(delta, p.outputs, row, k, -1); },
        [=](int channel, int k) {
            // `tap` is the pixel within the patch, and k = tap * outputs + unit. So the index below
            // is that of weights[tap, channel, unit].
            int tap = REACH == 1 ? 0 : k / p.outputs;
            return layer[(tap * (p.channels - 1) + channel) * p.outputs + k];
        },
        [=](int row, int channel, float sum) { dx[row * p.channels + channel] = sum; });
}

// slice[inputs + 1, outputs] = [patches, 1]' . delta, summed over slice blockIdx.z of the rows. The
// column of ones gives the bias's gradient. The rows are sliced because a small layer has too few
// tiles to fill the device.
template <class P>
DEVICE void layer_gradient(P p, Corner corner, Delta delta, const float *x, int slice_rows,
                           float *slice) {
    int first = blockIdx.z * slice_rows, inputs = p.inputs();
    tiled<Multiply, ACROSS_K, ACROSS_K>(
        {inputs + 1, p.outputs, first, min(p.rows, first + slice_rows)}, corner,
        [=](int input, int row) { return input < inputs ? p.at(x, p.channels, row, input) : 1.0f; },
        [=](int unit, int row) { return delta[row * p.outputs + unit]; },
        [=](int input, int unit, float sum) { slice[input * p.outputs + unit] = sum; });
}
