# Simulated data, quick fits, and measures of a map's quality.

# Gaussian clusters; cell `i` is in cluster `groups(n)[i]`.
blobs <- function(n = 300, p = 8, seed = 1) {
  centres <- withr::with_seed(99, matrix(rnorm(3 * p, sd = 4), 3))
  x <- centres[groups(n), , drop = FALSE] + withr::with_seed(seed, rnorm(n * p))
  dimnames(x) <- list(paste0("cell", seq_len(n)), paste0("CD", seq_len(p), "_a"))
  x
}

groups <- function(n, k = 3) {
  rep_len(seq_len(k), n)
}

# Five stacked rings, which the leading principal components lay on top of each other.
rings <- function(n = 600) {
  angle <- withr::with_seed(1, runif(n, 0, 2 * pi))
  cbind(4 * cos(angle), 4 * sin(angle), 1.2 * groups(n, k = 5))
}

# Overdispersed counts at varied depths. Each of `k` types raises its own 15 genes.
counts <- function(n = 300, p = 150, seed = 1, k = 3, depth = 1) {
  base <- withr::with_seed(99, rgamma(p, shape = 1.5, rate = 1.5))
  boost <- 1 + 7 * outer(groups(n, k), (seq_len(p) - 1) %/% 15 + 1, "==")
  withr::with_seed(seed, {
    means <- boost * outer(depth * rlnorm(n, sdlog = 0.4), base)
    x <- matrix(as.numeric(rnbinom(n * p, mu = means, size = 10)), n)
  })
  dimnames(x) <- list(paste0("cell", seed, ".", seq_len(n)), paste0("gene", seq_len(p)))
  x
}

quick_vae <- function(...) {
  vae_spec(steps = 60, batch_size = 128, importance_samples = 8, ...)
}

quick_training <- function(steps = 80, ...) {
  training_spec(steps = steps, batch_size = 160, ...)
}

quick_fit <- function(x, ..., vae = quick_vae(), training = quick_training(), seed = 1) {
  if (missing(training) && is.null(list(..., network = TRUE)$network)) training <- training_spec()
  vptsne(x, ..., vae = vae, training = training, seed = seed)
}

squared_distances <- function(a, b) {
  outer(rowSums(a^2), rowSums(b^2), "+") - 2 * tcrossprod(a, b)
}

# How often a cell's nearest reference cell has its label; without `new`, among the reference.
accuracy <- function(reference, labels, new = NULL, new_labels = labels) {
  distances <- squared_distances(if (is.null(new)) reference else new, reference)
  if (is.null(new)) diag(distances) <- Inf
  mean(labels[apply(distances, 1, which.min)] == new_labels)
}

# The share of cells' five nearest neighbours in `x` that are among their five nearest on the map.
kept_neighbours <- function(x, map) {
  nearest <- function(x) apply(squared_distances(x, x), 1, order)[2:6, ]
  mean(mapply(`%in%`, asplit(nearest(x), 2), asplit(nearest(map), 2)))
}

expect_finite <- function(x) {
  expect_true(all(is.finite(as.matrix(x))))
}

# Images of six by five pixels, in the classes `groups(n, 10)`: one of five lines is bright, and
# pixel 15 is raised or not. The leading four principal components show only the line, so a map must
# be trained to separate the twins that differ in that pixel.
twins <- function(n = 300, seed = 1) {
  lines <- diag(5)[, rep(1:5, each = 6)]
  withr::with_seed(seed, {
    brightness <- 1.5 * diag(5)[groups(n, 5), ] + rnorm(n * 5, sd = 0.22)
    brightness %*% lines + 1.8 * outer(groups(n, 2) == 1, 1:30 == 15) + rnorm(n * 30, sd = 0.05)
  })
}

# Expects a fit with these arguments to separate the classes of twins(), and the same fit with a
# learning rate near zero not to. Returns the first.
expect_training_separates <- function(arguments, name) {
  separation <- function(fit) {
    accuracy(fit$embedding, groups(300, 10), predict(fit, twins(200, seed = 2)), groups(200, 10))
  }
  fit <- do.call(quick_fit, c(list(twins()), arguments))
  expect_gt(separation(fit), 0.95, label = name)
  off <- fit$settings
  off[[if (is.null(off$network)) "vae" else "training"]]$learning_rate <- 1e-9
  off$refine <- FALSE
  if (!is.null(off$network)) off$training$input_noise <- 0
  off$perplexity <- NULL
  expect_lt(separation(do.call(vptsne, c(list(twins()), off))), 0.85, label = paste("idle", name))
  fit
}
