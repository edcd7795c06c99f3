// out(i, j) = the sum over k of term(a(i, k), b(j, k)): matrix products and distance matrices.
//
// A block computes a TILE x TILE square, placed by blockIdx.x and .y, and each thread keeps
// SPAN x SPAN of it in registers. Operands pass through shared memory DEPTH steps of k at a time.
// Each output is one chain in order of k, so it does not depend on the other rows.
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

// Zeros pad the edges, and add nothing under either term.
template <Contiguous ORDER, class Operand>
DEVICE void load_panel(Panel &panel, Operand operand, int first, int end, int k_first, int k_end) {
#pragma unroll
    for (int pass = 0; pass < DEPTH * TILE / THREADS; pass++) {
        int at = pass * THREADS + threadIdx.x;
        int i = ORDER == ALONG_K ? at / DEPTH : at % TILE;
        int k = ORDER == ALONG_K ? at % DEPTH : at / TILE;
        bool inside = first + i < end && k_first + k < k_end;
        panel[k][i] = inside ? operand(first + i, k_first + k) : 0.0f;
    }
}

struct Multiply {
    static DEVICE float add(float a, float b, float sum) { return fmaf(a, b, sum); }
};

// Differences are taken directly, so copies of a point are at exactly zero.
struct SquaredDifference {
    static DEVICE float add(float a, float b, float sum) { return fmaf(a - b, a - b, sum); }
};

template <class Term, Contiguous A_ORDER, Contiguous B_ORDER, class A, class B, class Store>
DEVICE void tiled(Shape shape, A a, B b, Store store) {
    __shared__ __align__(16) Panel a_panel;
    __shared__ __align__(16) Panel b_panel;
    int first_row = blockIdx.x * TILE, first_col = blockIdx.y * TILE;
    // A thread's rows are adjacent and its columns SIDE apart, so that stores coalesce.
    int row = threadIdx.x / SIDE * SPAN, col = threadIdx.x % SIDE;

    float sums[SPAN][SPAN] = {};
    for (int k_first = shape.k_begin; k_first < shape.k_end; k_first += DEPTH) {
        load_panel<A_ORDER>(a_panel, a, first_row, shape.m, k_first, shape.k_end);
        load_panel<B_ORDER>(b_panel, b, first_col, shape.n, k_first, shape.k_end);
        __syncthreads();
#pragma unroll 4
        for (int k = 0; k < DEPTH; k++) {
#pragma unroll
            for (int i = 0; i < SPAN; i++) {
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
    for (int i = 0; i < SPAN; i++) {
#pragma unroll
        for (int j = 0; j < SPAN; j++) {
            int out_row = first_row + row + i, out_col = first_col + col + j * SIDE;
            if (out_row < shape.m && out_col < shape.n) store(out_row, out_col, sums[i][j]);
        }
    }
}
