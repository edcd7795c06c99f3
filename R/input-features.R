# Matching new data's features to a model's.

# A query is refused if it lacks more than this share of the features that the model uses and, for
# genes, also of the reference's counts.
max_missing_share <- 1 / 3
# With at least this many of the reference's genes, `map_sample()` waives that limit.
min_shared_genes <- 50

# Adds `slots` to the query: for each of its features, the position among the model's features, or
# 0. Also adds the positions of the model's features that are `absent`, and of the used ones whose
# names are `ambiguous`.
with_slots <- function(query, call) {
  object <- query$object
  cells <- query$cells
  known <- object$features
  given <- cells$feature_names
  if (is.null(known) || is.null(given) || identical(known, given)) {
    check_width(object, cells, call)
    warn_of_position(object, cells)
    return(c(query, list(slots = seq_len(cells$n_features), absent = integer())))
  }
  namings <- lapply(c(list(given), cells$aliases), without_namesakes, cells, object)
  found <- match_namings(known, object$input$aliases, namings[[1]], namings[-1])
  used <- used_features(object)
  genes <- !is.null(reference_shares(object)) || has_rates(object)
  # Up to 5% of the genes in use may have ambiguous names, and count as absent. No marker may.
  used_ambiguous <- intersect(found$ambiguous, used)
  if (length(used_ambiguous) > if (genes) length(used) / 20 else 0) {
    abort_ambiguous(known[used_ambiguous], cells$arg, call)
  }
  # Genes that the model does not use still count towards a cell's library size.
  wanted <- if (genes) seq_along(known) else used
  absent <- wanted[is.na(found$columns[wanted])]
  wanted <- setdiff(wanted, absent)
  slots <- replace(integer(cells$n_features), found$columns[wanted], wanted)
  query <- c(query, list(slots = slots, absent = absent, ambiguous = used_ambiguous))
  check_enough_features(query, call)
  if (length(found$notes) > 0) {
    cli::cli_inform(
      "The features of {.arg {cells$arg}} were matched {found$notes}.", class = "vptsne_matched"
    )
  }
  query
}

used_features <- function(object) {
  object$parameters$preprocessor$selected + 1
}

check_width <- function(object, cells, call) {
  expected <- object$input$n_features
  if (cells$n_features != expected || (is.null(cells$feature_names) && in_rows(object, cells))) {
    cli::cli_abort(c(
      "{.arg {cells$arg}} has {big(cells$n_features)} features and the model takes
       {big(expected)}.",
      i = transposition_hint(object, cells) %||% "Without names on both sides, features are matched
          by position. Give the same columns in the same order."
    ), call = call)
  }
}

warn_of_position <- function(object, cells) {
  # V1, X1 and so on are the names that a data frame gives to unnamed columns.
  is_named <- function(names) !all(grepl("^[VX][0-9]+$", names, useBytes = TRUE))
  if (is_named(object$features) != is_named(cells$feature_names)) {
    cli::cli_warn(c(
      "{if (is_named(object$features)) paste0('`', cells$arg, '`') else 'The model'} has no feature
       names, so features were matched by position.",
      i = "That is right only if both have the same features in one order. Name them to be sure."
    ), class = "vptsne_by_position")
  }
}

# Whether most of the model's feature names are among the cells' names, as in a transposed input.
in_rows <- function(object, cells) {
  !is.null(object$features) && mean(object$features %in% cells$cell_names) > 0.5
}

transposition_hint <- function(object, cells) {
  if (in_rows(object, cells) || cells$n_cells == object$input$n_features) {
    "It looks transposed: rows must be cells. Try {.code t({cells$arg})}."
  }
}

# Whether `map_sample()` will compare only the genes that both sides have, in which case far more
# may be absent.
maps_shared_genes <- function(query) {
  query$mapping && has_rates(query$object) && sum(query$slots > 0) >= min_shared_genes
}

# Refuses a query that lacks too many features. Most genes are rarely expressed, so many may be
# absent if they hold few of the reference's counts.
check_enough_features <- function(query, call) {
  object <- query$object
  cells <- query$cells
  used <- used_features(object)
  missing <- object$features[intersect(used, query$absent)]
  few_counts <- !is.null(reference_shares(object)) && coverage(query) >= 1 - max_missing_share &&
    length(missing) < length(used)
  many_names <- length(missing) > max_missing_share * length(used)
  if (many_names && !few_counts && !maps_shared_genes(query)) {
    cli::cli_abort(c(
      "{.arg {cells$arg}} has {big(length(used) - length(missing))} of the model's
       {big(length(used))} features.",
      i = "The model uses names like {examples(missing)}; {.arg {cells$arg}} has names like
           {examples(cells$feature_names)}.",
      i = transposition_hint(object, cells) %||% "Use the reference's names, or fit the model on
          the shared features."
    ), call = call)
  }
}
