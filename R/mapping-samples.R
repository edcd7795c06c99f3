# The two passes over a query's cells: one to learn each sample from some of them, and one to answer
# for all.

# The result of `task` for each level of `samples`. Cells that have none play no part.
fit_samples <- function(query, samples, task, call) {
  most <- if (query$object$input$n_features <= max_panel_features) 40000 else 10000
  # Keys are uniform, so this keeps about as many cells as are wanted, without knowing the others'.
  request <- list(
    samples = as.integer(samples), bars = most / tabulate(samples, nlevels(samples)),
    keep = is_delayed(query$cells$values)
  )
  parts <- query_blocks(query, draw_block, request, call)
  gathered <- gather_cells(query$cells, lapply(parts, `[[`, "kept"), query$slots)
  drawn <- join_answers(lapply(parts, `[`, c("rows", "keys")))
  summary <- query$object$parameters[c("preprocessor", "states", "labellers")]
  unname(Map(function(own, bar) {
    own <- own[is_drawn(drawn$keys[own], bar)]
    cells <- gathered_cells(gathered, drawn$rows[own])
    arguments <- c(summary, list(cells = cells, keys = drawn$keys[own], most = 2 * most))
    run_engine(task, arguments, query$threads, call = call)
  }, split(seq_along(drawn$rows), samples[drawn$rows]), request$bars))
}

# The lowest key always passes, in case the cells are copies of a few.
is_drawn <- function(keys, bar) {
  keys <= max(bar, min(keys))
}

draw_block <- function(block, request, call) {
  cells <- engine_cells(block, request$slots)
  keys <- run_engine("keys", list(cells = cells), request$threads, call = call)
  by_sample <- split(seq_along(keys), in_block(request$samples, block))
  drawn <- sort(as.integer(unlist(Map(function(own, sample) {
    own[is_drawn(keys[own], request$bars[sample])]
  }, by_sample, as.integer(names(by_sample))))))
  list(
    rows = block$rows[drawn] %||% drawn, keys = keys[drawn],
    kept = if (request$keep) keep_cells(block, drawn)
  )
}

# The engine's answers for all cells, in order.
apply_fits <- function(query, samples, fits, call) {
  object <- query$object
  arguments <- list(
    model = cell_model_of(object), embedder = embedder_of(object),
    labellers = object$parameters$labellers, scale = object$parameters$states$scale, gpu = query$gpu
  )
  query$unchecked <- FALSE
  request <- list(samples = as.integer(samples), fits = fits, arguments = arguments)
  join_answers(query_blocks(query, map_block, request, call))
}

map_block <- function(block, request, call) {
  by_sample <- split(seq_len(block$n_cells), in_block(request$samples, block))
  answers <- join_answers(unname(Map(function(own, fit) {
    arguments <- list(cells = engine_cells(block, request$slots, own - 1), fit = fit)
    run_engine("map", c(request$arguments, arguments), request$threads, call = call)
  }, by_sample, request$fits[as.integer(names(by_sample))])))
  back <- order(unlist(by_sample))
  lapply(answers, function(x) if (is.matrix(x)) x[back, , drop = FALSE] else x[back])
}
