#' Preprocessing settings
#'
#' The steps run in this order: transform, select features, scale and clip, principal components.
#' The result is centred and divided by one common standard deviation, so the data's units do not
#' matter. All of it is stored in the model and applied to new cells. `NULL` means that the value
#' is chosen from the data.
#'
#' @param transform `"counts"` scales each cell to 10,000 counts and takes `log1p()`. A cell's total
#'   is over the features that the reference had, so extra features in new data change nothing.
#'   `"asinh"` is for untransformed cytometry. `"none"` leaves values as they are. By default it
#'   follows from the kind of values, which `print()` shows: counts, whole or not, and raw
#'   intensities are transformed, and the rest are left.
#' @param cofactor The divisor inside `asinh()`: usually 5 for mass cytometry, 150 for flow. Give
#'   one, or one for each feature, in order or by name. Giving it implies `transform = "asinh"`.
#'   If neither `cofactor` nor `transform` is given, it is chosen to suit an FCS file's instrument,
#'   and other raw intensities get 150 if they are in flow cytometry's range.
#' @param features Names or positions of exactly the features to use, in place of `n_features`.
#' @param n_features How many of the most variable features to keep; `Inf` keeps all. By default
#'   2,000 for counts, ranked by variance above the trend with the mean, and otherwise all.
#' @param scale Whether each feature gets unit variance. By default only counts do.
#' @param clip Scaled values are limited to this many standard deviations.
#' @param n_pcs The number of principal components; 0 for none. By default 20 for counts, and 50
#'   for other data of over 100 features. More keep finer structure, and more noise.
#' @return Settings for the `preprocess` argument of [vptsne()].
#' @examples
#' intensities <- 5 * sinh(as.matrix(iris[1:4]))
#' vptsne(intensities, preprocess = preprocess_spec("asinh", cofactor = 5), seed = 1)
#' @export
preprocess_spec <- function(transform = NULL, cofactor = 5, features = NULL, n_features = NULL,
                            scale = NULL, clip = 10, n_pcs = NULL) {
  check_choice(transform, c("none", "counts", "asinh"), null = TRUE)
  check_each(cofactor, check_number, above = 0, max = 1e12)
  if (!missing(cofactor)) transform <- transform %||% "asinh"
  if (!is.null(features) && (!length(features) || anyNA(features) ||
    !(is.character(features) || are_whole(features, 1, Inf)))) {
    abort_argument(features, "feature names or positions", TRUE, "features", environment())
  }
  check_whole(n_features, min = 1, max = Inf, null = TRUE)
  check_flag(scale, null = TRUE)
  check_number(clip, above = 0, max = Inf)
  check_whole(n_pcs, min = 0, max = 500, null = TRUE)
  new_spec("preprocess_spec")
}

#' Variational autoencoder settings
#'
#' The VAE denoises cells for the map, and gives the likelihood behind [score_cells()]. `NULL`
#' means that the value is chosen from the data.
#'
#' @param hidden Widths of the encoder's hidden layers, which the decoder mirrors.
#' @param latent The size of the latent code. A small one denoises more and loses rare structure.
#' @param activation `"silu"`, `"relu"` or `"leaky_relu"`.
#' @param likelihood `"gaussian"` models the preprocessed features. `"bernoulli"` models the input's
#'   own values, which must lie between 0 and 1. `"negative_binomial"` models the selected genes'
#'   raw counts given each cell's library size; it denoises single genes, but is slower and finds
#'   unseen populations less well. The encoder always reads the preprocessed features.
#' @param noise The Gaussian's standard deviation, as a multiple of the preprocessed features'
#'   common standard deviation, or `"learned"` for one per feature. More noise smooths more.
#' @param beta The weight of the KL term. 0 gives a plain autoencoder, whose code is not sampled.
#' @param kl_warmup The share of steps over which that weight rises from zero.
#' @param steps,batch_size,learning_rate Adam's number of steps, cells per step, and peak rate.
#' @param prior_components For scoring and simulation, the prior is refitted to the trained codes as
#'   a mixture of this many Gaussians, which leaves the gaps between populations empty. 0 keeps the
#'   standard normal.
#' @param importance_samples Draws per cell when estimating log p(x).
#' @param calibration_cells How many cells are kept out of the preprocessing and the VAE to
#'   calibrate p-values. The smallest p-value is one over this number plus one.
#' @param flow The number of Householder reflections in a normalising flow on the posterior. They
#'   let its errors be correlated.
#' @param corruption The standard deviation of noise that is added to the encoder's input in
#'   training, in the units of `noise`. This makes a denoising VAE.
#' @param annealing_steps Above 0, log p(x) is estimated by annealed importance sampling, with this
#'   many moves per draw. That is slower in proportion, and has done no better than as many more
#'   `importance_samples`. It is set here because the calibration cells must be scored the same way.
#' @param batch_norm Whether hidden layers are normalised in training, as in [network_spec()]. The
#'   VAE then starts from random weights instead of as PCA, and needs many more `steps`.
#' @inheritParams training_spec
#' @return Settings for the `vae` argument of [vptsne()].
#' @examples
#' fit <- vptsne(iris[1:4], vae = vae_spec(latent = 2, noise = "learned"), seed = 1)
#' head(predict(fit, iris[1:4], type = "latent"))
#' @export
vae_spec <- function(hidden = NULL, latent = NULL, activation = "silu", likelihood = "gaussian",
                     noise = 0.1, beta = 1, kl_warmup = 0.3, steps = NULL, batch_size = 256,
                     learning_rate = NULL, prior_components = NULL, importance_samples = 32,
                     calibration_cells = NULL, flow = 0, corruption = 0, annealing_steps = 0,
                     batch_norm = FALSE, schedule = "linear", warmup = 0.05, clip_norm = 100,
                     variance_decay = 0.99) {
  check_widths(hidden)
  check_whole(latent, min = 1, max = 512, null = TRUE)
  check_choice(activation, activations)
  check_choice(likelihood, c("gaussian", "bernoulli", "negative_binomial"))
  if (is.character(noise)) check_choice(noise, "learned") else check_number(noise, 1e-3, 100)
  check_number(beta, min = 0)
  check_number(kl_warmup, min = 0, max = 1)
  check_whole(steps, min = 1, max = 1e7, null = TRUE)
  check_flag(batch_norm)
  check_whole(batch_size, min = if (batch_norm) 4 else 1)
  check_number(learning_rate, above = 0, max = Inf, null = TRUE)
  check_whole(prior_components, min = 0, max = 1000, null = TRUE)
  check_whole(importance_samples, min = 1, max = 1e4)
  check_whole(calibration_cells, min = 1, null = TRUE)
  check_whole(flow, min = 0, max = 64)
  check_number(corruption, min = 0, max = 100)
  check_whole(annealing_steps, min = 0, max = 1e5)
  check_optimiser(schedule, warmup, clip_norm, variance_decay)
  new_spec("vae_spec")
}

activations <- c("silu", "relu", "leaky_relu")
metrics <- c("euclidean", "cosine")
# The named choices of `init`.
init_choices <- c("pca", "isomap", "random")
loss_names <- c(
  tsne = "t-SNE", umap = "UMAP", largevis = "LargeVis", layout = "layout",
  batch_umap = "minibatch UMAP"
)

# The arguments of the calling function, such as `vae_spec()`, as a classed list. `helper` is that
# function's name.
new_spec <- function(helper, frame = caller_env()) {
  structure(
    mget(names(formals(helper)), frame), class = c(paste0("vptsne_", helper), "vptsne_spec")
  )
}

#' @method print vptsne_spec
#' @export
print.vptsne_spec <- function(x, ...) {
  cat("<", sub("vptsne_", "", class(x)[1]), ">\n", sep = "")
  values <- vapply(x, function(value) if (is.null(value)) "automatic" else describe(value), "")
  cat(paste0("  ", format(names(x)), "  ", values), sep = "\n")
  invisible(x)
}
