// UMAP's and LargeVis's loss on a minibatch y[points, dims]. The engine's `EdgeLoss` has the
// formula.
#include "common.cuh"

// The loss on sampled pairs, with `negatives` negative samples per point. A thread takes a point.
// It also visits the edges that end at its point, so that it writes to no other point's gradient.
KERNEL edge_loss(Input y, int points, int dims, float a, float b, float softening, int negatives,
                 float repulsion, float exaggeration, Output delta, Output costs) {
    int i = own_value();
    if (i >= points) return;
    for (int axis = 0; axis < dims; axis++) delta[i * dims + axis] = 0.0f;

    // Adds an edge's force and returns its cost. `sign` is 1 for a neighbour and -1 for a negative
    // sample.
    auto edge = [=](int j, float sign, float weight) {
        float s = softening;
        for (int axis = 0; axis < dims; axis++)
            s += square(y[i * dims + axis] - y[j * dims + axis]);
        float logit = sign * (logf(a) + b * logf(s));
        float force = 2.0f * sign * weight * b * sigmoid(logit) / (s * points);
        for (int axis = 0; axis < dims; axis++) {
            delta[i * dims + axis] += force * (y[i * dims + axis] - y[j * dims + axis]);
        }
        return softplus(logit);
    };
    float cost = edge(i ^ 1, 1.0f, 2.0f * exaggeration);
    for (int round = 1; round <= negatives; round++) {
        int shift = 2 * round % points;
        cost += repulsion * edge((i + shift) % points, -1.0f, repulsion);
        edge((i + points - shift) % points, -1.0f, repulsion);
    }
    costs[i] = cost;
}

// The loss over all pairs, with memberships v[points, points]. A warp takes a point, and writes its
// gradient along the axis blockIdx.y.
KERNEL fuzzy_loss(Input y, int points, int dims, float a, float b, float softening, Input v,
                  float repulsion, float exaggeration, Output delta, Output costs) {
    int i = own_row();
    if (i >= points) return;
    float cost = 0.0f, force = 0.0f;
    for (int j = lane(); j < points; j += WARP) {
        auto offset = [=](int axis) { return y[i * dims + axis] - y[j * dims + axis]; };
        float s = softening;
        for (int axis = 0; axis < dims; axis++) s += square(offset(axis));
        float logit = logf(a) + b * logf(s), near = v[i * points + j];
        float apart = j == i ? 0.0f : repulsion * (1.0f - near);
        cost += near * softplus(logit) + apart * softplus(-logit);
        force += (exaggeration * near * sigmoid(logit) - apart * sigmoid(-logit)) / s *
                 offset(blockIdx.y);
    }
    cost = warp_sum(cost);
    force = warp_sum(force);
    if (lane() == 0) delta[i * dims + blockIdx.y] = 4.0f * b * force / points;
    if (lane() == 0 && blockIdx.y == 0) costs[i] = cost;
}
