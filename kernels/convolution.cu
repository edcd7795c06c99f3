// 3 x 3 convolutions. Each of the `rows` is a pixel.
#include "layer.cuh"

#define SHAPE int rows, int height, int width, int channels, int outputs
#define PATCHES Patches<3>({rows, height, width, channels, outputs})

KERNEL convolve(SHAPE, Input x, Input layer, int activation, Output y, Output slope) {
    forward<SPAN>(PATCHES, own_tile(), x, layer, activation, y, slope);
}

KERNEL convolve_backward(SHAPE, Input dy, Input slope, Input layer, Output dx) {
    input_gradient<SPAN>(PATCHES, own_tile(), {dy, slope}, layer, dx);
}

KERNEL convolve_gradient(SHAPE, Input dy, Input slope, Input x, int slice_rows, int len,
                         Output slices) {
    layer_gradient(PATCHES, own_tile(), {dy, slope}, x, slice_rows, slices + blockIdx.z * len);
}
