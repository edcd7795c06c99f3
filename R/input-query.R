# A query is new cells, matched to a model and ready for the engine.

new_query <- function(object, newdata, arg, threads, batch = NULL, batch_arg = "batch",
                      assay = NULL, layer = NULL, device = "cpu", workers = NULL,
                      call = caller_env()) {
  gpu <- resolve_device(device, call)
  check_workers(workers, call)
  shared <- !is.null(workers) && BiocParallel::bpnworkers(workers) > 1
  threads <- resolve_threads(threads %||% if (shared) 1, call)
  reader <- container_reader(newdata, call)
  if (!is.null(reader)) {
    newdata <- cells_for_model(object, reader, arg, assay, layer, threads, call)
  } else if (is.numeric(newdata) && is.null(dim(newdata))) {
    newdata <- t(newdata)
  }
  cells <- as_cells(newdata, arg, call = call)
  slots <- match_features(object, cells, call)
  # Delayed values are checked as they are read, which saves a pass over them.
  unchecked <- is_delayed(cells$values)
  if (!unchecked) {
    check_new_values(profile_values(cells, slots, threads, call), object, cells$arg, call)
  }
  query <- list(
    object = object, cells = cells, slots = slots, threads = threads, gpu = gpu, workers = workers,
    unchecked = unchecked
  )
  with_batches(query, batch, batch_arg, call)
}

run_query <- function(query, task, call) {
  query$answers[[task]] %||% run_tasks(query, task, call)[[task]]
}

# Answers all the tasks in one pass over the cells.
run_tasks <- function(query, tasks, call) {
  request <- list(
    arguments = sapply(tasks, task_arguments, query, simplify = FALSE), slots = query$slots,
    batches = query$batches, threads = query$threads, survey = query$unchecked
  )
  parts <- if (is.null(query$workers)) {
    map_blocks(query$cells, answer_block, request, call)
  } else {
    map_blocks_on(query$workers, query$cells, answer_block, request, NULL, call = call)
  }
  if (isTRUE(request$survey)) {
    check_new_values(as_profile(lapply(parts, `[[`, "survey")), query$object, query$cells$arg, call)
  }
  sapply(tasks, function(task) join_answers(lapply(parts, `[[`, task)), simplify = FALSE)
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
  survey <- if (isTRUE(request$survey)) survey_values(block, request$slots, request$threads, call)
  ask <- function(arguments, task) {
    arguments$cells <- engine_cells(block, request$slots)
    if (!is.null(arguments$model)) arguments["batches"] <- list(in_block(request$batches, block))
    run_engine(task, arguments, request$threads, call = call)
  }
  c(Map(ask, request$arguments, names(request$arguments)), list(survey = survey))
}

# An answer is a matrix with a row per cell, or a list of columns.
join_answers <- function(parts) {
  if (length(parts) == 1) {
    parts[[1]]
  } else if (is.matrix(parts[[1]])) {
    do.call(rbind, parts)
  } else {
    do.call(Map, c(list(c), parts))
  }
}
