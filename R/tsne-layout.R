#' Non-parametric t-SNE
#'
#' Lays out cells by ordinary t-SNE. That keeps more of each cell's exact neighbours than
#' [vptsne()]'s network, but gives no model. For both, use `vptsne(refine = TRUE)`.
#'
#' @section Progressive use:
#' `watch` is called with the layout so far, and stops the run by returning `FALSE`. Pass a result
#' as `resume`, with the same `x`, to go on from it. Its settings apply unless you give others, and
#' with the same ones the result is that of an unbroken run. On a GPU that holds only after a
#' multiple of 10 iterations. A low `precision` gives a first picture sooner; on resuming, raise it,
#' or name the `exact_cells` that you care about.
#'
#' @section Coming from Rtsne:
#' | Rtsne | `tsne_layout()` |
#' |---|---|
#' | `dims`, `max_iter`, `num_threads` | `n_components`, `iterations`, `threads` |
#' | `perplexity`, `theta` | The same. For `theta = 0`, `method = "exact", neighbours = Inf` |
#' | `pca`, `initial_dims`, `pca_scale` | `preprocess_spec(n_pcs, scale)`; `n_pcs = 0` for none |
#' | `is_distance`, `Rtsne_neighbors()` | Pass a `dist` object, or `list(index, distance)` |
#' | `Y_init` | `init`; Rtsne then also has `early_iterations = 0` |
#' | `eta` | `learning_rate`, on the same scale |
#' | `exaggeration_factor`, `stop_lying_iter` | `early_exaggeration`, `early_iterations` |
#' | `momentum`, `final_momentum` | Always 0.8 |
#' | `check_duplicates`, `normalize` | Not needed |
#' | `$Y`, the last of `$itercosts` | The result, and its attribute `kl_divergence` |
#'
#' @param x Cells, as for [vptsne()], which are all held in memory; a `dist` object; or a
#'   neighbour graph, which is a list of two matrices with a row per cell: its neighbours' row
#'   numbers, and their distances. The results of FNN, RANN, BiocNeighbors and uwot will do. A cell
#'   that is listed as its own neighbour is ignored. Copies of a cell share one place.
#' @param n_components The number of dimensions, up to 3.
#' @param perplexity The effective number of neighbours of each cell: by default 30, and at most a
#'   third of the other cells. With a graph it is by default a third of the neighbours.
#' @param ... Must be empty.
#' @param init The start: `"pca"`, `"isomap"`, `"random"`, or a matrix of coordinates, which is used
#'   as it is, with rows matched by name. By default `"pca"`, or `"isomap"` without features.
#' @param iterations The iteration to stop at, counted from the start of the first run.
#' @param early_exaggeration,early_iterations Attraction is this many times stronger for this many
#'   iterations, which lets clusters form.
#' @param late_exaggeration Its strength after that. More than 1 gives tighter clusters; 4 looks
#'   like UMAP.
#' @param learning_rate By default the number of cells divided by the exaggeration, and a tenth of
#'   that for the Gaussian kernel. After `coarse_iterations` it is four times as much.
#' @param method How to sum the repulsion: `"exact"`, `"barnes_hut"`, or `"fft"`, which sums on
#'   a grid, in two dimensions and on the CPU. By default the fastest for the number of cells.
#' @param theta Barnes-Hut's tolerance. Lower is slower and more exact.
#' @param kernel `"student"`, or `"gaussian"` for symmetric SNE, which needs the exact method.
#' @param neighbours How many neighbours attract each cell; by default three times the perplexity.
#'   `Inf` gives all other cells.
#' @param precision The share of true neighbours to find. Lower is faster. Up to 8,192 cells the
#'   search is exact anyway.
#' @param exact_cells Cells whose neighbours are found exactly: names, row numbers or a logical
#'   vector.
#' @param watch A function to call with the layout, every `watch_every` iterations.
#' @param watch_every See `watch`.
#' @param resume An earlier result to go on from.
#' @param coarse_iterations For this many of the first iterations, small groups of neighbours move
#'   as one, which arranges the clusters for a fraction of the work. By default 600 above 10,000
#'   cells. It is 0 with fewer, with the exact `method`, and if you give `init`, `iterations` or
#'   `early_iterations`.
#' @inheritParams vptsne
#' @inheritParams training_spec
#' @return A matrix of class `tsne_layout` with a row per cell. Its attributes are `kl_divergence`,
#'   `iterations` and `settings`; any others are internal. Subsetting gives a plain matrix.
#' @seealso [plot.vptsne()], which also draws layouts.
#' @examples
#' layout <- tsne_layout(iris[1:4], seed = 1)
#' plot(layout, colour = iris$Species)
#'
#' good_enough <- function(layout) attr(layout, "kl_divergence") > 0.5
#' early <- tsne_layout(iris[1:4], watch = good_enough, seed = 1)
#' identical(tsne_layout(iris[1:4], resume = early), layout)
#' @export
tsne_layout <- function(x, n_components = 2, perplexity = NULL, ..., init = NULL, iterations = 750,
                        early_exaggeration = 12, early_iterations = 250, late_exaggeration = 1,
                        learning_rate = NULL, method = NULL, theta = 0.5, kernel = "student",
                        preprocess = preprocess_spec(), metric = "euclidean", neighbours = NULL,
                        precision = 0.98, exact_cells = NULL, watch = NULL, watch_every = 50,
                        resume = NULL, seed = NULL, threads = NULL, verbose = interactive(),
                        coarse_iterations = NULL, device = "cpu", values = "auto") {
  rlang::check_required(x)
  rlang::check_dots_empty()
  if (!is.null(watch) && !is.function(watch)) {
    abort_argument(watch, "a function", TRUE, "watch", environment())
  }
  check_whole(watch_every, min = 1)
  check_flag(verbose)
  threads <- resolve_threads(threads)
  gpu <- resolve_device(device)
  given <- intersect(names(match.call()), layout_arguments)
  input <- layout_input(x, given, preprocess, values, threads)

  # What was asked for is kept apart from what was chosen, so that a resumed run chooses afresh.
  asked <- mget(layout_arguments)
  if (!is.null(resume)) {
    asked <- resumed_arguments(resume, input, asked[given])
  }
  asked$seed <- resolve_seed(asked$seed)
  asked$coarse_iterations <- asked$coarse_iterations %||%
    if (is.null(resume)) usual_coarse_iterations(asked, given, input$n_cells) else 0
  asked$exact_cells <- sort(union(
    cell_rows(exact_cells, input), attr(resume, "state")$asked$exact_cells
  ))
  settings <- resolve_layout(asked, input, gpu)
  if (!is.null(input$cells)) check_training_values(input$inspection, settings, input$cells)
  changed <- mget(c(given, "watch_every"))
  warn_if_idle(idle_in_layout(settings, input, watch), changed, tsne_layout, function(changed) {
    resolve_layout(replace(asked, names(changed), changed), input, gpu)
  })
  prepared <- prepare_layout(input, settings, gpu, threads, verbose)
  state <- if (is.null(resume)) prepared$layout else resumed_state(resume, settings)

  options <- layout_options(settings, input$n_cells)
  repeat {
    pause <- if (!is.null(watch)) state$iteration + watch_every
    options$iterations <- min(settings$iterations, pause)
    arguments <- list(layout = state, affinities = prepared$affinities, options = options)
    state <- run_engine("layout", c(arguments, list(gpu = gpu)), threads, verbose && is.null(watch))
    layout <- new_layout(state, input, asked, settings)
    if ((!is.null(watch) && isFALSE(watch(layout))) || state$iteration >= settings$iterations) {
      return(layout)
    }
  }
}

search_arguments <- c("preprocess", "metric", "precision", "exact_cells")
start_arguments <- c("n_components", "perplexity", "init", "seed")
running_arguments <- c(
  "x", "values", "...", "watch", "watch_every", "resume", "threads", "verbose", "device"
)
# All the arguments that affect the result, which a resumed run inherits.
layout_arguments <- c(
  setdiff(names(formals(tsne_layout)), c(running_arguments, search_arguments)), search_arguments
)

prepare_layout <- function(input, settings, gpu, threads, verbose, call = caller_env()) {
  arguments <- list(options = settings[start_arguments])
  arguments$options$seed <- engine_seed(settings$seed)
  if (is.null(input$cells)) {
    arguments$neighbours <- nearest_of(input, settings$neighbours)
    return(run_engine("affinities_of_graph", arguments, threads, verbose, call))
  }
  arguments[c("cells", "gpu")] <- list(engine_cells(input$cells), gpu)
  arguments$search <- settings[c(search_arguments, "neighbours")]
  arguments$search$preprocess <- preprocess_options(settings$preprocess)
  arguments$search$exact_cells <- settings$exact_cells - 1
  run_engine("affinities_of_cells", arguments, threads, verbose, call)
}

new_layout <- function(state, input, asked, settings) {
  structure(
    name_matrix(state$coordinates, input$cell_names, prefix = "TSNE_"),
    kl_divergence = state$divergence,
    iterations = state$iteration,
    settings = settings,
    state = c(state[c("velocity", "gains")], list(asked = asked, checksum = input$checksum)),
    class = c("tsne_layout", "matrix", "array")
  )
}

# Whether `x` still has the shape and the optimiser's state that `tsne_layout()` gave it.
is_whole_layout <- function(x) {
  inherits(x, "tsne_layout") && is.list(attr(x, "state")) && is.double(x) &&
    identical(dim(x), dim(attr(x, "state")$gains))
}

resumed_arguments <- function(resume, input, given, call = caller_env()) {
  if (!is_whole_layout(resume) || !all(is.finite(resume))) {
    abort_argument(resume, "an unchanged result of `tsne_layout()`", TRUE, "resume", call)
  }
  state <- attr(resume, "state")
  if (!identical(state$checksum, input$checksum) || nrow(resume) != input$n_cells) {
    cli::cli_abort(c(
      "{.arg resume} was made from another {.arg x}.",
      i = "Pass the same {.arg x}, in the same form. To start other data here, use {.arg init}."
    ), call = call)
  }
  for (name in intersect(names(given), c("init", "n_components"))) {
    if (!isTRUE(all.equal(given[[name]], state$asked[[name]]))) {
      cli::cli_abort(c(
        "{.arg {name}} cannot change when resuming.", i = "Leave it out, or start afresh."
      ), call = call)
    }
  }
  replace(state$asked, names(given), given)
}

resumed_state <- function(resume, settings, call = caller_env()) {
  done <- attr(resume, "iterations")
  if (settings$iterations <= done) {
    cli::cli_abort(c(
      "{.arg resume} is at iteration {done}, and {.arg iterations} is {settings$iterations}.",
      i = "Raise {.arg iterations}: it counts from the start of the first run."
    ), call = call)
  }
  coordinates <- resume[, , drop = FALSE]
  motion <- attr(resume, "state")[c("velocity", "gains")]
  c(motion, list(coordinates = coordinates, iteration = done, divergence = 0))
}

#' @method print tsne_layout
#' @export
print.tsne_layout <- function(x, ...) {
  if (!is_whole_layout(x)) {
    print(array(x, dim(x), dimnames(x)), ...)
    return(invisible(x))
  }
  cat(
    "<tsne_layout> ", big(nrow(x)), " cells, ", attr(x, "iterations"), " iterations (",
    attr(x, "settings")$method, "), KL divergence ", signif(attr(x, "kl_divergence"), 4), "\n",
    sep = ""
  )
  print(x[seq_len(min(6, nrow(x))), , drop = FALSE], ...)
  invisible(x)
}
