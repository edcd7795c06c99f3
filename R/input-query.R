# A query is new cells, matched to a model and ready for the engine.

new_query <- function(object, newdata, arg, threads, batch = NULL, batch_arg = "batch", ...,
                      call = caller_env()) {
  query <- matched_query(object, newdata, arg, threads, ..., call = call)
  query <- with_batches(query, batch, batch_arg, call)
  if (is.null(query$batches) && nlevels(object$batches) < 2) {
    ratio <- query$cells$depth_ratio %||% depth_ratio(query, call)
    if (!is.null(ratio)) warn_of_depth(ratio, arg)
  }
  query
}

# The same without batches. With `mapping`, the sample's own effect will be removed.
matched_query <- function(object, newdata, arg, threads, assay = NULL, layer = NULL, device = "cpu",
                          workers = NULL, mapping = FALSE, call = caller_env()) {
  gpu <- resolve_device(device, call)
  check_workers(workers, call)
  shared <- !is.null(workers) && BiocParallel::bpnworkers(workers) > 1
  threads <- resolve_threads(threads %||% if (shared) 1, call)
  reader <- container_reader(newdata, call)
  if (!is.null(reader)) {
    newdata <- cells_for_model(object, reader, arg, assay, layer, threads, call)
  } else if (is.data.frame(newdata) || inherits(newdata, "DataFrame")) {
    newdata <- drop_unused_text(newdata, object)
  } else if (is.numeric(newdata) && is.null(dim(newdata))) {
    newdata <- t(newdata)
  }
  cells <- turned_if_small(as_cells(newdata, arg, call = call))
  query <- list(
    object = object, cells = cells, threads = threads, gpu = gpu, workers = workers,
    mapping = mapping, unchecked = is_delayed(cells$values)
  )
  with_missing_features(on_model_scale(with_slots(query, call), call))
}

run_query <- function(query, task, call) {
  query$answers[[task]] %||% run_tasks(query, task, call)[[task]]
}

# Answers all the tasks in one pass over the cells.
run_tasks <- function(query, tasks, call) {
  arguments <- sapply(tasks, task_arguments, query, simplify = FALSE)
  request <- list(arguments = arguments, batches = query$batches)
  parts <- query_blocks(query, answer_block, request, call)
  sapply(tasks, function(task) join_answers(lapply(parts, `[[`, task)), simplify = FALSE)
}

# A list of `work(block, request, call)`. Values that are not yet checked are checked on the way.
query_blocks <- function(query, work, request, call) {
  request <- c(request, query[c("slots", "threads")], width = query$object$input$n_features)
  parts <- if (is.null(query$workers)) {
    map_blocks(query$cells, checked_block, work, request, query$unchecked, call)
  } else {
    map_blocks_on(
      query$workers, query$cells, checked_block, work, request, query$unchecked, NULL, call = call
    )
  }
  if (isTRUE(query$unchecked)) {
    check_range(join_surveys(lapply(parts, `[[`, "survey")), query$object, query$cells$arg, call)
  }
  lapply(parts, `[[`, "answer")
}

checked_block <- function(block, work, request, unchecked, call) {
  survey <- if (isTRUE(unchecked)) {
    survey_block(block, request$slots, request$width, request$threads, call)
  }
  list(survey = survey, answer = work(block, request, call))
}

# All that a task takes, but for a block's cells and their batches.
task_arguments <- function(task, query) {
  object <- query$object
  model <- list(model = cell_model_of(object))
  switch(task,
    preprocess = list(preprocessor = projector_preprocessor(object)),
    features = model,
    axes = c(model, list(map = object$parameters$map, wanted = query$wanted)),
    embedding = c(model, list(embedder = embedder_of(object), gpu = query$gpu)),
    c(model, list(gpu = query$gpu))
  )
}

answer_block <- function(block, request, call) {
  ask <- function(arguments, task) {
    arguments$cells <- engine_cells(block, request$slots)
    if (!is.null(arguments$model)) arguments["batches"] <- list(in_block(request$batches, block))
    run_engine(task, arguments, request$threads, call = call)
  }
  Map(ask, request$arguments, names(request$arguments))
}

# An answer is a matrix with a row per cell, a vector, or a list of those.
join_answers <- function(parts) {
  if (length(parts) == 1) {
    parts[[1]]
  } else if (is.matrix(parts[[1]])) {
    do.call(rbind, parts)
  } else if (!is.list(parts[[1]])) {
    unlist(parts)
  } else {
    lapply(do.call(Map, c(list(list), parts)), join_answers)
  }
}
