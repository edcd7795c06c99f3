# Antibodies, hashtags and guides that a file or container has among its genes.

# The cells, with the other names and the types that a `table` of annotations gives their features.
with_feature_table <- function(cells, table) {
  table <- as.list(table)
  cells$aliases <- c(as_aliases(table, cells$feature_names), cells$aliases)
  # Such a column may hold kinds of gene instead, so only the types that are known to be none count.
  others <- paste0(
    "capture|antibod|hashtag|guide|peak|codeword|control|",
    "^(custom|adt|hto|cmo|atac|protein( expression)?)$"
  )
  for (types in table[grep("^(feature[._]?types?|type|modality)$", names(table), TRUE)]) {
    other <- grepl(others, types, ignore.case = TRUE, useBytes = TRUE)
    if (any(other) && !all(other)) cells$other_types <- ifelse(other, as.character(types), NA)
  }
  cells
}

# The cells without the features that are not genes, unless some of those are among the `features`
# that were asked for. The rest have their former positions in `kept`.
without_other_types <- function(cells, features, call) {
  other <- which(!is.na(cells$other_types))
  if (length(other) == 0 || any(feature_positions(features, cells, call) %in% other)) {
    return(cells)
  }
  cli::cli_inform(c(
    "Leaving out {count_of(length(other), 'feature')} of {.arg {cells$arg}} that
     {cli::qty(length(other))}{?is not a gene/are not genes}:
     {examples(unique(cells$other_types[other]))}.",
    i = "To model them, name them in {.code preprocess_spec(features)}."
  ), class = "vptsne_other_types")
  kept <- seq_len(cells$n_features)[-other]
  values <- if (is_source(cells$values)) {
    subset_source(cells$values, 2 - cells$by_cell, kept)
  } else if (cells$by_cell) {
    cells$values[kept, , drop = FALSE]
  } else {
    cells$values[, kept, drop = FALSE]
  }
  aliases <- lapply(cells$aliases, `[`, kept)
  own <- list(values, kept, length(kept), cells$feature_names[kept], aliases)
  replace(cells, c("values", "kept", "n_features", "feature_names", "aliases"), own)
}

# An antibody may be named as its gene is. Such a name then goes to the type that the model takes.
without_namesakes <- function(names, cells, object) {
  if (is.null(cells$other_types) || is.null(names)) {
    return(names)
  }
  unwanted <- is.na(cells$other_types) != has_rates(object)
  replace(names, unwanted & names %in% names[!unwanted], "")
}
