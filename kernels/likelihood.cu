// Observation models, each with its gradient and its sampler.
#include "random.cuh"

enum Likelihood { GAUSSIAN, BERNOULLI, NEGATIVE_BINOMIAL };

static constexpr float HALF_LOG_TAU = 0.9189385332f;
static constexpr float LIBRARY_SIZE = 1e4f;
static constexpr double MAX_COUNT = 1e6;

// Most counts are small whole numbers, which need no double precision.
DEVICE bool is_small(float count) { return count <= 16.0f && count == floorf(count); }

// log Gamma(count + size) - log Gamma(size) - log count!
DEVICE float log_ways(float count, float size) {
    if (!is_small(count)) {
        return float(lgamma(double(count) + size) - lgamma(double(size)) - lgamma(count + 1.0));
    }
    float sum = 0.0f;
    for (float i = 0.0f; i < count; i++) sum += logf((size + i) / (i + 1.0f));
    return sum;
}

// Steps up by psi(x) = psi(x + 1) - 1 / x to where the asymptotic series is accurate.
DEVICE double digamma(double x) {
    double steps = 0.0;
    for (; x < 8.0; x++) steps += 1.0 / x;
    double r = 1.0 / (x * x);
    return log(x) - 0.5 / x - r * (1.0 / 12.0 - r * (1.0 / 120.0 - r / 252.0)) - steps;
}

// The derivative of log_ways with respect to log size.
DEVICE float log_ways_slope(float count, float size) {
    if (!is_small(count)) return float(size * (digamma(double(count) + size) - digamma(size)));
    float sum = 0.0f;
    for (float i = 0.0f; i < count; i++) sum += size / (size + i);
    return sum;
}

// One feature of one cell. For the Gaussian, the prediction is the mean and the spread is the
// standard deviation. For the Bernoulli, the prediction is the logit and the spread is unused. For
// the negative binomial, the prediction is the log of the gene's share of the library size, and the
// spread is the size parameter (inverse dispersion).
struct Entry {
    int likelihood;
    float prediction, x, log_spread, log_library;

    DEVICE float log_mean_over_size() const { return log_library + prediction - log_spread; }

    DEVICE float log_p() const {
        if (likelihood == GAUSSIAN) {
            return -0.5f * square((x - prediction) * bounded_exp(-log_spread)) - log_spread -
                   HALF_LOG_TAU;
        }
        if (likelihood == BERNOULLI) return x * prediction - softplus(prediction);
        float t = log_mean_over_size(), size = bounded_exp(log_spread);
        return log_ways(x, size) + x * t - (x + size) * softplus(t);
    }

    // The derivatives of -log_p with respect to the prediction and, below, the log spread.
    DEVICE float prediction_slope() const {
        if (likelihood == GAUSSIAN) return (prediction - x) * bounded_exp(-2.0f * log_spread);
        if (likelihood == BERNOULLI) return sigmoid(prediction) - x;
        return (x + bounded_exp(log_spread)) * sigmoid(log_mean_over_size()) - x;
    }

    DEVICE float spread_slope() const {
        if (likelihood == GAUSSIAN) return 1.0f - (prediction - x) * prediction_slope();
        if (likelihood == BERNOULLI) return 0.0f;
        float size = bounded_exp(log_spread);
        return size * softplus(log_mean_over_size()) - prediction_slope() - log_ways_slope(x, size);
    }
};

// OBSERVED is the arguments that the next three kernels start with. ENTRY reads one Entry from
// them.
#define OBSERVED                                                                                   \
    int likelihood, Input prediction, Input target, Input log_spread, Input log_library, int rows, \
        int cols
#define ENTRY(row, col)                                                                            \
    Entry {                                                                                        \
        likelihood, prediction[(row)*cols + (col)], target[(row)*cols + (col)], log_spread[col],   \
            log_library[row]                                                                       \
    }

// Sums each row's log-likelihood. A warp takes a row.
KERNEL log_likelihood(OBSERVED, Output log_lik) {
    int row = own_row();
    if (row >= rows) return;
    float sum = warp_total(cols, [=](int col) { return ENTRY(row, col).log_p(); });
    if (lane() == 0) log_lik[row] = sum;
}

KERNEL prediction_gradient(OBSERVED, float weight, Output delta) {
    int i = own_value();
    if (i < rows * cols) delta[i] = weight * ENTRY(i / cols, i % cols).prediction_slope();
}

// The gradient of each feature's log spread. A block takes WARP adjacent columns.
KERNEL spread_gradient(OBSERVED, float weight, Output gradient) {
    int col = blockIdx.x * WARP + lane();
    float sum = column_total(col < cols ? rows : 0,
                             [=](int row) { return ENTRY(row, col).spread_slope(); });
    if (warp() == 0 && col < cols) gradient[col] = weight * sum;
}

// The negative binomial's quantile at `level`. Probabilities are kept as logs, since p(0)
// underflows for a large mean and size.
DEVICE float count_quantile(double mean, double size, double level) {
    double count = 0.0, log_p = -size * log1p(mean / size);
    for (double left = level - exp(log_p); left > 0.0 && count < MAX_COUNT; count++) {
        log_p += log((count + size) / (count + 1.0) * mean / (mean + size));
        left -= exp(log_p);
    }
    return float(count);
}

// Turns predictions into the likelihood's means, or into draws from it.
KERNEL emit(int likelihood, Input log_spread, int len, int cols, int draw, Key key, unsigned first,
            Output values) {
    int i = own_value();
    if (i >= len) return;
    Draws draws{key, first};
    float x = values[i], spread = bounded_exp(log_spread[i % cols]);
    if (likelihood == GAUSSIAN) {
        values[i] = draw ? x + spread * draws.normal(i) : x;
    } else if (likelihood == BERNOULLI) {
        values[i] = draw ? float(draws.uniform(i) < sigmoid(x)) : sigmoid(x);
    } else {
        float mean = LIBRARY_SIZE * bounded_exp(fminf(x, 0.0f));
        values[i] = draw ? count_quantile(mean, spread, draws.uniform(i)) : mean;
    }
}
