# What a fit does so that samples can be mapped: read the labels, and choose the cells to summarise.

max_labels <- 1000

# For each label column, its `choices` and each cell's position among them, or 0, in `codes`.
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

# The cells to summarise. Without labels they are among the model's own `rows`. With them, every
# label is represented.
summary_rows <- function(cells, rows, labels, cell_size, seed) {
  size <- if (cells$n_features <= max_panel_features) 40000 else 20000
  size <- affordable_cells(size, cell_size, 0.4)
  if (length(labels) == 0) {
    return(rows[sample_rows(length(rows), size, NULL, 0, seed)])
  }
  sort(Reduce(union, lapply(labels, function(column) {
    least <- clamp(size %/% length(column$choices) %/% 2, 20, 500)
    sample_rows(cells$n_cells, size, column$codes, least, seed)
  })))
}

has_rates <- function(object) {
  !identical(object$parameters$states$scale %||% "markers", "markers")
}
