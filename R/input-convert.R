# Taking values to another scale. A conversion has the `slots` of the features that count, and any
# of these steps, in order:
#
# * `cofactor`: undo an asinh, with one for each slot;
# * `from`: undo log(1 + x) to this base;
# * `to_counts`: make each cell's least value 1;
# * `total`: scale each cell to this total;
# * `to`: take log(1 + x) to this base.

# Cells on disk are converted as they are read.
convert_cells <- function(cells, conversion) {
  if (is_delayed(cells$values)) {
    return(replace(cells, "conversion", list(conversion)))
  }
  values <- as_sparse(cells$values)
  if (!cells$by_cell) values <- Matrix::t(values)
  values@x[conversion$slots[values@i + 1] == 0] <- 0
  values <- Matrix::drop0(values)
  lengths <- diff(values@p)
  layout <- list(n_cells = ncol(values), cell = rep.int(seq_along(lengths), lengths))
  each <- function(summary, x) rep.int(by_cell(layout, summary, abs(x)), lengths[lengths > 0])

  x <- values@x
  if (!is.null(conversion[["cofactor"]])) {
    x <- sinh(pmin(pmax(x, -50), 50)) * conversion$cofactor[conversion$slots[values@i + 1]]
  }
  x <- amounts(x, conversion[["from"]])
  if (isTRUE(conversion[["to_counts"]])) x <- x / each(min, x)
  if (!is.null(conversion[["total"]])) x <- x * (conversion$total / each(sum, x))
  if (!is.null(conversion[["to"]])) x <- sign(x) * log1p(abs(x)) / log(conversion[["to"]])
  values@x <- x
  replace(cells, c("values", "by_cell"), list(values, TRUE))
}
