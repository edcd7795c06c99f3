// A chain of dense layers in one launch. Rows are independent, so a block takes its own rows
// through all the layers. Only a chain of one layer may share its columns among blocks along y.
#include "layer.cuh"

static constexpr int MAX_LINKS = 8;

// A layer and its buffers. `slope` and `dx` may be null.
struct Link {
    float *x, *y, *slope, *dx, *dy;
    // Where the layer's weights start among the chain's parameters.
    int offset;
    int activation, inputs, outputs;

    DEVICE Patches<1> patches(int rows) const { return {rows, 1, 1, inputs, outputs}; }
};

struct Chain {
    Link links[MAX_LINKS];
};

// Calls tile(corner) for each of this block's tiles, and then waits until all are written.
template <int ROWS, class Tile> DEVICE void own_tiles(int cols, Tile tile) {
    for (int col = blockIdx.y * TILE; col < cols; col += gridDim.y * TILE) {
        tile(Corner{int(blockIdx.x) * ROWS * SIDE, col});
    }
    __syncthreads();
}

template <int ROWS> DEVICE void chain_forward(const Chain &chain, int links, int rows, Input all) {
    for (int index = 0; index < links; index++) {
        Link link = chain.links[index];
        own_tiles<ROWS>(link.outputs, [=](Corner corner) {
            forward<ROWS>(link.patches(rows), corner, link.x, all + link.offset, link.activation,
                          link.y, link.slope);
        });
    }
}

template <int ROWS> DEVICE void chain_backward(const Chain &chain, int links, int rows, Input all) {
    for (int index = links - 1; index >= 0; index--) {
        Link link = chain.links[index];
        own_tiles<ROWS>(link.dx ? link.inputs : 0, [=](Corner corner) {
            input_gradient<ROWS>(link.patches(rows), corner, {link.dy, link.slope},
                                 all + link.offset, link.dx);
        });
    }
}

KERNEL dense_forward(const Chain chain, int links, int rows, Input parameters) {
    chain_forward<SPAN>(chain, links, rows, parameters);
}

KERNEL dense_backward(const Chain chain, int links, int rows, Input parameters) {
    chain_backward<SPAN>(chain, links, rows, parameters);
}

// The same passes in thin tiles, since a minibatch has too few rows to fill the device with square
// ones.
KERNEL thin_forward(const Chain chain, int links, int rows, Input parameters) {
    chain_forward<1>(chain, links, rows, parameters);
}

KERNEL thin_backward(const Chain chain, int links, int rows, Input parameters) {
    chain_backward<1>(chain, links, rows, parameters);
}

// Writes slices[z, len]: the gradient of all the chain's parameters over slice z of the rows.
// Blocks along x take the first layer's tiles, then the second's, and so on.
KERNEL dense_gradient(const Chain chain, int links, int rows, int slice_rows, int len,
                      Output slices) {
    int tile = blockIdx.x;
    for (int index = 0; index < links; index++) {
        Link link = chain.links[index];
        int down = link.inputs / TILE + 1, tiles = down * ((link.outputs + TILE - 1) / TILE);
        if (tile < tiles) {
            return layer_gradient(link.patches(rows), {tile % down * TILE, tile / down * TILE},
                                  {link.dy, link.slope}, link.x, slice_rows,
                                  slices + blockIdx.z * len + link.offset);
        }
        tile -= tiles;
    }
}

KERNEL sum_slices(Input slices, int count, int len, Output total) {
    int i = own_value();
    if (i >= len) return;
    float sum = 0.0f;
    for (int slice = 0; slice < count; slice++) sum += slices[slice * len + i];
    total[i] = sum;
}
