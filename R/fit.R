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
#' @param batch Each cell's sample or batch, or a data frame of several whose combinations count.
#'   The other batches are moved onto the largest, type by type, as [map_sample()] moves a sample.
#'   A type that only one batch has stays apart, but a real difference that a batch's cells share
#'   is removed. One of under 10 cells is left uncorrected, with a warning.
#' @param labels Each cell's type, or a data frame of several such columns, for [map_sample()] to
#'   give to new cells. `NA` is an unlabelled cell. Labels do not move the map.
#' @return A model of class `vptsne`. It is plain data, safe to [saveRDS()] and usually about 1 MB,
#'   plus the coordinates. Of each cell it keeps the name, coordinates and batch. Unless refined, it
#'   holds no cell's values, and no mean of fewer than 5 cells unless they are a whole label. These
#'   fields are for reading; any others are internal.
#'   * `embedding`: the cells' coordinates, with their names.
#'   * `features`: the column names of `x`, if any.
#'   * `settings`: the arguments, with automatic values filled in.
#'   * `batches`: each cell's batch as a factor, if any.
#'   * `labels`: the different labels in each label column, if any.
#'   * `history`: a data frame of mean `loss` by `stage` and `step`.
#' @seealso [map_sample()], [predict.vptsne()], [score_cells()], [plot.vptsne()],
#'   [simulate.vptsne()]
#' @examples
#' fit <- vptsne(iris[1:4], seed = 1)
#' fit
#' plot(fit, colour = iris$Species)
#' @export
vptsne <- function(x, n_components = 2, perplexity = NULL, loss = "tsne",
                   preprocess = preprocess_spec(), vae = vae_spec(), network = network_spec(),
                   training = training_spec(), refine = FALSE, seed = NULL, threads = NULL,
                   device = "cpu", verbose = interactive(), batch = NULL, labels = NULL) {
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
  check_no_id_columns(x, "x", preprocess$features)
  check_size(cells)
  batches <- as_batches(batch, cells, "batch")
  check_training_batches(batches)
  labels <- as_label_columns(labels, cells)
  seed <- resolve_seed(seed)
  training$max_cells <- resolve_max_cells(training, refine)
  codes <- if (!is.null(batches)) as.integer(batches) - 1
  rows <- sample_rows(cells$n_cells, min(training$max_cells, max_model_cells), codes, 500, seed)
  summarised <- summary_rows(cells, rows, labels, seed)
  scan <- scan_cells(cells, union(rows, summarised), threads, verbose)
  call <- environment()
  some <- gathered_cells(scan$gathered, rows[glance_rows(length(rows))])
  seen <- inspect_training(cells, scan$survey, some, preprocess, threads, call)
  asked <- mget(c(
    "n_components", "perplexity", "loss", "preprocess", "vae", "network", "training", "refine",
    "seed"
  ))
  resolve <- function(asked) resolve_settings(asked, cells, seen, length(rows), call)
  settings <- resolve(asked)
  check_training_values(seen, settings, cells)
  check_fit_memory(settings, cells$n_cells)
  warn_if_idle(idle_in_fit(settings), asked, vptsne, resolve)
  if (verbose) {
    cli::cli_inform("Fitting {big(cells$n_cells)} cells with {big(cells$n_features)} features.")
    cli::cli_verbatim(describe_settings(settings, seen))
  }

  run <- function(task, ...) run_engine(task, list(...), threads, verbose, call)
  options <- cell_model_options(settings, engine_scale(settings$preprocess$transform, seen$kind))
  lent <- with_unseen_calibration(cells, rows, options, threads, call) %||%
    gathered_cells(scan$gathered, rows)
  learned <- run(
    "fit_cell_model", cells = lent, batches = codes[rows], options = options, gpu = gpu
  )
  model <- learned$fitted
  input <- describe_input(cells, seen, model$model$preprocessor, threads, call)
  summary <- run(
    "summarise", model = model$model, cells = gathered_cells(scan$gathered, summarised),
    scale = options$scale, batches = codes[summarised], effects = learned$effects,
    labels = lapply(labels, function(column) column$codes[summarised]), seed = engine_seed(seed)
  )
  rm(scan, seen, some, lent, resolve)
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
  new_model(model, embedder, summary, cells, input, batches, labels, settings)
}

# About `size` of `n` rows, ascending, with at least `least` of each group that has so many.
sample_rows <- function(n, size, groups, least, seed) {
  seed <- engine_seed(seed)
  arguments <- list(count = n, size = size, groups = groups, least = least, seed = seed)
  run_engine("sample", arguments, threads = 1) + 1
}

check_size <- function(cells, call = caller_env()) {
  if (cells$n_cells < min_cells || cells$n_features < 1) {
    cli::cli_abort(c(
      "{.arg {cells$arg}} has {cells$n_cells} cell{?s} and {cells$n_features} feature{?s}.",
      i = "A map needs at least {min_cells} cells and one feature."
    ), call = call)
  }
}
