#' Learn a map of cells
#'
#' Fits a function from cells to coordinates. The data is preprocessed, a variational autoencoder
#' (VAE) denoises and models it, and a network trained on the t-SNE objective lays it out. The
#' defaults suit raw counts, transformed cytometry and principal components alike. A setting that
#' cannot take effect, such as `min_dist` without the UMAP loss, gets a warning.
#'
#' @param x A numeric matrix, sparse matrix, data frame or DelayedArray with a row per cell, at
#'   least 10. A DelayedArray is read in blocks, and only a sample of its cells is held.
#' @param n_components The number of map dimensions.
#' @param perplexity The effective number of neighbours of each cell. Larger values favour broad
#'   structure. By default 15, or less for tiny data; at most a third of the other cells. The UMAP
#'   loss takes it as `n_neighbors`.
#' @param loss The map's objective: `"tsne"`, `"umap"`, `"largevis"`, or `"layout"` to learn the
#'   `layout` in [training_spec()]. Several train in stages.
#' @param preprocess Settings from [preprocess_spec()].
#' @param vae Settings from [vae_spec()], or `NULL` for plain parametric t-SNE, which cannot score
#'   or simulate cells.
#' @param network Settings from [network_spec()], or `NULL` to take the VAE's own code as the map.
#' @param training Settings from [training_spec()].
#' @param refine Whether to polish the network's layout by ordinary t-SNE, which keeps far more of
#'   each reference cell's nearest neighbours. The model then keeps the reference's preprocessed
#'   features, and places a new cell by its neighbours among them. With tens of thousands of cells
#'   that is better than the network, and with a few thousand a little worse.
#' @param seed A whole number. It gives the same model on one machine whatever the thread count,
#'   and leaves R's generator alone. With `NULL` a seed is drawn from R's generator.
#' @param threads The number of threads; see [vptsne-package] for the default.
#' @param device Where to compute: `"cpu"`, or `"cuda"` for an NVIDIA GPU; see [vptsne_devices()].
#'   The model does not remember it.
#' @param verbose Whether to report the chosen settings and show a progress bar.
#' @param batch Each cell's sample or batch, to be removed from the map. The VAE is conditioned on
#'   it through a shift that varies with the cell's state, learned from mutual nearest neighbours.
#'   Other batches are moved onto the largest; each needs at least 10 cells. Real differences
#'   between the batches are removed too.
#' @return A model of class `vptsne`. It is plain data, safe to [saveRDS()], and unless refined
#'   holds no copy of `x`. These fields are for reading; any others are internal.
#'   * `embedding`: the cells' coordinates, with their names.
#'   * `features`: the column names of `x`, if any.
#'   * `settings`: the arguments, with automatic values filled in.
#'   * `batches`: each cell's batch as a factor, if any.
#'   * `history`: a data frame of mean `loss` by `stage` and `step`.
#' @seealso [predict.vptsne()], [score_cells()], [plot.vptsne()], [simulate.vptsne()]
#' @examples
#' fit <- vptsne(iris[1:4], seed = 1)
#' fit
#' plot(fit, colour = iris$Species)
#' @export
vptsne <- function(x, n_components = 2, perplexity = NULL, loss = "tsne",
                   preprocess = preprocess_spec(), vae = vae_spec(), network = network_spec(),
                   training = training_spec(), refine = FALSE, seed = NULL, threads = NULL,
                   device = "cpu", verbose = interactive(), batch = NULL) {
  rlang::check_required(x)
  check_whole(n_components, min = 1, max = 100)
  check_number(perplexity, min = 1, null = TRUE)
  check_each(loss, check_choice, names(loss_names))
  preprocess <- as_spec(preprocess, "preprocess_spec")
  vae <- as_spec(vae, "vae_spec", null = TRUE)
  network <- as_spec(network, "network_spec", null = TRUE)
  training <- as_spec(training, "training_spec")
  check_flag(refine)
  if (refine && n_components > 3) {
    requirement <- "at most 3 with `refine = TRUE`"
    abort_argument(n_components, requirement, FALSE, "n_components", environment())
  }
  gpu <- resolve_device(device)
  check_flag(verbose)
  threads <- resolve_threads(threads)

  if (!is.null(container_reader(x))) {
    cli::cli_abort(c(
      "{.arg x} must be a matrix or data frame, not {describe(x)}.",
      i = "Use {.fn RunVPTSNE} for Seurat objects and {.fn runVPTSNE} for SingleCellExperiments."
    ))
  }
  cells <- as_cells(x, "x")
  check_no_id_columns(x, "x")
  check_size(cells)
  batches <- as_batches(batch, cells, "batch")
  check_batch_sizes(batches, levels(batches))
  seed <- resolve_seed(seed)
  training$max_cells <- resolve_max_cells(training, refine)
  codes <- if (!is.null(batches)) as.integer(batches) - 1
  rows <- run_engine("sample", list(
    count = cells$n_cells, batches = codes, size = min(training$max_cells, max_model_cells),
    seed = engine_seed(seed)
  ), threads = 1) + 1
  scan <- scan_cells(cells, rows, threads, verbose)
  asked <- mget(c(
    "n_components", "perplexity", "loss", "preprocess", "vae", "network", "training", "refine",
    "seed"
  ))
  call <- environment()
  resolve <- function(asked) resolve_settings(asked, cells, scan$profile, length(rows), call)
  settings <- resolve(asked)
  check_training_values(scan$profile, settings, cells$arg)
  check_fit_memory(settings, cells$n_cells)
  warn_if_idle(idle_in_fit(settings), asked, vptsne, resolve)
  if (verbose) {
    cli::cli_inform("Fitting {big(cells$n_cells)} cells with {big(cells$n_features)} features.")
    cli::cli_verbatim(describe_settings(settings))
  }

  run <- function(task, ...) run_engine(task, list(...), threads, verbose, call)
  model <- run(
    "fit_cell_model", cells = scan$sample, batches = codes[rows],
    options = cell_model_options(settings), gpu = gpu
  )
  scan$sample <- NULL
  blocks <- map_blocks(cells, function(block) {
    run(
      "held_features", model = model$model, cells = engine_cells(block),
      batches = in_block(codes, block)
    )
  }, verbose = verbose)
  options <- embedder_options(settings, cells$n_cells)
  embedder <- run(
    "fit_embedder", model = model$model, blocks = blocks, options = options, gpu = gpu
  )
  new_model(model, embedder, cells, scan$profile, batches, settings)
}

check_size <- function(cells, call = caller_env()) {
  if (cells$n_cells < min_cells || cells$n_features < 1) {
    cli::cli_abort(c(
      "{.arg {cells$arg}} has {cells$n_cells} cell{?s} and {cells$n_features} feature{?s}.",
      i = "A map needs at least {min_cells} cells and one feature."
    ), call = call)
  }
}
