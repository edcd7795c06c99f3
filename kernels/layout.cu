// Non-parametric t-SNE on y[points, dims], in up to three dimensions. The engine's
// backend/layouts.rs has the formulas. The push (repulsion) uses the Barnes-Hut approximation, on a
// tree in which each leaf holds one warp's points.
#include "common.cuh"

static constexpr int SPACE = 3;

// Axes beyond `dims` are zero.
struct Point {
    float at[SPACE];
};

// The sum of some points' positions, and their bounding box.
struct Box {
    Point sum, low, high;
};

// The range of leaves that a node spans. Nodes are in preorder, so a node's first child follows it.
struct Span {
    int first, leaves;
};

template <class Value> DEVICE Point point_of(Value value) {
    return {{value(0), value(1), value(2)}};
}

DEVICE Point read_point(Input y, int point, int dims) {
    return point_of([=](int axis) { return axis < dims ? y[point * dims + axis] : 0.0f; });
}

DEVICE void write_point(Point value, int point, int dims, Output y) {
#pragma unroll
    for (int axis = 0; axis < SPACE; axis++) {
        if (axis < dims) y[point * dims + axis] = value.at[axis];
    }
}

// a + scale * b
DEVICE Point add_scaled(Point a, float scale, Point b) {
    return point_of([=](int axis) { return fmaf(scale, b.at[axis], a.at[axis]); });
}

DEVICE float squared_length(Point a) { return square(a.at[0]) + square(a.at[1]) + square(a.at[2]); }

DEVICE Point warp_sum(Point a) {
    return point_of([=](int axis) { return warp_sum(a.at[axis]); });
}

// The box around box(i) for i below len, by a whole warp.
template <class Boxes> DEVICE Box enclose(int len, Boxes box) {
    Box all = {
        {}, point_of([](int) { return infinity(); }), point_of([](int) { return -infinity(); })};
    for (int i = lane(); i < len; i += WARP) {
        Box one = box(i);
        all = {add_scaled(all.sum, 1.0f, one.sum),
               point_of([=](int axis) { return fminf(all.low.at[axis], one.low.at[axis]); }),
               point_of([=](int axis) { return fmaxf(all.high.at[axis], one.high.at[axis]); })};
    }
    return {warp_sum(all.sum), point_of([=](int axis) { return warp_min(all.low.at[axis]); }),
            point_of([=](int axis) { return -warp_min(-all.high.at[axis]); })};
}

// Copies the points into tree order, and finds each leaf's box. A warp takes a leaf.
KERNEL fit_leaves(Input y, int points, int dims, const int *order, Point *sorted, Box *boxes) {
    int first = own_row() * WARP;
    if (first >= points) return;
    Box box = enclose(min(WARP, points - first), [=](int i) {
        Point own = sorted[first + i] = read_point(y, order[first + i], dims);
        return Box{own, own, own};
    });
    if (lane() == 0) boxes[own_row()] = box;
}

// Finds each node's box. A warp takes a node, and reads the boxes of its leaves, not of its
// children, so that one launch serves all levels.
KERNEL fit_nodes(const Box *leaves, int nodes, const Span *spans, Box *boxes) {
    if (own_row() >= nodes) return;
    Span span = spans[own_row()];
    Box box = enclose(span.leaves, [=](int i) { return leaves[span.first + i]; });
    if (lane() == 0) boxes[own_row()] = box;
}

// Writes each point's push and each leaf's kernel sum. A leaf's points walk the tree together, and
// open a box if any of them is too near it. A `theta` of zero opens every box, which gives the
// exact sum. `core` is added to the squared distance in that test: see the engine's tree.rs.
KERNEL push_points(const Point *sorted, int points, int dims, const int *order, const Span *spans,
                   const Box *boxes, float theta, float core, int gaussian, Output push,
                   Output kernel_sums) {
    int leaf = own_row(), leaves = spans[0].leaves;
    if (leaf >= leaves) return;
    // Spare lanes repeat the last point, since every lane must take part in the ballot.
    int i = min(own_value(), points - 1);
    Point own = sorted[i], force = {};
    float kernel_sum = 0.0f;
    auto add = [&](Point offset, int mass) {
        float distance = squared_length(offset);
        float kernel = gaussian ? bounded_exp(-distance, 60.0f) : 1.0f / (1.0f + distance);
        kernel_sum += mass * kernel;
        force = add_scaled(force, mass * kernel * (gaussian ? 1.0f : kernel), offset);
    };
    for (int node = 0; node < 2 * leaves - 1;) {
        Span span = spans[node];
        Box box = boxes[node];
        int first = span.first * WARP, end = min(points, first + span.leaves * WARP);
        Point offset = add_scaled(own, -1.0f / (end - first), box.sum);
        float diagonal = squared_length(add_scaled(box.high, -1.0f, box.low));
        if (!__ballot_sync(ALL_LANES,
                           diagonal >= square(theta) * (squared_length(offset) + core))) {
            add(offset, end - first - (i >= first && i < end));
        } else if (span.leaves == 1) {
            for (int j = first; j < end; j++) add(add_scaled(own, -1.0f, sorted[j]), j != i);
        } else {
            node++;
            continue;
        }
        node += 2 * span.leaves - 1;
    }
    if (own_value() < points) write_point(force, order[i], dims, push);
    kernel_sum = warp_sum(own_value() < points ? kernel_sum : 0.0f);
    if (lane() == 0) kernel_sums[leaf] = kernel_sum;
}

// Writes each point's pull (attraction). A warp takes a point's row of the sparse P.
KERNEL pull_points(Input y, int points, int dims, const int *starts, const int *to, Input p,
                   int gaussian, Output pull) {
    int i = own_row();
    if (i >= points) return;
    Point own = read_point(y, i, dims), force = {};
    for (int edge = starts[i] + lane(); edge < starts[i + 1]; edge += WARP) {
        Point offset = add_scaled(own, -1.0f, read_point(y, to[edge], dims));
        float stretch = gaussian ? 1.0f : 1.0f + squared_length(offset);
        force = add_scaled(force, p[edge] / stretch, offset);
    }
    force = warp_sum(force);
    if (lane() == 0) write_point(force, i, dims, pull);
}

// Gives duplicate points their group's mean pull and push. A warp takes a group.
KERNEL unite_copies(int groups, int dims, const int *starts, const int *copies, float *pull,
                    float *push) {
    if (own_row() >= groups) return;
    const int *members = copies + starts[own_row()];
    int count = starts[own_row() + 1] - starts[own_row()];
    for (int part = 0; part < 2 * dims; part++) {
        float *values = (part < dims ? pull : push) + part % dims;
        float mean = warp_total(count, [=](int i) { return values[members[i] * dims]; }) / count;
        for (int i = lane(); i < count; i += WARP) values[members[i] * dims] = mean;
    }
}

// One step of gradient descent with momentum and gains. A NaN gradient makes the position NaN, so
// that the host notices it.
KERNEL move_points(Input pull, Input push, Input kernel_sum, int len, float exaggeration,
                   float learning_rate, float momentum, float limit, Output y, Output velocity,
                   Output gains) {
    int i = own_value();
    if (i >= len) return;
    float gradient = exaggeration * pull[i] - push[i] / *kernel_sum;
    gains[i] = gradient * velocity[i] < 0.0f ? gains[i] + 0.2f : fmaxf(0.8f * gains[i], 0.01f);
    float step = momentum * velocity[i] - learning_rate * gains[i] * gradient;
    velocity[i] = fabsf(step) > limit ? copysignf(limit, step) : step;
    y[i] += velocity[i];
}
