# References whose rows are bulk or pseudobulk profiles. The engine simulates cells from the
# profiles, and learns the labels from those cells.

# A map of fewer profiles shows no more than a table would.
min_mapped_profiles <- 100

# Whether the labelled rows are bulk profiles. If they are single cells, checks that there are
# enough for a map and for the number of labels.
detect_bulk <- function(cells, inspection, labels, preprocess, call) {
  transform <- preprocess$transform %||% automatic_transform(NULL, inspection$kind)
  of_genes <- !identical(engine_scale(transform, inspection$kind), "markers")
  is_bulk <- of_genes && length(labels) > 0 && looks_bulk(inspection, labels[[1]]$codes)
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

# A single cell detects a small share of the genes, and a single-cell reference has many rows per
# label. So the share of genes detected must be higher to call rows bulk if labels have many rows.
looks_bulk <- function(inspection, codes) {
  detected <- mean(inspection$detected[inspection$detected > 0])
  # Over 500 labels are more than any bulk reference has, and are probably the names of cells.
  has_few_per_label <- stats::median(tabulate(codes)) < min_cells && max(codes) <= 500
  isTRUE(if (has_few_per_label) detected > 0.3 else detected > 0.6 && inspection$width >= 1000)
}

# Warns if a query detects under half as many genes as the model's bulk profiles do. Only
# `map_sample()` allows for the difference between a cell and a profile.
warn_of_cells_on_bulk <- function(query) {
  usual <- query$object$input$profile$detected[query$slots]
  if (query$inspection$n_cells > 0 && sum(query$inspection$detected) < sum(usual) / 2) {
    cli::cli_warn(c(
      "The model was fitted on bulk profiles, and {.arg {query$cells$arg}} has single cells, so
       their places, scores and votes mean little.",
      i = "Use {.fn map_sample} to label them."
    ), class = "vptsne_bulk")
  }
}
