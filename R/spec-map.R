#' Map network settings
#'
#' The network that takes a cell to its coordinates. `NULL` means that the value is chosen from the
#' data.
#'
#' @param hidden Widths of the hidden layers. Larger networks keep more neighbours and take longer.
#' @inheritParams vae_spec
#' @param input What the network reads from the VAE: `"reconstruction"`, `"latent"`, or the number
#'   of one of the decoder's hidden layers. By default the reconstruction of a Gaussian VAE, and
#'   the latent code of any other.
#' @param dof Degrees of freedom of t-SNE's kernel. Lower values split clusters more finely. By
#'   default 1, or 0.5 for a 2-D map of over 10,000 cells without prototypes, where that keeps more
#'   neighbours.
#' @param min_dist For the UMAP loss, how closely points may pack.
#' @param batch_norm Whether hidden layers are normalised in training, 128 rows at a time. The
#'   statistics end up in the weights, so a cell's place still depends on no other cell.
#' @param image For rows that are grey images, `c(pixels per line, lines)`. The network then starts
#'   with convolutions, and the features are not reduced.
#' @param filters With `image`, the channels of each block of two 3 by 3 convolutions and a pooling.
#' @param output_scale Coordinates are the last layer's values times this. A map is tens of units
#'   wide, which a network without it takes many steps to reach.
#' @param prototypes The most prototypes in the map's last layer, or 0 for the network alone. Each
#'   is the mean of at least 5 alike cells. The network then only arranges them, ordinary t-SNE
#'   settles their places, and a cell lands among the places of its nearest. By default a plain
#'   t-SNE map of over 5,000 cells has up to 12,000, unless `dof` is given.
#' @return Settings for the `network` argument of [vptsne()].
#' @examples
#' fit <- vptsne(iris[1:4], network = network_spec(c(32, 32), input = "latent"), seed = 1)
#' plot(fit, colour = iris$Species)
#' @export
network_spec <- function(hidden = NULL, activation = "silu", input = NULL, dof = NULL,
                         min_dist = 0.1, batch_norm = FALSE, image = NULL, filters = c(16, 32),
                         output_scale = 20, prototypes = NULL) {
  check_widths(hidden)
  check_choice(activation, activations)
  if (is.numeric(input)) {
    check_whole(input, min = 1)
  } else {
    check_choice(input, c("reconstruction", "latent"), null = TRUE)
  }
  check_number(dof, min = 0.05, max = 1000, null = TRUE)
  check_number(min_dist, min = 0, max = 1)
  check_flag(batch_norm)
  check_sides(image)
  check_each(filters, check_whole, min = 1, max = 1e4)
  check_number(output_scale, min = 0.01, max = 1000)
  check_whole(prototypes, min = 0, max = 20000, null = TRUE)
  new_spec("network_spec")
}

#' Map training settings
#'
#' How the map network is trained. `NULL` means that the value is chosen from the data.
#'
#' @section Stages:
#' [vptsne()]'s `loss`, and `steps`, `learning_rate`, `exaggeration` and `affinity_layer` here, can
#' each have a value per stage. The stages train the same network in turn. By default, later ones
#' have half the steps, a lower rate and no exaggeration.
#'
#' @param steps The optimiser's steps. Time grows in proportion, and quality slowly. A map that will
#'   be refined, or has prototypes, takes fewer by default.
#' @param batch_size Points per step. Under the t-SNE loss they all repel each other.
#' @param learning_rate The peak learning rate.
#' @param schedule How the rate falls: `"linear"`, `"cosine"` or `"constant"`.
#' @param warmup The share of steps over which the rate first rises from zero.
#' @param clip_norm Longer gradients are shortened to this norm; `Inf` for no clipping.
#' @param affinities `"graph"` finds each cell's neighbours once, among all cells' preprocessed
#'   features, and draws pairs of them. `"sampled"` draws cells alone, and keeps the few edges that
#'   fall among them. `"batch"` computes affinities between the network's inputs within each
#'   minibatch, which is slower and keeps fewer neighbours. This is for the t-SNE loss only.
#' @param metric `"euclidean"` or `"cosine"`, on the centred features.
#' @param train_on What the network gets from the VAE in training: its `"means"`, fresh draws from
#'   each cell's `"posterior"`, the means at freshly drawn `"codes"`, or cells simulated from the
#'   `"prior"`. Projection uses the means.
#' @param input_noise The length of the noise added to the network's inputs, in nearest-neighbour
#'   distances. It keeps a network from memorising a small reference.
#' @param exaggeration,exaggeration_span Attraction starts this many times stronger, which lets
#'   clusters form, and fades to normal over this share of steps. With `Inf` it does not fade.
#' @param gravity A weak pull between all cells, strongest between like ones, that keeps t-SNE's
#'   clusters from drifting apart. More fills the frame more. 0 gives the plain objective. By
#'   default 0.04, or 0.3 with prototypes.
#' @param max_cells The map learns from at most this many cells, chosen so that rare populations are
#'   kept: by default 100,000, or 250,000 with `refine = TRUE`. The VAE learns from a random 50,000
#'   at most, or this many if it is less, and the preprocessing from 40,000 of those. All cells are
#'   still mapped.
#' @param init What the network first learns to draw, roughly: `"pca"`, `"isomap"`, `"random"`, or a
#'   matrix of coordinates, with rows matched by name.
#' @param layout The coordinates for `loss = "layout"` to learn, which makes an existing map
#'   projectable, in that map's units. They also take the place of `init`.
#' @param affinity_layer Above 0, a stage finds neighbours among the values that this hidden layer
#'   has as the stage begins. This is deep recursive embedding.
#' @param negative_samples For the UMAP and LargeVis losses, the random points that repel each one.
#' @param optimiser `"adam"` or `"rmsprop"`.
#' @param clip_layers Whether `clip_norm` applies to each layer's gradient alone.
#' @param clip_loss The limit on the loss's gradient for each coordinate of each point.
#' @param variance_decay The optimiser's memory of squared gradients: Adam's second beta.
#' @return Settings for the `training` argument of [vptsne()].
#' @examples
#' recursive <- training_spec(affinity_layer = c(0, 3, 3))
#' fit <- vptsne(iris[1:4], loss = c("tsne", "tsne", "umap"), training = recursive, seed = 1)
#' plot(fit, colour = iris$Species)
#'
#' # A function that draws an existing map.
#' given <- training_spec(layout = tsne_layout(iris[1:4], seed = 1))
#' plot(vptsne(iris[1:4], loss = "layout", training = given, seed = 1), colour = iris$Species)
#' @export
training_spec <- function(steps = NULL, batch_size = NULL, learning_rate = NULL,
                          schedule = "linear", warmup = 0.05, clip_norm = 1, affinities = "graph",
                          metric = "euclidean", train_on = "means", input_noise = NULL,
                          exaggeration = NULL, exaggeration_span = 0.3, gravity = NULL,
                          max_cells = NULL, init = "pca", layout = NULL, affinity_layer = 0,
                          negative_samples = 5, optimiser = "adam", clip_layers = FALSE,
                          clip_loss = Inf, variance_decay = 0.99) {
  check_each(steps, check_whole, min = 1, max = 1e7, null = TRUE)
  check_whole(batch_size, min = 4, null = TRUE)
  check_each(learning_rate, check_number, above = 0, max = Inf, null = TRUE)
  check_optimiser(schedule, warmup, clip_norm, variance_decay)
  check_choice(affinities, c("graph", "sampled", "batch"))
  check_choice(metric, metrics)
  check_choice(train_on, c("means", "posterior", "codes", "prior"))
  check_number(input_noise, min = 0, max = 100, null = TRUE)
  check_each(exaggeration, check_number, min = 1, max = 1000, null = TRUE)
  if (!identical(exaggeration_span, Inf)) check_number(exaggeration_span, min = 0, max = 1)
  check_number(gravity, min = 0, max = 100, null = TRUE)
  check_whole(max_cells, min = min_cells, max = Inf, null = TRUE)
  if (length(dim(init)) != 2) check_choice(init, init_choices)
  if (!is.null(layout) && length(dim(layout)) != 2) {
    abort_argument(layout, "a matrix of coordinates", TRUE, "layout", environment())
  }
  check_each(affinity_layer, check_whole, min = 0)
  check_whole(negative_samples, min = 1, max = 1000)
  check_choice(optimiser, c("adam", "rmsprop"))
  check_flag(clip_layers)
  check_number(clip_loss, above = 0, max = Inf)
  new_spec("training_spec")
}

check_optimiser <- function(schedule, warmup, clip_norm, variance_decay, call = caller_env()) {
  check_choice(schedule, c("linear", "cosine", "constant"), call = call)
  check_number(warmup, min = 0, max = 1, call = call)
  check_number(clip_norm, above = 0, max = Inf, call = call)
  check_number(variance_decay, min = 0.5, max = 0.9999, call = call)
}

check_sides <- function(image, call = caller_env()) {
  if (!is.null(image) && !(length(image) == 2 && are_whole(image, 1, 1e4))) {
    abort_argument(image, "an image's two sides, in pixels,", TRUE, "image", call)
  }
}
