# The passes over a query's cells that learn each sample from some of them, and answer for all.

# The result of `task` for each level of `samples`. Cells that have none play no part, and neither
# do those that were `screened` out.
fit_samples <- function(query, samples, screened, task, call) {
  keys <- screened$keys
  most <- if (query$object$input$n_features <= max_panel_features) 40000 else 10000
  drawn <- unname(lapply(split(seq_along(keys), samples), function(own) {
    clean <- own[screened$artefact[own] == 0]
    # A sample of nothing but artefacts is learned from one of them, and so left uncorrected.
    own <- if (length(clean) > 0) clean else own[which.min(keys[own])]
    # Keys are uniform. The lowest always passes, in case the cells are copies of a few.
    own[keys[own] <= max(most / length(own), min(keys[own]))]
  }))
  summary <- c(
    query$object$parameters[c("preprocessor", "states", "labellers")], list(tuning = trial_tuning())
  )
  # A source's samples are held a few at a time.
  values <- cumsum(lengths(drawn) * sum(query$seen$detected))
  fit_group <- function(group) {
    held <- some_cells(query$cells, sort(unlist(group)), query$threads, call, query$workers)
    lapply(group, function(rows) {
      cells <- engine_cells(gathered_cells(held, rows), query$slots)
      arguments <- c(summary, list(cells = cells, keys = keys[rows], most = 2 * most))
      run_engine(task, arguments, query$threads, call = call)
    })
  }
  groups <- unname(split(drawn, values %/% max_sample_values))
  do.call(c, lapply(groups, function(group) briefly(fit_group(group), call)))
}

# The engine's answers for all cells, in order.
apply_fits <- function(query, samples, keys, fits, call) {
  object <- query$object
  arguments <- list(
    model = cell_model_of(object), labellers = object$parameters$labellers,
    states = object$parameters$states, gpu = query$gpu
  )
  query$unchecked <- FALSE
  request <- list(
    samples = as.integer(samples), keys = keys, fits = fits, arguments = arguments,
    placer = new_placer(object)
  )
  join_blocks(query_blocks(query, map_block, request, call))
}

map_block <- function(block, request, call) {
  by_sample <- split(seq_len(block$n_cells), in_block(request$samples, block))
  answers <- Map(function(own, fit) {
    cells <- view_of(block, own)
    run_engine("map", c(request$arguments, list(
      cells = engine_cells(cells, request$slots), keys = request$keys[cells$rows], fit = fit,
      projector = engine_projector(request$placer, request$threads, call)
    )), request$threads, call = call)
  }, by_sample, request$fits[as.integer(names(by_sample))])
  join_blocks(unname(answers), unlist(by_sample, use.names = FALSE))
}
