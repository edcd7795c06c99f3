# Cells' batches: reading them, and fitting the ones that a model has not seen.

# A factor with a value per cell, or NULL. Several columns give their combinations.
as_batches <- function(batch, cells, arg, call = caller_env()) {
  if (is.null(batch)) {
    return(NULL)
  }
  if (length(batch) == 1 && is.atomic(batch) && is.null(cells$annotations)) {
    batch <- rep(unname(batch), nrow(cells$files) %||% cells$n_cells)
  }
  if (is_per_file(batch, cells)) {
    of_file <- as_batches(batch, as_one_per_file(cells, batch), arg, call)
    filled <- cells$files$events > 0
    return(rep(factor(of_file[filled], unique(of_file[filled])), cells$files$events[filled]))
  }
  columns <- per_cell_columns(batch, cells, arg, call)
  batch <- do.call(paste, c(unname(columns), sep = ":"))
  batch[Reduce(`|`, lapply(columns, is.na))] <- NA
  if (anyNA(batch)) {
    cli::cli_abort(c(
      "{.arg {arg}} is missing for cell {which(is.na(batch))[1]}.",
      i = "Give every cell one."
    ), call = call)
  }
  # Levels in order of appearance, so that no locale can change a result.
  factor(as.character(batch), unique(as.character(batch)))
}

# Those of the `levels` that have too few cells to fit an effect to.
small_batches <- function(batches, levels) {
  levels[tabulate(match(batches, levels), length(levels)) < min_cells]
}

check_batch_sizes <- function(batches, levels, arg, call = caller_env()) {
  small <- small_batches(batches, levels)
  if (length(small) >= min_cells && length(small) > length(batches) / 2) {
    cli::cli_abort(c(
      "{.arg {arg}} has {big(nlevels(batches))} different values for {big(length(batches))} cells.",
      i = "It should name samples, not cells."
    ), call = call)
  }
  if (length(small) > 0) {
    cli::cli_warn(c(
      "{length(small)} sample{?s} {?has/have} under {min_cells} cells, and
       {cli::qty(length(small))}{?is/are} left uncorrected: {examples(small)}.",
      i = "Merge small samples with others from the same run."
    ), class = "vptsne_small_sample")
  }
}

check_training_batches <- function(batches, call = caller_env()) {
  if (!is.null(batches) && max(tabulate(batches)) < min_cells) {
    cli::cli_abort(c(
      "Aligning batches takes one of at least {min_cells} cells, but the largest in {.arg batch} has
       {max(tabulate(batches))}.",
      i = "Merge small batches, or check that {.arg batch} names samples and not cells."
    ), call = call)
  }
  check_batch_sizes(batches, levels(batches), "batch", call)
}

# Gives the query its cells' batches, as positions from 0 among its own copy of the model's shifts.
with_batches <- function(query, batch, arg, call) {
  object <- query$object
  batch <- batch %||% implied_batches(query, arg, call)
  batches <- as_batches(batch, query$cells, arg, call)
  if (is.null(batches)) {
    return(query)
  }
  unseen <- setdiff(levels(batches), levels(object$batches))
  check_batch_sizes(batches, unseen, arg, call)
  fitted <- c(levels(object$batches), setdiff(unseen, small_batches(batches, unseen)))
  codes <- match(batches, fitted) - 1
  shifts <- as.list(object$parameters$alignment$shifts)
  if (length(fitted) > nlevels(object$batches)) {
    shifts <- (if (object$format_version == 1) format_1_shifts else new_shifts)(query, codes, call)
    query$unchecked <- FALSE
  }
  # Small batches share one more.
  if (anyNA(codes)) shifts <- c(shifts, list(no_shift(object)))
  query$object$parameters$alignment$shifts <- shifts
  query$batches <- replace(codes, is.na(codes), length(shifts) - 1)
  query
}

no_shift <- function(object) {
  width <- ncol(object$parameters$preprocessor$rotation) %||% length(used_features(object))
  list(centres = matrix(0, 1, width), offsets = matrix(0, 1, width), squared_width = 1)
}

# The model's shifts, and one for each further batch in `codes`. Cells with none play no part.
new_shifts <- function(query, codes, call) {
  known <- as.list(query$object$parameters$alignment$shifts)
  unseen <- factor(codes, length(known):max(codes, na.rm = TRUE))
  c(known, fit_samples(query, unseen, screen_cells(query, unseen, call), "fit_batch", call))
}

format_1_shifts <- function(query, codes, call) {
  bytes <- 16 * length(codes) * feature_width(query$object$settings$preprocess)
  check_memory(bytes, "Fitting new batches", "Pass one batch at a time", call)
  features <- run_query(query, "features", call)[!is.na(codes), , drop = FALSE]
  arguments <- list(
    model = cell_model_of(query$object), features = features, batches = codes[!is.na(codes)]
  )
  run_engine("align", arguments, query$threads, call = call)$shifts
}

# A model with batches finds them in the column it was fitted with, or recognises its own cells.
implied_batches <- function(query, arg, call) {
  object <- query$object
  cells <- query$cells
  if (nlevels(object$batches) < 2 || cells$n_cells == 0) {
    return(NULL)
  }
  if (!is.null(object$origin$batch) && all(object$origin$batch %in% names(cells$annotations))) {
    return(object$origin$batch)
  }
  if (isTRUE(object$input$batches_are_files) && !is.null(cells$files)) {
    return(cells$files$name)
  }
  # Names and positions can agree by chance, so the cells must also land where the model's did.
  by_name <- match(cells$cell_names, rownames(object$embedding))
  for (rows in list(by_name, seq_along(object$batches))) {
    if (length(rows) == cells$n_cells && !anyNA(rows)) {
      query$batches <- as.integer(object$batches[rows]) - 1
      if (nearly_equal(run_query(query, "embedding", call), object$embedding[rows, ])) {
        return(object$batches[rows])
      }
    }
  }
  cli::cli_warn(c(
    "The model corrects batches, but {.arg {cells$arg}} has none, so it is left uncorrected.",
    i = if (arg == "batch") "Set {.arg batch} to one of {examples(levels(object$batches))}, or to
        a new name to fit it." else "Use {.fn transfer_labels} with {.arg {arg}}."
  ))
  NULL
}
