# Checks and automatic values for non-parametric t-SNE: in tsne_layout(), in refining a map, and in
# laying out prototypes.

resolve_layout <- function(asked, input, gpu, call = caller_env()) {
  check_layout_arguments(asked, call)
  n <- input$n_cells
  settings <- fill(asked,
    method = if (asked$kernel == "student") fastest_method(n, asked$n_components, gpu) else "exact",
    init = if (is.null(input$cells)) "isomap" else "pca"
  )
  check_method(settings, n, gpu, call)
  settings$init <- resolve_init(settings$init, input, settings$n_components, call)
  settings[c("perplexity", "neighbours")] <- resolve_neighbours(settings, input, call)
  if (!is.null(input$cells)) {
    settings$preprocess <- preprocess_alone(asked$preprocess, input$cells, input$inspection, call)
  }
  settings
}

# Resolved preprocessing, for a use without a model.
preprocess_alone <- function(spec, cells, inspection, call) {
  spec <- as_spec(spec, "preprocess_spec", arg = "preprocess", call = call)
  spec <- resolve_preprocess(spec, NULL, cells, inspection, cells$n_cells, call)
  check_memory(
    12 * cells$n_cells * feature_width(spec), "Holding the cells' features densely",
    "Reduce them with `preprocess_spec(n_pcs)`", call
  )
  spec
}

check_layout_arguments <- function(asked, call) {
  check <- function(checker, name, ...) checker(asked[[name]], ..., arg = name, call = call)
  check(check_whole, "n_components", min = 1, max = 3)
  check(check_number, "perplexity", min = 1, null = TRUE)
  check(check_whole, "iterations", min = 0, max = 1e7)
  check(check_number, "early_exaggeration", min = 1, max = 1000)
  check(check_whole, "early_iterations", min = 0, max = 1e7)
  check(check_whole, "coarse_iterations", min = 0, max = 1e7)
  check(check_number, "late_exaggeration", above = 0, max = 1000)
  check(check_number, "learning_rate", above = 0, max = 1e9, null = TRUE)
  check(check_choice, "method", c("exact", "barnes_hut", "fft"), null = TRUE)
  check(check_number, "theta", min = 0, max = 1)
  check(check_choice, "kernel", c("student", "gaussian"))
  check(check_choice, "metric", metrics)
  check(check_whole, "neighbours", min = 1, max = Inf, null = TRUE)
  check(check_number, "precision", above = 0, max = 1)
}

fastest_method <- function(n, n_components, gpu) {
  on_grid <- n_components == 2 && n > 10000 && is.null(gpu)
  if (n <= 1500) "exact" else if (on_grid) "fft" else "barnes_hut"
}

# In coarse iterations, groups of neighbours move as one. There are none by default for a user who
# chooses a start or a schedule, or asks for the exact method.
usual_coarse_iterations <- function(asked, given, n) {
  scheduled <- !is.null(asked$init) || any(c("iterations", "early_iterations") %in% given)
  exact <- identical(asked$method, "exact") || identical(asked$kernel, "gaussian")
  if (n > 10000 && !scheduled && !exact) 600 else 0
}

# The most cells for `method = "exact"`, which visits all pairs. It does not limit `exact_cells`.
max_all_pairs_cells <- 50000

check_method <- function(settings, n, gpu, call) {
  problem <- if (settings$kernel == "gaussian" && settings$method != "exact") {
    c("The Gaussian {.arg kernel} takes the exact {.arg method}.", i = "Leave {.arg method} NULL.")
  } else if (settings$method == "fft" && settings$n_components != 2) {
    c("{.code method = \"fft\"} is for two dimensions.", i = "Use {.code \"barnes_hut\"}.")
  } else if (settings$method == "fft" && !is.null(gpu)) {
    c("{.code method = \"fft\"} is for the CPU.", i = "With this {.arg device}, leave it NULL.")
  } else if (settings$method == "exact" && n > max_all_pairs_cells) {
    c(
      "The exact {.arg method} visits all pairs, so its limit is {big(max_all_pairs_cells)} cells;
       {.arg x} has {big(n)}.",
      i = "Leave {.arg method} and {.arg kernel} at their defaults, or take a sample."
    )
  }
  if (!is.null(problem)) cli::cli_abort(problem, call = call)
}

resolve_init <- function(init, input, n_components, call) {
  if (!is.character(init)) {
    return(as_coordinates(init, input, n_components, "init", call))
  }
  check_choice(init, setdiff(init_choices, if (is.null(input$cells)) "pca"), call = call)
  init
}

resolve_neighbours <- function(settings, input, call) {
  n <- input$n_cells
  available <- min(settings$neighbours, ncol(input$index), n - 1)
  perplexity <- resolve_perplexity(settings$perplexity, n, "", max(min(30, available / 3), 1), call)
  if (perplexity > available) {
    cli::cli_abort(c(
      "{.arg perplexity} is {perplexity}, but each cell has {available} neighbour{?s}.",
      i = "Lower it, or give more neighbours: three times the perplexity is usual."
    ), call = call)
  }
  by_default <- is.null(settings$neighbours) && is.null(input$index)
  neighbours <- if (by_default) min(available, ceiling(3 * perplexity)) else available
  check_memory(
    32 * n * neighbours, "The neighbour graph", "Lower `perplexity` or `neighbours`", call
  )
  list(perplexity, neighbours)
}

# The descent has four phases: early exaggeration, the rest of the coarse iterations, 40 iterations
# of mild exaggeration that sort cells within their clusters, and the remainder. `arranged` means
# that the clusters are in place after the second phase, so cells can take longer steps; without it
# the third phase is skipped. `ends` has the iteration at which each of the first three ends.
layout_options <- function(settings, n, arranged = settings$coarse_iterations > 0) {
  late <- settings$late_exaggeration
  fine <- max(settings$early_iterations, settings$coarse_iterations)
  exaggeration <- c(settings$early_exaggeration, late, max(late, 2.5), late)
  # The Gaussian's pull grows with distance, so the usual rate would overshoot.
  rate <- n / exaggeration / if (settings$kernel == "gaussian") 10 else 1
  if (arranged) rate[3:4] <- 4 * rate[3:4]
  c(settings[c("method", "kernel", "theta", "iterations", "coarse_iterations")], list(
    ends = c(settings$early_iterations, fine, fine + 40 * arranged), exaggeration = exaggeration,
    learning_rate = rep_len(settings$learning_rate %||% rate, 4)
  ))
}

# The network has already formed the clusters, so refinement runs only t-SNE's last two phases.
# `spread` is the standard deviation that the network's layout is first scaled to.
refine_options <- function(n, n_components, gpu) {
  settings <- utils::modifyList(as.list(formals(tsne_layout)), list(
    method = fastest_method(n, n_components, gpu), early_iterations = 0, coarse_iterations = 0,
    iterations = if (n > 10000) 150 else 300
  ))
  list(spread = sqrt(n) / 5, layout = layout_options(settings, n, arranged = TRUE))
}

# Prototypes also start from the network's layout. They start widely spread and move little, so that
# its arrangement is kept. A brief last phase of weak attraction spaces them evenly: t-SNE otherwise
# leaves small clumps of prototypes, which would each hold a hundred cells and look like clusters.
prototype_options <- function(count) {
  if (isTRUE(count > 0)) {
    layout <- list(
      method = "barnes_hut", kernel = "student", theta = formals(tsne_layout)$theta,
      ends = c(40, 80), iterations = 90, coarse_iterations = 0,
      exaggeration = c(2.5, 1.3, 0.3), learning_rate = count * c(1.6, 3, 1)
    )
    list(count = count, refine = list(spread = 45, layout = layout))
  }
}
