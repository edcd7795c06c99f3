# Builds and runs a *query*: new cells, matched to a model and ready for the engine. A query has the
# model in `object`, the `cells`, their `slots` (input-features.R) and their statistics in
# `inspection` (input-summary.R). `unchecked` is TRUE while only a sample of the values has been
# checked, as for cells on disk.

new_query <- function(object, newdata, arg, threads, batch = NULL, batch_arg = "batch", ...,
                      call = caller_env()) {
  query <- matched_query(object, newdata, arg, threads, ..., call = call)
  query <- with_batches(query, batch, batch_arg, call)
  if (isTRUE(object$input$is_bulk)) {
    warn_of_cells_on_bulk(query)
  } else if (is.null(query$batches) && nlevels(object$batches) < 2) {
    ratio <- query$cells$depth_ratio %||% depth_ratio(query, call)
    if (!is.null(ratio)) warn_of_depth(ratio, arg)
  }
  query
}

# As `new_query()`, but without batches. `mapping` is TRUE for `map_sample()`, which removes each
# sample's technical effect itself, and so tolerates larger differences from the reference.
matched_query <- function(object, newdata, arg, threads, assay = NULL, layer = NULL, device = "cpu",
                          workers = NULL, mapping = FALSE, values = "auto", call = caller_env()) {
  stated <- stated_kind(values, values_argument(arg), call)
  gpu <- resolve_device(device, call)
  threads <- worker_threads(threads, workers, call)
  reader <- container_reader(newdata, call)
  if (!is.null(reader)) {
    newdata <- cells_for_model(object, reader, arg, assay, layer, values, threads, call)
    # The stated kind describes the expression values, and not the reduction computed from them.
    if (!is.null(object$origin$reduction)) stated <- NULL
  } else if (is_cytometry(newdata)) {
    newdata <- cytometry_query(newdata, arg, object, call)
  } else if (is.data.frame(newdata) || inherits(newdata, "DataFrame")) {
    newdata <- drop_unused_text(newdata, object)
  } else if (is.numeric(newdata) && is.null(dim(newdata))) {
    newdata <- t(newdata)
  }
  cells <- as_cells(newdata, arg, call = call, wanted = stated %||% reference_kind(object)$name)
  cells$stated <- stated
  query <- list(
    object = with_current_states(object), cells = cells, threads = threads, gpu = gpu,
    workers = workers, mapping = mapping, unchecked = is_source(cells$values)
  )
  query <- with_slots(query, call)
  query$cells <- ready_cells(cells, threads, call)
  with_missing_features(on_model_scale(query, call))
}

# Computes one output for every cell, unless the query already has it in `answers`. `question` is
# "features", "latent", "reconstruction", "score" or "embedding".
run_query <- function(query, question, call) {
  query$answers[[question]] %||% answer_query(query, question, call)[[question]]
}

# Answers all the questions in one pass over the cells, from one computation of their features.
answer_query <- function(query, questions, call) {
  request <- list(
    model = cell_model_of(query$object), questions = questions, gpu = query$gpu,
    placer = if ("embedding" %in% questions) new_placer(query$object), batches = query$batches
  )
  stats::setNames(join_blocks(query_blocks(query, answer_block, request, call)), questions)
}

answer_block <- function(block, request, call) {
  run_engine("answer", list(
    model = request$model, questions = as.list(request$questions), gpu = request$gpu,
    projector = engine_projector(request$placer, request$threads, call),
    cells = engine_cells(block, request$slots), batches = in_block(request$batches, block)
  ), request$threads, call = call)
}

# Calls `work(block, request, call)` on each block of the query, and returns the list of results.
# Values that have not yet been checked are checked in the same pass.
query_blocks <- function(query, work, request, call) {
  request <- c(request, query[c("slots", "threads")], width = query$object$input$n_features)
  parts <- map_blocks(
    query$cells, checked_block, work, request, query$unchecked,
    threads = query$threads, workers = query$workers, call = call
  )
  if (query$unchecked) {
    check_range(join_surveys(each_block(parts, "survey")), query$object, query$cells$arg, call)
  }
  each_block(parts, "answer")
}

checked_block <- function(block, work, request, unchecked, call) {
  request$slots[block$lacking] <- 0L
  survey <- if (unchecked) survey_block(block, request$slots, request$width, request$threads, call)
  list(survey = survey, answer = work(block, request, call))
}
