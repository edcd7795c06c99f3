// The posterior and the prior over latent codes, a warp to a row.
#include "common.cuh"

// A row of posterior[rows, 2 * dims].
struct Posterior {
    const float *mean, *log_sd;

    DEVICE Posterior(const float *all, int row, int dims)
        : mean(all + 2 * row * dims), log_sd(mean + dims) {}
};

// z[rows, dims] = mean + sd * noise
KERNEL sample_latent(Input posterior, Input noise, int rows, int dims, Output z) {
    int row = own_row();
    if (row >= rows) return;
    Posterior q(posterior, row, dims);
    for (int i = lane(); i < dims; i += WARP) {
        z[row * dims + i] = q.mean[i] + bounded_exp(q.log_sd[i]) * noise[row * dims + i];
    }
}

// KL = the sum of (mean^2 + sd^2 - 1) / 2 - log sd
KERNEL latent_backward(Input posterior, Input noise, Input dz, int rows, int dims, float kl_weight,
                       Output delta, float beta, Output elbo) {
    int row = own_row();
    if (row >= rows) return;
    Posterior q(posterior, row, dims);
    float *d_mean = delta + 2 * row * dims, *d_log_sd = d_mean + dims;
    float kl = warp_total(dims, [=](int i) {
        float sd = bounded_exp(q.log_sd[i]), d = dz[row * dims + i];
        d_mean[i] = d + kl_weight * q.mean[i];
        d_log_sd[i] = d * noise[row * dims + i] * sd + kl_weight * (sd * sd - 1.0f);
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
