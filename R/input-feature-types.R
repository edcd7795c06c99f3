# Recognises and leaves out the antibodies, hashtags and guides that a file or container lists among
# its genes.

# Adds what a `table` of feature annotations gives: alternative names in `aliases`, and in
# `other_types` the type of each feature that is not a gene (NA for a gene).
with_feature_table <- function(cells, table) {
  table <- as.list(table)
  cells$aliases <- c(as_aliases(table, cells$feature_names), cells$aliases)
  # A column of types may hold gene biotypes instead, so only types that are known not to be genes
  # are matched.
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

# Drops the features that are not genes, unless the user asked for any of them in `features`. `kept`
# then has the remaining features' original positions.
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
  fields <- list(values, kept, length(kept), cells$feature_names[kept], aliases)
  replace(cells, c("values", "kept", "n_features", "feature_names", "aliases"), fields)
}

# An antibody may have the same name as its gene. Of such a pair, this blanks the name of the one
# whose type the model does not take, so that the other is matched.
without_namesakes <- function(names, cells, object) {
  if (is.null(cells$other_types) || is.null(names)) {
    return(names)
  }
  unwanted <- is.na(cells$other_types) != has_rates(object)
  replace(names, unwanted & names %in% names[!unwanted], "")
}
