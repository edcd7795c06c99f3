// t-SNE's input affinities, and UMAP's.
#include "common.cuh"

// Scales rows to unit length, a warp to a row.
KERNEL normalise_rows(Input x, int rows, int cols, Output unit) {
    int row = own_row();
    if (row >= rows) return;
    float norm = sqrtf(warp_total(cols, [=](int col) { return square(x[row * cols + col]); }));
    for (int col = lane(); col < cols; col += WARP) {
        unit[row * cols + col] = x[row * cols + col] / fmaxf(norm, 1.17549435e-38f);
    }
}

// p[rows, cols], proportional to exp(-precision * distance) at the precision that gives each row
// the perplexity. A warp takes a row. With `has_diagonal`, a row's own column gets no weight.
KERNEL search_perplexity(Input distances, int rows, int cols, int has_diagonal, float perplexity,
                         Output p) {
    int row = own_row();
    if (row >= rows) return;
    const float *d = distances + row * cols;
    int own = has_diagonal ? row : -1;

    float nearest = infinity();
    for (int j = lane(); j < cols; j += WARP) nearest = j == own ? nearest : fminf(nearest, d[j]);
    nearest = warp_min(nearest);
    auto gap = [=](int j) { return j == own ? 0.0f : d[j] - nearest; };
    auto weight = [=](int j, float precision) {
        float raw = bounded_exp(-precision * gap(j));
        return j == own || raw < 1e-12f ? 0.0f : raw;
    };
    float mean_gap = fmaxf(warp_total(cols, gap) / float(cols - has_diagonal), 1e-20f);

    // Newton's method on the log precision, falling back on bisection of its bracket. All lanes
    // hold the same sums, so the warp never diverges.
    float low = -15.0f, log_precision = 1.0f, high = 25.0f, precision = 0.0f, total = 0.0f;
    for (int iteration = 0; iteration < 40; iteration++) {
        precision = expf(log_precision) / mean_gap;
        float sums[3] = {};
        for (int j = lane(); j < cols; j += WARP) {
            float w = weight(j, precision), energy = precision * gap(j);
            sums[0] += w;
            sums[1] += w * energy;
            sums[2] += w * energy * energy;
        }
        total = warp_sum(sums[0]);
        float mean = warp_sum(sums[1]) / total, variance = warp_sum(sums[2]) / total - mean * mean;
        float excess = logf(total) + mean - logf(perplexity);
        if (fabsf(excess) < 1e-4f) break;
        (excess > 0.0f ? low : high) = log_precision;
        float newton = log_precision + excess / variance;
        log_precision = newton > low && newton < high ? newton : (low + high) / 2.0f;
    }
    for (int j = lane(); j < cols; j += WARP) p[row * cols + j] = weight(j, precision) / total;
}

// UMAP's memberships v[n, n], over each row's `count` nearest neighbours and any others at the same
// distance as the furthest of them. A warp takes a row.
KERNEL nearest_memberships(Input distances, int n, int count, Output v) {
    int row = own_row();
    if (row >= n) return;
    auto distance = [=](int j) { return j == row ? infinity() : distances[row * n + j]; };
    float nearest = infinity(), furthest = -1.0f, members = 0.0f;
    for (int round = 0; round < count && members < count; round++) {
        float next = infinity();
        for (int j = lane(); j < n; j += WARP)
            next = distance(j) > furthest ? fminf(next, distance(j)) : next;
        furthest = warp_min(next);
        nearest = fminf(nearest, furthest);
        members = warp_total(n, [=](int j) { return float(distance(j) <= furthest); });
    }
    auto gap = [=](int j) {
        return distance(j) <= furthest ? sqrtf(distance(j)) - sqrtf(nearest) : 0.0f;
    };
    float mean_gap = fmaxf(warp_total(n, gap) / members, 1e-20f), low = -7.0f, high = 7.0f,
          rate = 0.0f;
    auto weight = [&](int j) {
        return distance(j) <= furthest ? bounded_exp(-rate * gap(j), 30.0f) : 0.0f;
    };
    for (int round = 0; round < 20; round++) {
        float middle = (low + high) / 2.0f;
        rate = expf(middle) / mean_gap;
        if (warp_total(n, weight) > log2f(count + 1.0f)) {
            low = middle;
        } else {
            high = middle;
        }
    }
    for (int j = lane(); j < n; j += WARP) v[row * n + j] = weight(j);
}

// p[n, n] = scale * (given + given' - overlap * given * given'), where `given` holds the directed
// affinities and given' is its transpose. A block takes a square of WARP x WARP, and reads the
// transposed square through shared memory so that both reads coalesce.
KERNEL symmetrise(Input given, int n, float overlap, float scale, Output p) {
    __shared__ float mirror[WARP][WARP + 1];
    int first_row = blockIdx.y * WARP, first_col = blockIdx.x * WARP;
    for (int i = warp(); i < WARP; i += WARPS) {
        int row = first_col + i, col = first_row + lane();
        if (row < n && col < n) mirror[i][lane()] = given[row * n + col];
    }
    __syncthreads();
    for (int i = warp(); i < WARP; i += WARPS) {
        int row = first_row + i, col = first_col + lane();
        if (row >= n || col >= n) continue;
        float a = given[row * n + col], b = mirror[lane()][i];
        p[row * n + col] = scale * (a + b - overlap * a * b);
    }
}
