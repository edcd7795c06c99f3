# Continuous values that a model carries from its reference to new cells.

# The `values` for the engine, standardised, and the `scale` that the model keeps to undo that.
as_carried <- function(carry, cells, call) {
  if (is.null(carry)) {
    return(NULL)
  }
  if (methods::is(carry, "Matrix")) carry <- as.matrix(carry)
  if (is.numeric(carry) && is.null(dim(carry))) carry <- list(value = carry)
  columns <- per_cell_columns(carry, cells, "carry", call)
  is_usable <- function(own) is_plain_number(own) && any(!is.na(own)) && !any(is.infinite(own))
  unusable <- names(Filter(Negate(is_usable), columns))
  if (length(unusable) > 0) {
    cli::cli_abort(c(
      "{.arg carry} must be numbers, finite and not all missing, but {examples(unusable)}
       {cli::qty(length(unusable))}{?is/are} not.",
      i = "Give kinds of cell as {.arg labels}, and {.code NA} for a cell without a value."
    ), call = call)
  }
  each <- function(measure) vapply(columns, function(own) measure(own[!is.na(own)]), 0)
  spread <- function(own) if (all(own == own[1])) 1 else stats::sd(own)
  scale <- list(centre = each(mean), spread = each(spread), low = each(min), high = each(max))
  list(values = t((do.call(rbind, columns) - scale$centre) / scale$spread), scale = scale)
}

# The engine's answers in the values' own units, and within the reference's range.
carried_values <- function(standardised, scale, cell_names) {
  if (!is.null(scale)) {
    values <- pmin(pmax(t(standardised) * scale$spread + scale$centre, scale$low), scale$high)
    name_matrix(t(values), cell_names, names(scale$centre))
  }
}

# The `rows`, topped up for any column that few of them have a value in.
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
