# The passes over a query's cells: each sample is fitted on a subset of its cells, and the fit is
# then applied to all of them.

# Returns the engine's per-cell results as `answers`, and a summary of each sample's fit in `fits`.
# Samples that are whole files are mapped one at a time, so that only one is in memory. A study can
# have 100 million cells, so `answers` is an environment, from which each result can be removed once
# used.
map_samples <- function(query, samples, call) {
  by_sample <- files_by_sample(query$cells, samples)
  if (length(by_sample) < 2) {
    found <- map_together(query, samples, call)
    return(replace(found, "answers", list(list2env(found$answers))))
  }
  answers <- new.env()
  events <- query$cells$files$events
  parts <- with_progress(by_sample, "Mapping samples", function(files) {
    collect_garbage(length(samples))
    rows <- sequence(events[files], (cumsum(events) - events)[files] + 1)
    query$cells <- files_cells(query$cells, files)
    one_sample <- structure(rep(1L, length(rows)), levels = "sample", class = "factor")
    found <- with_packing_scope(map_together(query, one_sample, call), call)
    for (name in setdiff(names(found$answers), "within")) {
      put_answer(answers, name, found$answers[[name]], rows, length(samples))
    }
    novel <- rows[found$answers$novelty > 1]
    list(fit = found$fits[[1]], within = found$answers$within, novel = novel)
  })
  each <- function(name) lapply(parts, `[[`, name)
  answers$within <- join_blocks(each("within"), unlist(each("novel")))
  list(answers = answers, fits = each("fit"))
}

# Writes `values` into these `rows` of an answer, which is allocated for `count` cells on first use.
put_answer <- function(answers, name, values, rows, count) {
  if (is.null(answers[[name]])) {
    answers[[name]] <- vector(typeof(values), as.numeric(count) * NCOL(values))
    if (is.matrix(values)) dim(answers[[name]]) <- c(count, ncol(values))
  }
  if (is.matrix(values)) answers[[name]][rows, ] <- values else answers[[name]][rows] <- values
}

# Returns an answer and removes it, so that its memory can be freed.
take_answer <- function(answers, name) {
  on.exit(rm(list = name, envir = answers))
  answers[[name]]
}

# Each sample's files, or NULL unless the cells are on disk and no file has several samples.
files_by_sample <- function(cells, samples) {
  filled <- which(cells$files$events > 0)
  events <- cells$files$events[filled]
  of_file <- samples[cumsum(events)]
  if (is_source(cells$values) && identical(rep(of_file, events), samples)) split(filled, of_file)
}

map_together <- function(query, samples, call) {
  screened <- screen_cells(query, samples, call)
  fits <- fit_samples(query, samples, screened, "fit_sample", call)
  learned <- lapply(fits, function(fit) fit[names(fit) != "profiles"])
  answers <- set_artefacts_aside(apply_fits(query, samples, screened$keys, learned, call), screened)
  answers$keys <- screened$keys
  # `within` has each cell's coordinates within its novel population, so only novel cells keep it.
  answers$within <- answers$within[answers$novelty > 1, , drop = FALSE]
  reported <- function(fit, first) {
    list(
      findings = fit$findings[c("populations", "cluster_novelty", "cluster_population")],
      shifts = fit$shifts, unstained = fit$screen$unstained, depth = fit$labels$depth,
      profiles = fit$profiles, shared = sum(slots_of(query, first) > 0)
    )
  }
  fits <- Map(reported, fits, match(seq_along(fits), as.integer(samples)))
  list(answers = answers, fits = fits)
}

# The query's slots (see `engine_cells()`), with 0 for each feature that is missing from the file of
# any of these `rows`.
slots_of <- function(query, rows) {
  events <- query$cells$files$events
  if (is.null(events) || !is_source(query$cells$values)) {
    return(query$slots)
  }
  files <- unique(findInterval(rows - 1, cumsum(events[events > 0]))) + 1
  submatrices <- query$cells$values$submatrices[files]
  lacking <- unlist(lapply(submatrices, function(submatrix) submatrix$storage$lacking))
  replace(query$slots, lacking, 0L)
}

# Runs the engine's `task` on a subset of each sample's cells, and returns a result per level of
# `samples`. Cells whose sample is NA are left out, as are the artefacts in `screened`.
fit_samples <- function(query, samples, screened, task, call) {
  keys <- screened$keys
  wanted <- if (query$object$input$n_features <= max_panel_features) 40000 else 10000
  drawn <- unname(lapply(split(seq_along(keys), samples), function(members) {
    clean <- members[screened$artefact[members] == 0]
    # A sample of nothing but artefacts is learned from one of them, and so left uncorrected.
    members <- if (length(clean) > 0) clean else members[which.min(keys[members])]
    # Keys are uniform on [0, 1), so about `wanted` cells pass. The lowest key always passes, in
    # case the cells are all copies of a few.
    members[keys[members] <= max(wanted / length(members), min(keys[members]))]
  }))
  summary <- c(
    query$object$parameters[c("preprocessor", "states", "labellers")], list(tuning = trial_tuning())
  )
  # Samples on disk are read in groups of about `max_sample_values` non-zero values.
  values <- cumsum(lengths(drawn) * sum(query$inspection$detected))
  fit_group <- function(group) {
    held <- load_cells(query$cells, sort(unlist(group)), query$threads, call, query$workers)
    lapply(group, function(rows) {
      cells <- engine_cells(gathered_cells(held, rows), slots_of(query, rows))
      arguments <- c(summary, list(cells = cells, keys = keys[rows], most = 2 * wanted))
      run_engine(task, arguments, query$threads, call = call)
    })
  }
  groups <- unname(split(drawn, values %/% max_sample_values))
  do.call(c, lapply(groups, function(group) with_packing_scope(fit_group(group), call)))
}

# The engine's answers for all cells, in order.
apply_fits <- function(query, samples, keys, fits, call) {
  object <- query$object
  arguments <- list(
    model = cell_model_of(object), labellers = object$parameters$labellers,
    states = object$parameters$states, gpu = query$gpu, carrier = object$parameters[["carrier"]],
    probabilities = query$wants_probabilities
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
  answers <- Map(function(members, fit) {
    cells <- view_of(block, members)
    run_engine("map", c(request$arguments, list(
      cells = engine_cells(cells, request$slots), keys = request$keys[cells$rows], fit = fit,
      projector = engine_projector(request$placer, request$threads, call)
    )), request$threads, call = call)
  }, by_sample, request$fits[as.integer(names(by_sample))])
  join_blocks(unname(answers), unlist(by_sample, use.names = FALSE))
}
