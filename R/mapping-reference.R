# What a fit does so that samples can be mapped: read the labels, and choose the cells to summarise.

max_labels <- 1000

# For each label column: its distinct labels as `choices`, and in `codes` each cell's position among
# them, or 0 if unlabelled.
as_label_columns <- function(labels, cells, call = caller_env()) {
  lapply(per_cell_columns(labels, cells, "labels", call), function(values) {
    choices <- label_choices(values, call)
    check_label_count(choices, max_labels, call)
    list(choices = choices, codes = match(values, choices, 0))
  })
}

check_label_count <- function(choices, most, call) {
  if (length(choices) > most) {
    cli::cli_abort(c(
      "{.arg labels} has {big(length(choices))} different values, such as {examples(choices)}.",
      i = "It should name kinds of cell: at most {big(max_labels)}, and half as many as cells."
    ), call = call)
  }
}

label_choices <- function(labels, call) {
  if (all(is.na(labels))) {
    cli::cli_abort(c("{.arg labels} are all missing.", i = "Label at least one cell."), call = call)
  }
  unique(labels[!is.na(labels)])
}

# The cells from which the reference's states and label classifiers are learned. Without labels they
# are drawn from the model's `rows`. With labels they are drawn from all cells, so that every label
# is represented.
summary_rows <- function(cells, rows, labels, cell_size, seed) {
  size <- if (cells$n_features <= max_panel_features) 40000 else 20000
  size <- affordable_cells(size, cell_size, 0.4)
  if (length(labels) == 0) {
    return(rows[sample_rows(length(rows), size, NULL, 0, seed)])
  }
  sort(Reduce(union, lapply(labels, function(column) {
    min_per_label <- clamp(size %/% length(column$choices) %/% 2, 20, 500)
    sample_rows(cells$n_cells, size, column$codes, min_per_label, seed)
  })))
}

# Whether the model's features are genes, which are compared as counts per 10,000, and not markers.
has_rates <- function(object) {
  !identical(object$parameters$states$scale %||% "markers", "markers")
}
