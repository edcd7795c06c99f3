// UMAP's and LargeVis's loss on a minibatch y[points, dims]. The engine's `EdgeLoss` has the
// formula.
#include "common.cuh"

// A thread takes a point. It visits the edges that end there too, so nothing is scattered.
KERNEL edge_loss(Input y, int points, int dims, float a, float b, float softening, int strangers,
                 float repulsion, float exaggeration, Output delta, Output costs) {
    int i = own_value();
    if (i >= points) return;
    for (int axis = 0; axis < dims; axis++) delta[i * dims + axis] = 0.0f;

    // Adds an edge's force and returns its cost. `sign` is 1 for a neighbour and -1 for a stranger.
    auto edge = [=](int j, float sign, float weight) {
        float s = softening;
        for (int axis = 0; axis < dims; axis++)
            s += square(y[i * dims + axis] - y[j * dims + axis]);
        float odds = sign * (logf(a) + b * logf(s));
        float force = 2.0f * sign * weight * b * sigmoid(odds) / (s * points);
        for (int axis = 0; axis < dims; axis++) {
            delta[i * dims + axis] += force * (y[i * dims + axis] - y[j * dims + axis]);
        }
        return softplus(odds);
    };
    float cost = edge(i ^ 1, 1.0f, 2.0f * exaggeration);
    for (int round = 1; round <= strangers; round++) {
        int shift = 2 * round % points;
        cost += repulsion * edge((i + shift) % points, -1.0f, repulsion);
        edge((i + points - shift) % points, -1.0f, repulsion);
    }
    costs[i] = cost;
}
