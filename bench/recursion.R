# The recursive paper's claims, scaled down to two cores, with seed 1: MNIST's neighbourhood hit
# among the training rows, after more and more stages.
source("bench/common.R")
need_data("mnist")

recursive <- function(task, rows, steps, batch_size, ...) {
  x <- task$train[rows, ]
  loss <- c("tsne", "tsne", "tsne", "tsne", "umap")
  network <- network_spec(c(256, 128, 64), "relu", batch_norm = TRUE, ...)
  vapply(c(`deep t-SNE` = 1, `with recursion` = 4, `with the UMAP finish` = 5), function(count) {
    stages <- seq_len(count)
    training <- training_spec(
      steps[stages], batch_size,
      affinities = "batch", affinity_layer = c(0, 1, 2, 3, 3)[stages], gravity = 0, input_noise = 0
    )
    fit <- vptsne(
      x, perplexity = 30 * batch_size / 2500, loss = loss[stages], vae = NULL, network = network,
      training = training, seed = 1
    )
    quality <- embedding_quality(x, fit, task$train_label[rows], k = 7, n_probes = 3000)
    quality[["neighbourhood_hit"]]
  }, 0)
}

dense <- recursive(scorer$load_task("mnist50"), 1:60000, c(10, 3, 3, 3, 6) * 100, 1280)
report(list(`dense, 60,000 images as 50 components` = dense), "network")
images <- recursive(
  scorer$load_task("mnist"), 1:5000, c(4, 1, 1, 1, 1) * 50, 512,
  image = c(28, 28), filters = c(8, 16)
)
report(list(`convolutional, 5,000 images` = images), "network")
