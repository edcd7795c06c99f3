# References whose rows are bulk or pseudobulk profiles. The engine draws cells from those to learn
# the labels from.

# A map of fewer profiles shows no more than a table would.
min_mapped_profiles <- 100

# Whether the labelled rows are such profiles. If they are cells, there must be enough of them.
check_bulk <- function(cells, seen, labels, preprocess, call) {
  transform <- preprocess$transform %||% automatic_transform(NULL, seen$kind)
  of_genes <- !identical(engine_scale(transform, seen$kind), "markers")
  is_bulk <- of_genes && length(labels) > 0 && looks_bulk(seen, labels[[1]]$codes)
  if (!is_bulk) {
    check_size(cells, min_cells, call)
    lapply(labels, function(column) check_label_count(column$choices, cells$n_cells / 2, call))
  } else if (cells$n_cells < min_mapped_profiles) {
    cli::cli_warn(c(
      "{.arg {cells$arg}} was taken as {cells$n_cells} bulk profiles, and a map of so few means
       little.",
      i = "{.fn map_sample} still labels cells from them. Rely on its labels, not on its places."
    ), class = "vptsne_bulk")
  }
  is_bulk
}

# A single cell shows a small share of the genes, and a type is given by many cells.
looks_bulk <- function(seen, codes) {
  shown <- mean(seen$detected[seen$detected > 0])
  # More labels than any bulk reference has are the names of cells.
  few <- stats::median(tabulate(codes)) < min_cells && max(codes) <= 500
  isTRUE(if (few) shown > 0.3 else shown > 0.6 && seen$width >= 1000)
}

# Only a mapping allows for the difference between a cell and a profile.
warn_of_cells_on_bulk <- function(query) {
  usual <- query$object$input$profile$detected[query$slots]
  if (query$seen$n_cells > 0 && sum(query$seen$detected) < sum(usual) / 2) {
    cli::cli_warn(c(
      "The model was fitted on bulk profiles, and {.arg {query$cells$arg}} has single cells, so
       their places, scores and votes mean little.",
      i = "Use {.fn map_sample} to label them."
    ), class = "vptsne_bulk")
  }
}
