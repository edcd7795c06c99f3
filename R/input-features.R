# Matching new data's features to a model's.

max_missing_share <- 1 / 3

# For each of the cells' features, its position among the model's, or 0.
match_features <- function(object, cells, check_absent, call = caller_env()) {
  known <- object$features
  given <- cells$feature_names
  if (is.null(known) || is.null(given) || identical(known, given)) {
    check_width(object, cells, call)
    return(seq_len(cells$n_features))
  }
  used <- used_features(object)
  columns <- match_names(known, given, used, cells$arg, call)
  check_absent(object, cells, is.na(columns), call)

  # Features that the model does not use still count towards a cell's library.
  counted <- object$settings$preprocess$transform == "counts" || has_rates(object)
  wanted <- if (counted) seq_along(known) else used
  wanted <- wanted[!is.na(columns[wanted])]
  replace(integer(cells$n_features), columns[wanted], wanted)
}

used_features <- function(object) {
  object$parameters$preprocessor$selected + 1
}

# Where each of `known` is in `given`: exactly, or else ignoring case and kind of separator. The
# names at `vital` must not be ambiguous.
match_names <- function(known, given, vital, arg, call) {
  columns <- rep(NA_integer_, length(known))
  for (spelling in list(enc2utf8, loose_spelling)) {
    open <- which(is.na(columns))
    free <- setdiff(seq_along(given), columns)
    wanted <- spelling(known[open])
    offered <- spelling(given[free])
    repeated <- c(wanted[duplicated(wanted)], offered[duplicated(offered)])
    ambiguous <- open[wanted %in% repeated & wanted %in% offered & open %in% vital]
    if (length(ambiguous) > 0) {
      cli::cli_abort(c(
        "{.arg {arg}} cannot be matched by name: {examples(unique(known[ambiguous]))} could mean
         more than one feature.",
        i = "Give features unique names, or exactly the reference's names in the same order."
      ), call = call)
    }
    columns[open] <- free[match(numbered(wanted), numbered(offered))]
  }
  columns
}

loose_spelling <- function(names) {
  lower <- gsub("([A-Z]+)", "\\L\\1", enc2utf8(names), perl = TRUE, useBytes = TRUE)
  gsub("[-_. ]", "-", lower, useBytes = TRUE)
}

# Repeats of a name pair up in order.
numbered <- function(names) {
  first <- match(names, names)
  sorted <- order(first)
  paste(names, replace(first, sorted, sequence(rle(first[sorted])$lengths)))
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

# Whether the model's features name the rows.
in_rows <- function(object, cells) {
  !is.null(object$features) && mean(object$features %in% cells$cell_names) > 0.5
}

transposition_hint <- function(object, cells) {
  if (in_rows(object, cells) || cells$n_cells == object$input$n_features) {
    "It looks transposed: rows must be cells. Try {.code t({cells$arg})}."
  }
}

check_missing <- function(object, cells, absent, call) {
  used <- used_features(object)
  missing <- object$features[used[absent[used]]]
  if (length(missing) > max_missing_share * length(used)) {
    cli::cli_abort(c(
      "{.arg {cells$arg}} has {big(length(used) - length(missing))} of the model's
       {big(length(used))} features.",
      i = "The model uses names like {examples(missing)}; {.arg {cells$arg}} has names like
           {examples(cells$feature_names)}.",
      i = transposition_hint(object, cells) %||% "Use the reference's names, or fit the model on
          the shared features."
    ), call = call)
  }
  share <- sum(object$parameters$preprocessor$transform$shares[absent])
  notes <- c(
    if (length(missing) > 0) {
      "{.arg {cells$arg}} lacks {big(length(missing))} of the model's {big(length(used))} features
       ({examples(missing)}), which were filled with the reference's means."
    },
    if (share > 0) {
      "Library sizes were scaled up for {big(sum(absent))} absent
       {cli::qty(sum(absent))}feature{?s}, with {signif(100 * share, 2)}% of the reference's
       counts."
    }
  )
  if (length(notes) > 0) {
    cli::cli_warn(c(notes, i = "Coordinates and scores are affected."))
  }
}

# The positions, ascending, of the features that `preprocess_spec()` asked for.
select_features <- function(features, cells, call) {
  positions <- if (is.character(features)) {
    features <- unique(features)
    match_names(features, as.character(cells$feature_names), seq_along(features), "features", call)
  } else {
    replace(features, features > cells$n_features, NA)
  }
  if (anyNA(positions)) {
    cli::cli_abort(c(
      "{.arg features} asks for {examples(features[is.na(positions)])}, which {.arg {cells$arg}}
       does not have.",
      i = "Choose among its {big(cells$n_features)} features."
    ), call = call)
  }
  sort(unique(positions))
}
