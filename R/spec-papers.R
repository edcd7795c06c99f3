#' The papers' methods, as published
#'
#' [vptsne()]'s defaults depart from the papers that it builds on, to be fast and good on cells. A
#' preset has a paper's own network, objective and schedule instead. They are for comparison: most
#' take many minutes on a CPU.
#'
#' * `"vptsne"`: a VAE of 256-128-32 with batch normalisation and a code of 3, and a map of
#'   500-500-2000 that learns from its reconstructions, with affinities within each minibatch.
#' * `"nn-tsne"`, `"nn-umap"`, `"nn-largevis"`: three layers of 256, trained by RMSProp with the
#'   gradient clipping paper's thresholds.
#' * `"recursive"`: deep recursive embedding. It trains for 100 epochs on t-SNE's loss, for 50 on
#'   neighbours in each of the last three hidden layers, and for 100 on UMAP's. The network is the
#'   paper's Model A, or Model B for images.
#'
#' @param method One of the names below.
#' @param n_cells The number of rows that will be fitted, since some schedules are in epochs.
#' @param image For rows that are grey images, `c(pixels per line, lines)`. `"vptsne"` then models
#'   them as Bernoulli, which takes values from 0 to 1.
#' @return A list of arguments for [vptsne()], like a model's `settings`. Edit it as you like.
#' @examples
#' preset <- paper_preset("nn-tsne", nrow(iris))
#' preset$training$steps <- c(50, 100)
#' fit <- do.call(vptsne, c(list(iris[1:4]), preset, seed = 1))
#' plot(fit, colour = iris$Species)
#' @export
paper_preset <- function(method, n_cells, image = NULL) {
  rlang::check_required(method)
  rlang::check_required(n_cells)
  check_choice(method, c("vptsne", "nn-tsne", "nn-umap", "nn-largevis", "recursive"))
  check_whole(n_cells, min = min_cells)
  check_sides(image)
  preset <- switch(method,
    vptsne = thesis_preset(n_cells, image),
    recursive = recursive_preset(n_cells, image),
    clipping_preset(n_cells, sub("nn-", "", method))
  )
  preset$perplexity <- min(preset$perplexity, (min(n_cells, preset$training$batch_size) - 1) %/% 3)
  c(preset, list(preprocess = preprocess_spec("none", n_pcs = 0)))
}

# Training without this package's aids, such as warm-up, input noise and a PCA start, and with
# Adam's customary settings.
plain_training <- function(..., exaggeration = 1, clip_norm = Inf, variance_decay = 0.999) {
  training_spec(
    ..., learning_rate = 1e-3, schedule = "constant", warmup = 0, clip_norm = clip_norm,
    input_noise = 0, exaggeration = exaggeration, max_cells = Inf, init = "random",
    variance_decay = variance_decay
  )
}

# The VPTSNE thesis gives no number of steps for the map; its code uses 2,000. That code also trains
# on the decoder's means, whereas the thesis's Algorithm 1 samples from the decoder.
thesis_preset <- function(n, image) {
  list(
    perplexity = if (is.null(image)) 10 else 30,
    vae = vae_spec(
      c(256, 128, 32), 3, "relu", if (is.null(image)) "gaussian" else "bernoulli", kl_warmup = 0,
      steps = 10000, batch_size = 1000, learning_rate = 1e-3, prior_components = 0,
      calibration_cells = min(20, n %/% 2), batch_norm = TRUE, schedule = "constant", warmup = 0,
      clip_norm = Inf, variance_decay = 0.999
    ),
    network = network_spec(c(500, 500, 2000), "relu", "reconstruction", dof = 1, output_scale = 1),
    training = plain_training(2000, 400, affinities = "batch", train_on = "codes", gravity = 0)
  )
}

# The gradient clipping paper trains to convergence and gives no perplexity; its code uses 15.
clipping_preset <- function(n, loss) {
  training <- function(...) {
    plain_training(
      ..., batch_size = 1024, optimiser = "rmsprop", clip_layers = TRUE, clip_norm = 1e4,
      clip_loss = 1e14, variance_decay = 0.99
    )
  }
  steps <- 1000 * ceiling(n / 1024)
  list(
    perplexity = 15, loss = loss, vae = NULL,
    network = network_spec(
      rep(256, 3), "leaky_relu", dof = if (loss == "tsne") 1, output_scale = 1
    ),
    training = if (loss == "tsne") {
      training(
        c(250, steps - 250), affinities = "sampled", exaggeration = c(4, 1),
        exaggeration_span = Inf, gravity = 0
      )
    } else {
      training(steps)
    }
  )
}

# Model A's widths are those of the paper's code.
recursive_preset <- function(n, image) {
  extractor <- if (is.null(image)) rep(500, 5)
  list(
    perplexity = 30, loss = c(rep("tsne", 4), "batch_umap"), vae = NULL,
    network = network_spec(
      c(extractor, 2000, 500, 100), "relu", dof = 1, min_dist = 0.001, batch_norm = is.null(image),
      image = image, output_scale = 1
    ),
    training = plain_training(
      c(100, 50, 50, 50, 100) * ceiling(n / 2500), 2500, affinities = "batch",
      affinity_layer = c(0, length(extractor) + c(1, 2, 3, 3)), gravity = 0
    )
  )
}
