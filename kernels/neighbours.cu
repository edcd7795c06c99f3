// Exact nearest neighbours: a block of distances, then a merge into each query's sorted list.
#include "tiled.cuh"

// out[rows, cols], between queries[rows, dims] and points[cols, dims]
KERNEL squared_distances(Input queries, Input points, int rows, int cols, int dims, Output out) {
    tiled<SquaredDifference, ALONG_K, ALONG_K>(
        {rows, cols, 0, dims}, own_tile(), [=](int row, int k) { return queries[row * dims + k]; },
        [=](int col, int k) { return points[col * dims + k]; },
        [=](int row, int col, float sum) { out[row * cols + col] = sum; });
}

// Inserts a candidate into a sorted list of k. Working from the end, a warp shifts the more distant
// entries by one place, and puts the candidate in the gap.
DEVICE void insert(float distance, unsigned index, int k, float *distances, unsigned *indices) {
    for (int first = (k - 1) / WARP * WARP; first >= 0; first -= WARP) {
        int rank = first + lane();
        bool moves = rank < k && distances[rank] > distance;
        bool follows = moves && rank > 0 && distances[rank - 1] > distance;
        float new_distance = follows ? distances[rank - 1] : distance;
        unsigned new_index = follows ? indices[rank - 1] : index;
        __syncwarp();
        if (moves) {
            distances[rank] = new_distance;
            indices[rank] = new_index;
        }
        __syncwarp();
        if (!__shfl_sync(ALL_LANES, int(follows), 0)) break;
    }
}

// Merges each row of candidates[rows, cols], whose indices start at `first`, into that row's sorted
// list of k neighbours. The lists start afresh if `first` is 0. Of equally distant points, the
// lower index is first. A warp tests 32 candidates at once, and of n candidates only about
// k log(n / k) are ever inserted.
KERNEL select_nearest(Input candidates, int rows, int cols, int first, int k, float *distances,
                      unsigned *indices) {
    int row = own_row();
    if (row >= rows) return;
    distances += row * k;
    indices += row * k;
    for (int rank = lane(); rank < k && first == 0; rank += WARP) {
        distances[rank] = infinity();
        indices[rank] = 0;
    }
    __syncwarp();
    float bound = distances[k - 1];
    for (int base = 0; base < cols; base += WARP) {
        float own = base + lane() < cols ? candidates[row * cols + base + lane()] : infinity();
        for (unsigned open = __ballot_sync(ALL_LANES, own < bound); open != 0; open &= open - 1) {
            int source = __ffs(open) - 1;
            float distance = __shfl_sync(ALL_LANES, own, source);
            if (distance < bound) {
                insert(distance, first + base + source, k, distances, indices);
                bound = distances[k - 1];
            }
        }
    }
}
