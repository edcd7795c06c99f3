# Cells' batches: reading them, and fitting the ones that a model has not seen.

# A factor with a value per cell, or NULL. Several columns give their combinations.
as_batches <- function(batch, cells, arg, call = caller_env()) {
  if (is.null(batch)) {
    return(NULL)
  }
  if (length(batch) == 1 && is.atomic(batch) && is.null(cells$annotations)) {
    batch <- rep(batch, cells$n_cells)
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

check_batch_sizes <- function(batches, levels, call = caller_env()) {
  small <- small_batches(batches, levels)
  if (length(small) > 0) {
    cli::cli_abort(c(
      "Fitting a batch takes at least {min_cells} cells, but {length(small)} batch{?es} {?has/have}
       fewer: {examples(small)}.",
      i = "Merge small batches, or check that {.arg batch} names samples and not cells."
    ), call = call)
  }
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
  check_batch_sizes(batches, unseen, call)
  codes <- match(batches, c(levels(object$batches), unseen)) - 1
  if (length(unseen) > 0) {
    fit <- if (object$format_version == 1) format_1_shifts else new_shifts
    query$object$parameters$alignment$shifts <- fit(query, codes, call)
    query$unchecked <- FALSE
  }
  query$batches <- codes
  query
}

# The model's shifts, and one for each further batch in `codes`.
new_shifts <- function(query, codes, call) {
  known <- as.list(query$object$parameters$alignment$shifts)
  unseen <- factor(codes, length(known):max(codes))
  c(known, fit_samples(query, unseen, "fit_batch", call))
}

format_1_shifts <- function(query, codes, call) {
  bytes <- 16 * length(codes) * feature_width(query$object$settings$preprocess)
  check_memory(bytes, "Fitting new batches", "Pass one batch at a time", call)
  features <- run_query(query, "features", call)
  arguments <- list(model = cell_model_of(query$object), features = features, batches = codes)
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
