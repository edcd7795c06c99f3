// The posterior and the prior over latent codes, a warp to a row.
#include "common.cuh"

// Reflects x in the plane with this normal, and returns the multiple of the normal that was
// subtracted. Here and below, no lane reads a value that another wrote, so there are no barriers.
DEVICE float reflect(float *x, const float *normal, int dims) {
    float squares = fmaxf(warp_total(dims, [=](int i) { return square(normal[i]); }), 1e-20f);
    float multiple = 2.0f * warp_total(dims, [=](int i) { return x[i] * normal[i]; }) / squares;
    for (int i = lane(); i < dims; i += WARP) x[i] -= multiple * normal[i];
    return multiple;
}

// A row of posterior[rows, 2 + reflections, dims].
struct Posterior {
    int dims, reflections;
    const float *mean, *log_sd, *normals;

    DEVICE Posterior(const float *all, int row, int dims, int reflections)
        : dims(dims), reflections(reflections), mean(all + (2 + reflections) * row * dims),
          log_sd(mean + dims), normals(log_sd + dims) {}

    // Writes z - mean, which is sd * noise after the reflections.
    DEVICE void offset(const float *noise, float *out) const {
        for (int i = lane(); i < dims; i += WARP) out[i] = bounded_exp(log_sd[i]) * noise[i];
        for (int step = 0; step < reflections; step++) reflect(out, normals + step * dims, dims);
    }
};

KERNEL sample_latent(Input posterior, Input noise, int rows, int dims, int reflections, Output z) {
    int row = own_row();
    if (row >= rows) return;
    Posterior q(posterior, row, dims, reflections);
    q.offset(noise + row * dims, z + row * dims);
    for (int i = lane(); i < dims; i += WARP) z[row * dims + i] += q.mean[i];
}

// KL = the sum of (mean^2 + sd^2 - 1) / 2 - log sd
KERNEL latent_backward(Input posterior, Input noise, Input dz, int rows, int dims, int reflections,
                       float kl_weight, Output delta, float beta, Output elbo) {
    int row = own_row();
    if (row >= rows) return;
    Posterior q(posterior, row, dims, reflections);
    float *d_mean = delta + (2 + reflections) * row * dims, *d_log_sd = d_mean + dims;

    // The offset z - mean and its gradient go back through the flow. They borrow the memory of
    // d_mean and d_log_sd, which are written last.
    float *offset = d_mean, *gradient = d_log_sd;
    q.offset(noise + row * dims, offset);
    for (int i = lane(); i < dims; i += WARP) gradient[i] = dz[row * dims + i];
    for (int step = reflections - 1; step >= 0; step--) {
        const float *normal = q.normals + step * dims;
        float moved = reflect(offset, normal, dims), turned = reflect(gradient, normal, dims);
        for (int i = lane(); i < dims; i += WARP) {
            d_log_sd[(1 + step) * dims + i] = moved * gradient[i] - turned * offset[i];
        }
    }

    float kl = warp_total(dims, [=](int i) {
        float sd = bounded_exp(q.log_sd[i]);
        d_mean[i] = dz[row * dims + i] + kl_weight * q.mean[i];
        d_log_sd[i] = gradient[i] * noise[row * dims + i] * sd + kl_weight * (sd * sd - 1.0f);
        return 0.5f * (square(q.mean[i]) + sd * sd - 1.0f) - q.log_sd[i];
    });
    if (lane() == 0) elbo[row] -= beta * kl;
}

// log_lik[rows] += the log of the sum over components of exp(peak - |(z - mean) . whitener|^2 / 2)
KERNEL add_log_prior(Input z, Input peaks, Input means, Input whiteners, int rows, int dims,
                     int components, Output log_lik) {
    int row = own_row();
    if (row >= rows) return;
    // The running sum is kept relative to its largest term.
    float largest = -infinity(), sum = 0.0f;
    for (int component = 0; component < components; component++) {
        const float *mean = means + component * dims,
                    *whitener = whiteners + component * dims * dims;
        float term = peaks[component] -
                     0.5f * warp_total(dims, [=](int j) {
                         float white = 0.0f;
                         for (int i = 0; i <= j; i++)
                             white += (z[row * dims + i] - mean[i]) * whitener[i * dims + j];
                         return white * white;
                     });
        float top = fmaxf(largest, term);
        sum = sum * expf(largest - top) + expf(term - top);
        largest = top;
    }
    if (lane() == 0) log_lik[row] += largest + logf(sum);
}
