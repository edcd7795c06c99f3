# The speed of training the deep recursive embedding paper's convolutional Model B, also as a share
# of OpenBLAS's best rate for matrix products.
source("bench/papers.R")

set.seed(1)
sides <- c(28, 28)
x <- matrix(stats::runif(2500 * prod(sides)), 2500)

# The floating-point operations to train on one image, at two per multiply-add. A layer takes three
# matrix products, but the first takes two, since its input needs no gradient.
training_flop <- function(filters, hidden) {
  channels <- c(1, rep(filters, each = 2))
  pixels <- prod(sides) / rep(4^(seq_along(filters) - 1), each = 2)
  widths <- c(utils::tail(pixels * channels[-1], 1) / 4, hidden, 2)
  layers <- c(9 * pixels * head(channels, -1) * channels[-1], head(widths, -1) * widths[-1])
  2 * (3 * sum(layers) - layers[1])
}

# Timing two lengths of training takes out what does not grow with the steps.
seconds_per_step <- function(changes) {
  timed <- function(steps) {
    changes$training <- c(changes$training, list(steps = steps, affinity_layer = 0))
    seconds(fit_preset("recursive", x, seed = 1, changes, sides))
  }
  median(replicate(3, timed(22) - timed(2))) / 20
}

cheapest_loss <- list(loss = "layout", training = list(layout = x[, 1:2], affinities = "graph"))
cases <- list(
  `Model B, with t-SNE's loss` = list(loss = "tsne"),
  `its network alone` = cheapest_loss,
  `its convolutions alone` = c(cheapest_loss, list(network = list(hidden = 16)))
)

peak <- run_python("product_peak")$gflops
network <- paper_preset("recursive", nrow(x), sides)$network
report(lapply(cases, function(changes) {
  step <- suppressWarnings(seconds_per_step(changes))
  hidden <- if (is.null(changes$network)) network$hidden else changes$network$hidden
  rate <- 1e-9 * nrow(x) * training_flop(network$filters, hidden) / step
  c(`s a step` = step, `GFLOP/s` = rate, `share of peak` = rate / peak)
}), "2,500 images", digits = 2)
cat("\nPeak:", round(peak), "GFLOP/s\n")
