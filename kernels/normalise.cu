// Batch normalisation. A block takes WARP adjacent units of one group of rows.
#include "common.cuh"

// As in the engine's nn/layer.rs.
static constexpr int NORM_ROWS = 128;
static constexpr float NORM_FLOOR = 1e-3f;

// The values of this thread's unit over its block's rows, with their mean and 1 / sd.
struct Column {
    int first, rows, units;
    float mean, scale;

    // A thread beyond the last unit has no rows, but still takes part in the sums.
    DEVICE Column(const float *x, int all_rows, int units) : units(units) {
        int row = blockIdx.x * NORM_ROWS, unit = blockIdx.y * WARP + lane();
        first = row * units + unit;
        rows = unit < units ? min(NORM_ROWS, all_rows - row) : 0;
        float centre = mean = mean_of([=](int at) { return x[at]; });
        scale = 1.0f / sqrtf(mean_of([=](int at) { return square(x[at] - centre); }) + NORM_FLOOR);
    }

    DEVICE int at(int row) const { return first + row * units; }

    template <class Term> DEVICE float mean_of(Term term) const {
        return column_total(rows, [&](int row) { return term(at(row)); }) / max(rows, 1);
    }

    DEVICE float standard(float x) const { return (x - mean) * scale; }
};

KERNEL normalise_batch(Input x, int rows, int units, Output y) {
    Column column(x, rows, units);
    for (int row = warp(); row < column.rows; row += WARPS) {
        y[column.at(row)] = column.standard(x[column.at(row)]);
    }
}

// dx = (dy - mean(dy) - y * mean(dy * y)) / sd
KERNEL normalise_batch_gradient(Input x, Input dy, int rows, int units, Output dx) {
    Column column(x, rows, units);
    float shift = column.mean_of([=](int at) { return dy[at]; });
    float tilt = column.mean_of([=](int at) { return dy[at] * column.standard(x[at]); });
    for (int row = warp(); row < column.rows; row += WARPS) {
        int at = column.at(row);
        dx[at] = (dy[at] - shift - column.standard(x[at]) * tilt) * column.scale;
    }
}
