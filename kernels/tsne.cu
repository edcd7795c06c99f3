// The map's losses on a minibatch y[points, dims]. The engine's `TsneLoss` has the formula.
#include "common.cuh"

// The number of values of y in shared memory at a time. That is at least WARP points, since the
// host allows at most 127 axes.
static constexpr int TILE_VALUES = 4096;
// Axes whose forces one block sums in registers. Wider maps take more blocks along y.
static constexpr int AXES = 4;

// What tsne_forces leaves for tsne_gradient: (3 + 2 * dims) values per point. `input_gap` is the
// squared distance between the inputs of points i and i + 2.
struct Forces {
    float *kernel_sum, *cross_entropy, *input_gap, *pull, *push;

    DEVICE Forces(float *scratch, int points, int dims)
        : kernel_sum(scratch), cross_entropy(scratch + points), input_gap(scratch + 2 * points),
          pull(scratch + 3 * points), push(pull + points * dims) {}
};

// A warp takes a point, and the block's warps share tiles of all the others. If `p` is null, points
// 2i and 2i + 1 are neighbours and there is no points x points matrix anywhere.
KERNEL tsne_forces(Input y, int points, int dims, float dof, Input p, Input inputs, int width,
                   float *scratch) {
    __shared__ float tile[TILE_VALUES];
    // An odd stride puts adjacent points in different banks.
    int stride = dims | 1, tile_points = TILE_VALUES / stride / WARP * WARP;
    // Spare warps repeat the last point, since they must help to load tiles.
    int i = min(own_row(), points - 1), first_axis = blockIdx.y * AXES;
    const float *own = y + i * dims;
    float power = (dof + 1.0f) / 2.0f;

    float kernel_sum = 0.0f, log_w = 0.0f, pull[AXES] = {}, push[AXES] = {};
    for (int first = 0; first < points; first += tile_points) {
        int count = min(tile_points, points - first);
        for (int at = threadIdx.x; at < count * dims; at += THREADS) {
            tile[at / dims * stride + at % dims] = y[first * dims + at];
        }
        __syncthreads();
        for (int slot = lane(); slot < count; slot += WARP) {
            int j = first + slot;
            float distance = 0.0f;
            for (int axis = 0; axis < dims; axis++)
                distance += square(own[axis] - tile[slot * stride + axis]);
            float w = dof / (dof + distance);
            bool paired = !p && j == (i ^ 1);
            float affinity = p ? p[i * points + j] : paired ? 1.0f / points : 0.0f;
            float kernel = j == i || paired ? 0.0f : dof == 1.0f ? w : expf(power * logf(w));
            kernel_sum += kernel;
            if (affinity > 0.0f) log_w += affinity * logf(w);
#pragma unroll
            for (int a = 0; a < AXES; a++) {
                int axis = first_axis + a;
                float offset = axis < dims ? w * (own[axis] - tile[slot * stride + axis]) : 0.0f;
                pull[a] += affinity * offset;
                push[a] += kernel * offset;
            }
        }
        __syncthreads();
    }
    if (own_row() >= points) return;

    Forces forces(scratch, points, dims);
#pragma unroll
    for (int a = 0; a < AXES; a++) {
        float slope = (dof + 1.0f) / dof, pulled = warp_sum(pull[a]), pushed = warp_sum(push[a]);
        if (lane() == 0 && first_axis + a < dims) {
            forces.pull[i * dims + first_axis + a] = slope * pulled;
            forces.push[i * dims + first_axis + a] = slope * pushed;
        }
    }
    if (first_axis > 0) return;
    const float *input = inputs + i * width, *partner = inputs + (i + 2) % points * width;
    float gap = warp_total(width, [=](int col) { return square(input[col] - partner[col]); });
    kernel_sum = warp_sum(kernel_sum);
    log_w = warp_sum(log_w);
    if (lane() == 0) {
        forces.kernel_sum[i] = kernel_sum;
        forces.cross_entropy[i] = -power * log_w;
        forces.input_gap[i] = gap;
    }
}

// Combines the forces and the gravity term into the gradient and the loss. It is launched as one
// block, since each step needs a sum over the whole minibatch and the work is linear in its size.
KERNEL tsne_gradient(Input y, int points, int dims, int by_pairs, float exaggeration, float gravity,
                     float *scratch, Output delta, Output loss) {
    Forces forces(scratch, points, dims);
    auto sum_of = [=](const float *terms) {
        return block_total(points, [=](int i) { return terms[i]; });
    };
    float kernel_sum = sum_of(forces.kernel_sum), cross_entropy = sum_of(forces.cross_entropy);
    float mean_kernel = kernel_sum / (float(points) * float(points - 1 - by_pairs));

    // `emptiness` is the loss's gravity term. In its spread, `likeness` is the unnormalised weight
    // of the pair (i, i + 2), and `tension` turns that weight into a force per unit of offset.
    float typical = sum_of(forces.input_gap) / points + 1.17549435e-38f;
    auto likeness = [=](int i) { return 1.0f / square(0.25f + forces.input_gap[i] / typical); };
    auto offset = [=](int i, int axis) {
        return y[i * dims + axis] - y[(i + 2) % points * dims + axis];
    };
    float tension = gravity * mean_kernel / block_total(points, likeness);
    float emptiness = 0.5f * tension * block_total(points * dims, [=](int at) {
                          return likeness(at / dims) * square(offset(at / dims, at % dims));
                      });

    float push_weight = 2.0f * (1.0f + emptiness) / kernel_sum;
    for (int at = threadIdx.x; at < points * dims; at += THREADS) {
        int i = at / dims, axis = at % dims, before = (i + points - 2) % points;
        float drawn = likeness(i) * offset(i, axis) - likeness(before) * offset(before, axis);
        delta[at] =
            tension * drawn + 2.0f * exaggeration * forces.pull[at] - push_weight * forces.push[at];
    }
    if (threadIdx.x == 0) *loss = cross_entropy + logf(mean_kernel) + emptiness;
}

// Half the mean squared distance to the targets, and its gradient. It is launched as one block.
KERNEL target_loss(Input y, Input targets, int points, int dims, Output delta, Output loss) {
    float squares = block_total(points * dims, [=](int at) {
        delta[at] = (y[at] - targets[at]) / points;
        return square(y[at] - targets[at]);
    });
    if (threadIdx.x == 0) *loss = 0.5f * squares / points;
}
