# Carried values: numbers such as pseudotime, which a model learns from its reference and predicts
# for new cells.

# Returns the standardised `values` as [cells, columns], and the `scale` that the model keeps to
# restore their units.
as_carried <- function(carry, cells, call) {
  if (is.null(carry)) {
    return(NULL)
  }
  if (methods::is(carry, "Matrix")) carry <- as.matrix(carry)
  if (is.numeric(carry) && is.null(dim(carry))) carry <- list(value = carry)
  columns <- per_cell_columns(carry, cells, "carry", call)
  is_usable <- function(column) {
    is_plain_number(column) && any(!is.na(column)) && !any(is.infinite(column))
  }
  unusable <- names(Filter(Negate(is_usable), columns))
  if (length(unusable) > 0) {
    cli::cli_abort(c(
      "{.arg carry} must be numbers, finite and not all missing, but {examples(unusable)}
       {cli::qty(length(unusable))}{?is/are} not.",
      i = "Give kinds of cell as {.arg labels}, and {.code NA} for a cell without a value."
    ), call = call)
  }
  each <- function(measure) vapply(columns, function(column) measure(column[!is.na(column)]), 0)
  spread <- function(column) if (all(column == column[1])) 1 else stats::sd(column)
  scale <- list(centre = each(mean), spread = each(spread), low = each(min), high = each(max))
  list(values = t((do.call(rbind, columns) - scale$centre) / scale$spread), scale = scale)
}

# The engine's predictions in the original units, clamped to the reference's range.
carried_values <- function(standardised, scale, cell_names) {
  if (!is.null(scale)) {
    values <- pmin(pmax(t(standardised) * scale$spread + scale$centre, scale$low), scale$high)
    name_matrix(t(values), cell_names, names(scale$centre))
  }
}

# Adds cells to `rows` so that each carried column has about 2,000 values to learn from, or all that
# it has.
with_carrying_rows <- function(rows, carried, seed) {
  wanted <- 2000
  for (column in seq_along(carried$scale$centre)) {
    known <- which(!is.na(carried$values[, column]))
    if (sum(rows %in% known) < min(wanted, length(known))) {
      rows <- sort(union(rows, known[sample_rows(length(known), wanted, NULL, 0, seed)]))
    }
  }
  rows
}
