// out(i, j) = the sum over k of term(a(i, k), b(j, k)): matrix products and distance matrices.
//
// A block computes a tile of TILE columns and TILE rows, or a thin tile of SIDE rows. Each thread
// keeps SPAN columns of the tile in registers, for SPAN rows or, in a thin tile, for one. Operands
// pass through shared memory DEPTH steps of k at a time. Each output is summed by one thread in
// order of k, so it does not depend on the other rows.
#pragma once
#include "common.cuh"

static constexpr int TILE = 64;
static constexpr int SPAN = 4;
static constexpr int DEPTH = 16;
static constexpr int SIDE = TILE / SPAN;
static_assert(SIDE * SIDE == THREADS, "a thread for each square of the tile");

// The padding spreads transposed writes over the banks, and keeps rows aligned for vector reads.
using Panel = float[DEPTH][TILE + 4];

// Which index of an operand is contiguous in memory, and so goes to adjacent threads.
enum Contiguous { ALONG_K, ACROSS_K };

struct Shape {
    int m, n, k_begin, k_end;
};

// A tile's first row and column.
struct Corner {
    int row, col;
};

DEVICE Corner own_tile() { return {int(blockIdx.x) * TILE, int(blockIdx.y) * TILE}; }

// Loads part of an operand into shared memory. Zeros pad the edges, and add nothing to either a
// product or a squared difference.
template <Contiguous ORDER, int WIDTH, class Operand>
DEVICE void load_panel(Panel &panel, Operand operand, int first, int end, int k_first, int k_end) {
#pragma unroll
    for (int pass = 0; pass < DEPTH * WIDTH / THREADS; pass++) {
        int at = pass * THREADS + threadIdx.x;
        int i = ORDER == ALONG_K ? at / DEPTH : at % WIDTH;
        int k = ORDER == ALONG_K ? at % DEPTH : at / WIDTH;
        bool inside = first + i < end && k_first + k < k_end;
        panel[k][i] = inside ? operand(first + i, k_first + k) : 0.0f;
    }
}

struct Multiply {
    static DEVICE float add(float a, float b, float sum) { return fmaf(a, b, sum); }
};

// Differences are taken directly, so that duplicate points are at a distance of exactly zero.
struct SquaredDifference {
    static DEVICE float add(float a, float b, float sum) { return fmaf(a - b, a - b, sum); }
};

template <class Term, Contiguous A_ORDER, Contiguous B_ORDER, int ROWS = SPAN, class A, class B,
          class Store>
DEVICE void tiled(Shape shape, Corner corner, A a, B b, Store store) {
    __shared__ __align__(16) Panel a_panel;
    __shared__ __align__(16) Panel b_panel;
    // A thread's rows are adjacent and its columns SIDE apart, so that writes coalesce.
    int row = threadIdx.x / SIDE * ROWS, col = threadIdx.x % SIDE;

    float sums[ROWS][SPAN] = {};
    for (int k_first = shape.k_begin; k_first < shape.k_end; k_first += DEPTH) {
        load_panel<A_ORDER, ROWS * SIDE>(a_panel, a, corner.row, shape.m, k_first, shape.k_end);
        load_panel<B_ORDER, TILE>(b_panel, b, corner.col, shape.n, k_first, shape.k_end);
        __syncthreads();
#pragma unroll 4
        for (int k = 0; k < DEPTH; k++) {
#pragma unroll
            for (int i = 0; i < ROWS; i++) {
#pragma unroll
                for (int j = 0; j < SPAN; j++) {
                    sums[i][j] =
                        Term::add(a_panel[k][row + i], b_panel[k][col + j * SIDE], sums[i][j]);
                }
            }
        }
        __syncthreads();
    }

#pragma unroll
    for (int i = 0; i < ROWS; i++) {
#pragma unroll
        for (int j = 0; j < SPAN; j++) {
            int out_row = corner.row + row + i, out_col = corner.col + col + j * SIDE;
            if (out_row < shape.m && out_col < shape.n) store(out_row, out_col, sums[i][j]);
        }
    }
}
