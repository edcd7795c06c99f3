# The passes over a query's cells that learn each sample from some of them, and answer for all.

# The `answers` for all cells, and what is reported of each sample's fit. Samples that are whole
# files go through one at a time, so that only one is ever held. A study can have 100 million cells,
# so the answers are an environment, from which each is removed once it has been used.
map_samples <- function(query, samples, call) {
  by_sample <- files_by_sample(query$cells, samples)
  if (length(by_sample) < 2) {
    found <- map_together(query, samples, call)
    return(replace(found, "answers", list(list2env(found$answers))))
  }
  answers <- new.env()
  events <- query$cells$files$events
  parts <- with_progress(by_sample, "Mapping samples", function(own) {
    collect_garbage(length(samples))
    rows <- sequence(events[own], (cumsum(events) - events)[own] + 1)
    query$cells <- files_cells(query$cells, own)
    one <- structure(rep(1L, length(rows)), levels = "sample", class = "factor")
    found <- briefly(map_together(query, one, call), call)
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

# Sets these `rows` of an answer for `count` cells.
put_answer <- function(answers, name, values, rows, count) {
  if (is.null(answers[[name]])) {
    answers[[name]] <- vector(typeof(values), as.numeric(count) * NCOL(values))
    if (is.matrix(values)) dim(answers[[name]]) <- c(count, ncol(values))
  }
  if (is.matrix(values)) answers[[name]][rows, ] <- values else answers[[name]][rows] <- values
}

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
  # Only a novel cell has a place within its population.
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

# The query's slots, less those that the file of any of these `rows` lacks.
slots_of <- function(query, rows) {
  events <- query$cells$files$events
  if (is.null(events) || !is_source(query$cells$values)) {
    return(query$slots)
  }
  files <- unique(findInterval(rows - 1, cumsum(events[events > 0]))) + 1
  submatrices <- query$cells$values$submatrices[files]
  replace(query$slots, unlist(lapply(submatrices, function(submatrix) submatrix$storage$lacking)), 0L)
}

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
      cells <- engine_cells(gathered_cells(held, rows), slots_of(query, rows))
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
  answers <- Map(function(own, fit) {
    cells <- view_of(block, own)
    run_engine("map", c(request$arguments, list(
      cells = engine_cells(cells, request$slots), keys = request$keys[cells$rows], fit = fit,
      projector = engine_projector(request$placer, request$threads, call)
    )), request$threads, call = call)
  }, by_sample, request$fits[as.integer(names(by_sample))])
  join_blocks(unname(answers), unlist(by_sample, use.names = FALSE))
}
