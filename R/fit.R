#' Learn a map of cells
#'
#' Fits a function from cells to coordinates. The data is preprocessed, a variational autoencoder
#' (VAE) denoises and models it, and a network trained on the t-SNE objective lays it out.
#' Above 5,000 cells a last layer of prototypes adds the detail; see [network_spec()]. The
#' defaults suit raw counts, transformed cytometry and principal components alike. A setting that
#' cannot take effect, such as `min_dist` without the UMAP loss, gets a warning.
#'
#' @section Files:
#' `x` may be the path of an AnnData (`.h5ad`) or MuData (`.h5mu`) file, of Cell Ranger's `.h5`, or
#' of its `matrix.mtx.gz` or the folder with that. Of several matrices the raw counts are read,
#' unless `values` asks for another kind, and a message says which. `labels` and `batch` may name
#' columns of `obs`. Features that a file or container marks as antibodies, hashtags, guides or
#' peaks are left out, unless `preprocess` names them.
#'
#' @section Cytometry:
#' `x` may be the paths of FCS files, a folder of them, or flowCore's `flowFrame` or `flowSet`.
#' Their markers are read and compensated as by [read_fcs()], and `preprocess` can name any other
#' channel. The transform and its cofactor follow from the instrument. Several files are the
#' reference's batches, unless `batch` is given, or `labels` has one value per file, as for exported
#' gates.
#'
#' @section Bulk references:
#' With `labels`, the rows may be bulk or pseudobulk profiles, down to one for each type, as counts
#' or logged. [map_sample()] then labels single cells from them. A map of a few profiles means
#' little, and a warning says so.
#'
#' @param x A numeric matrix, sparse matrix, data frame, DelayedArray or BPCells matrix with a row
#'   per cell, at least 10, or the path of a file. What is on disk is read in blocks, and only a
#'   sample of its cells is held.
#' @param n_components The number of map dimensions.
#' @param perplexity The effective number of neighbours of each cell. Larger values favour broad
#'   structure. By default 15, or less for tiny data; at most a third of the other cells. With
#'   prototypes, the neighbours are prototypes and not cells. The UMAP loss takes it as
#'   `n_neighbors`.
#' @param loss The map's objective: `"tsne"`, `"umap"`, `"largevis"`, or `"layout"` to learn the
#'   `layout` in [training_spec()]. `"batch_umap"` is UMAP's on all the pairs of each minibatch.
#'   Several losses train the network in turn, as stages; see [training_spec()].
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
#'   A type that only one batch has stays apart and is known in later samples, but a real difference
#'   that a batch's cells share is removed. If a batch has no type in common with the others, give
#'   `labels`: a close relative could otherwise pass for that batch's effect. A batch with under 10
#'   cells is left uncorrected, with a warning.
#' @param labels Each cell's type, or a data frame of several such columns, for [map_sample()] to
#'   give to new cells. `NA` is an unlabelled cell, and new cells like a whole cluster of those get
#'   `NA` too. Labels do not move the map.
#' @param BPPARAM A BiocParallel back end on which to read cells from disk, with one thread per
#'   worker unless `threads` is given. The model is the same. Training, and all work on cells in
#'   memory, stays in this process.
#' @param values What the values are: `"counts"` of genes, also if fractional or scaled to a total;
#'   those `"logged"`, or an array's log intensities; `"scaled"`, which is centred on each feature;
#'   a cytometer's raw `"intensities"`; or `"transformed"` values that need nothing more, such as
#'   asinh intensities or components. `"auto"` guesses. What is stated is believed, unless it is
#'   impossible. The `transform` of [preprocess_spec()] still decides what is done to them.
#' @param carry Numbers for each cell, such as pseudotime or antibody levels, for [map_sample()] to
#'   predict in new cells: a vector, a matrix or data frame of several, or names of a container's
#'   columns. A cell without a value has `NA`. They do not move the map.
#' @return A model of class `vptsne`. It is plain data, safe to [saveRDS()] and usually 1 to 5 MB,
#'   plus the coordinates. Of each cell it keeps the name, coordinates, batch and first label.
#'   Unless refined, it holds no cell's values, and no mean of fewer than 5 cells unless they are a
#'   whole label. These fields are for reading; any others are internal.
#'   * `embedding`: the cells' coordinates, with their names.
#'   * `features`: the column names of `x`, if any.
#'   * `settings`: the arguments, with automatic values filled in.
#'   * `batches`: each cell's batch as a factor, if any.
#'   * `labels`: the different labels in each label column, if any.
#'   * `history`: a data frame of mean `loss` by `stage` and `step`.
#'   * `earlier`: if the map was trained in stages, the coordinates after each but the last.
#' @seealso [map_sample()], [paper_preset()], [predict.vptsne()], [score_cells()], [plot.vptsne()],
#'   [simulate.vptsne()]
#' @examples
#' fit <- vptsne(iris[1:4], seed = 1)
#' fit
#' plot(fit, colour = iris$Species)
#' @export
vptsne <- function(x, n_components = 2, perplexity = NULL, loss = "tsne",
                   preprocess = preprocess_spec(), vae = vae_spec(), network = network_spec(),
                   training = training_spec(), refine = FALSE, seed = NULL, threads = NULL,
                   device = "cpu", verbose = interactive(), batch = NULL, labels = NULL,
                   BPPARAM = NULL, values = "auto", carry = NULL) { # nolint: object_name_linter.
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
  rlang::local_options(vptsne.progress = verbose)
  # The threads and BiocParallel workers that read cells from disk.
  reading <- list(threads = worker_threads(threads, BPPARAM), workers = BPPARAM)
  threads <- resolve_threads(threads)
  call <- environment()

  instead <- "Use `RunVPTSNE()` for Seurat objects and `runVPTSNE()` for SingleCellExperiments."
  fewest <- if (is.null(labels)) min_cells else 2
  cells <- ready_cells(training_cells(x, preprocess, values, instead, call, fewest), threads, call)
  if (!is_source(cells$values)) reading <- list(threads = threads, workers = NULL)
  by_file <- is.null(batch) && NROW(cells$files) > 1 && !is_per_file(labels, cells)
  batches <- as_batches(if (by_file) cells$files$name else batch, cells, "batch")
  check_training_batches(batches)
  # The batch columns' names are kept, so that a query's batches are looked for in the same columns.
  if (is.character(batch) && length(batch) < cells$n_cells && !is.null(cells$annotations)) {
    cells$origin$batch <- batch
  }
  codes <- if (!is.null(batches)) as.integer(batches) - 1
  labels <- as_label_columns(labels, cells)
  carried <- as_carried(carry, cells, call)
  seed <- resolve_seed(seed)
  training$max_cells <- resolve_max_cells(training, refine)
  rows <- training_rows(cells, training$max_cells, codes, labels, seed, threads)
  rows$summary <- with_carrying_rows(rows$summary, carried, seed)
  scan <- scan_cells(cells, Reduce(union, rows), reading$threads, reading$workers)
  engine_rows <- function(rows) engine_cells(gathered_cells(scan$gathered, rows))
  subsample <- engine_rows(rows$model[spaced_rows(length(rows$model))])
  inspection <- inspect_training(cells, scan$survey, subsample, preprocess, threads, call)
  is_bulk <- detect_bulk(cells, inspection, labels, preprocess, call)
  # With too few bulk profiles to train on, each is repeated several times.
  copies <- if (cells$n_cells < min_cells) ceiling(3 * min_cells / cells$n_cells) else 1
  rows$model <- rep(rows$model, copies)
  with_copies <- replace(cells, "n_cells", cells$n_cells * copies)

  asked <- mget(c(
    "n_components", "perplexity", "loss", "preprocess", "vae", "network", "training", "refine",
    "seed"
  ))
  resolve <- function(asked) {
    resolve_settings(asked, with_copies, inspection, length(rows$model), call)
  }
  settings <- resolve(asked)
  check_training_values(inspection, settings, cells)
  check_fit_memory(settings, cells$n_cells)
  warn_if_idle(idle_in_fit(settings), asked, vptsne, resolve)
  if (verbose) {
    cli::cli_inform("Fitting {big(cells$n_cells)} cells with {big(cells$n_features)} features.")
    cli::cli_verbatim(describe_settings(settings, inspection))
  }

  run <- function(task, ...) run_engine(task, list(...), threads, verbose, call)
  options <- cell_model_options(
    settings, engine_scale(settings$preprocess$transform, inspection$kind)
  )
  learned <- run(
    "fit_cell_model", batches = codes[rows$model], options = options, gpu = gpu,
    cells = with_unseen_calibration(cells, rows$model, options, threads, call) %||%
      engine_rows(rows$model)
  )
  warn_of_unstained_batches(learned$unstained, batches, cells)
  model <- learned$fitted
  input <- describe_input(cells, inspection, model$model$preprocessor, threads, call)
  if (is_bulk) input$is_bulk <- TRUE
  input$carried <- carried$scale
  if (by_file) input$batches_are_files <- TRUE
  summary <- run(
    "summarise", model = model$model, cells = engine_rows(rows$summary), scale = options$scale,
    batches = codes[rows$summary], effects = learned$effects, seed = engine_seed(seed),
    labels = lapply(labels, function(column) column$codes[rows$summary]), tuning = trial_tuning(),
    is_bulk = is_bulk, carried = carried$values[rows$summary, , drop = FALSE]
  )
  if (is_source(cells$values)) release_cells(scan$gathered)
  features <- held_features(cells, model$model, codes, reading, call)
  if (copies > 1) features$order <- rep(features$order %||% (seq_len(cells$n_cells) - 1), copies)
  embedder <- run(
    "fit_embedder", model = model$model, blocks = features$blocks, order = features$order,
    options = embedder_options(settings, with_copies$n_cells, gpu), gpu = gpu
  )
  new_model(model, embedder, summary, cells, input, batches, labels, settings)
}
