# Reads the batch of each cell, and fits a correction (a *shift* of the cells' features) for each
# batch that a model was not trained on.

# The batch of each cell as a factor, or NULL. Given several columns, each combination of their
# values is a batch.
as_batches <- function(batch, cells, arg, call = caller_env()) {
  if (is.null(batch)) {
    return(NULL)
  }
  if (length(batch) == 1 && is.atomic(batch) && is.null(cells$annotations)) {
    batch <- rep(unname(batch), nrow(cells$files) %||% cells$n_cells)
  }
  if (is_per_file(batch, cells)) {
    of_file <- as_batches(batch, as_one_per_file(cells, batch), arg, call)
    has_events <- cells$files$events > 0
    return(rep(
      factor(of_file[has_events], unique(of_file[has_events])), cells$files$events[has_events]
    ))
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

# The batches among `levels` that have too few cells to fit a shift to.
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
      "At least one batch must have {min_cells} cells, but the largest in {.arg batch} has
       {max(tabulate(batches))}.",
      i = "Merge small batches, or check that {.arg batch} names samples and not cells."
    ), call = call)
  }
  check_batch_sizes(batches, levels(batches), "batch", call)
}

# `unstained` has each batch's unstained markers, as indices from 0.
warn_of_unstained_batches <- function(unstained, batches, cells) {
  affected <- levels(batches)[lengths(unstained) > 0]
  if (length(affected) > 0) {
    markers <- sort(unique(unlist(unstained))) + 1
    markers <- cells$feature_names[markers] %||% markers
    cli::cli_warn(c(
      "{examples(markers)} {cli::qty(length(markers))}{?looks/look} unstained in
       {cli::qty(length(affected))}batch{?es} {examples(affected)}: cells that should be bright are
       not.",
      i = "Those values were replaced by the other batches' for similar cells. Check the panel and
           the channels' names."
    ), class = "vptsne_unstained")
  }
}

# Adds `batches` to the query: for each cell, the 0-based index of its batch's shift. Shifts for new
# batches are fitted, and appended to the query's own copy of the model.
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
    # Fitting the shifts read every cell, and so checked every value.
    query$unchecked <- FALSE
  }
  # All batches that are too small to fit share one extra shift, of zero.
  if (anyNA(codes)) shifts <- c(shifts, list(no_shift(object)))
  query$object$parameters$alignment$shifts <- shifts
  query$batches <- replace(codes, is.na(codes), length(shifts) - 1)
  query
}

no_shift <- function(object) {
  width <- ncol(object$parameters$preprocessor$rotation) %||% length(used_features(object))
  list(centres = matrix(0, 1, width), offsets = matrix(0, 1, width), squared_width = 1)
}

# The model's shifts, followed by a fitted one for each new batch in `codes` (0-based, one per
# cell). Cells whose code is NA are ignored.
new_shifts <- function(query, codes, call) {
  known <- as.list(query$object$parameters$alignment$shifts)
  unseen <- factor(codes, length(known):max(codes, na.rm = TRUE))
  c(known, fit_samples(query, unseen, screen_cells(query, unseen, call), "fit_batch", call))
}

# As `new_shifts()`, by the method of models in format 1, which holds all features in memory.
format_1_shifts <- function(query, codes, call) {
  bytes <- 16 * length(codes) * feature_width(query$object$settings$preprocess)
  check_memory(bytes, "Fitting new batches", "Pass one batch at a time", call)
  features <- run_query(query, "features", call)[!is.na(codes), , drop = FALSE]
  arguments <- list(
    model = cell_model_of(query$object), features = features, batches = codes[!is.na(codes)]
  )
  run_engine("align", arguments, query$threads, call = call)$shifts
}

# The query's batches when the user gave none but the model corrects batches. They come from the
# columns that the model was fitted with, from the names of FCS files, or from recognising the
# training cells. Otherwise this warns and returns NULL.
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
  # The query may be the training cells, matched by name or by position. Either can agree by chance,
  # so the cells must also get the coordinates that the model has for them.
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
    i = if (arg == "batch") "Set {.arg batch} to one of {examples(levels(object$batches))}. For a
        new sample, use {.fn map_sample}." else "Use {.fn transfer_labels} with {.arg {arg}}."
  ))
  NULL
}
