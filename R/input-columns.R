# Finds columns that are not measurements of the cell: text, ids, and an instrument's own records,
# such as time and scatter.

# Drops the non-numeric columns of the data frame `x` that the model does not use.
drop_unused_text <- function(x, object) {
  text <- text_columns(x)
  if (length(text) == 0) {
    return(x)
  }
  unused <- if (is.null(object$features)) {
    if (ncol(x) - length(text) == object$input$n_features) text
  } else {
    found <- match_names(object$features, names(x))
    needed <- if (is.null(reference_shares(object))) used_features(object) else TRUE
    setdiff(text, found$columns[needed])
  }
  # If every column is unused text, all are kept, so that the error is about text and not about an
  # empty input.
  if (length(unused) %in% c(0, ncol(x))) x else as.data.frame(x, optional = TRUE)[-unused]
}

# The indices of the non-numeric columns. A column of nothing but NA is logical, but is not listed,
# because the check for missing values reports it better.
text_columns <- function(x) {
  which(!vapply(x, function(column) is_plain_number(column) || all(is.na(column)), TRUE))
}

check_columns <- function(x, arg, call) {
  text <- text_columns(x)
  if (length(text) == 0) {
    return(invisible())
  }
  values <- unlist(lapply(x[text], function(column) as.character(utils::head(column, 100))))
  numerals <- grep(
    "^ *[-+]?[0-9][0-9., ]*([eE][-+]?[0-9]+)? *$", values, value = TRUE, useBytes = TRUE
  )
  stray <- unlist(Map(stray_value, x[text], names(x)[text]))
  cli::cli_abort(c(
    "{.arg {arg}} has {length(text)} column{?s} that {?is/are} not numeric:
     {examples(names(x)[text], 6)}.",
    x = if (length(stray) > 0) "{stray[1]}. Correct it, or remove the cell.",
    i = if (ncol(x) == 1 && any(grepl("[\t;, ]", values, useBytes = TRUE))) {
      "It looks like a file read with the wrong separator. Check {.arg sep}."
    } else if (length(numerals) > 0) {
      "Values like {examples(numerals[1])} look like numbers read as text. Check the file for a
       decimal comma ({.code dec = \",\"}), thousands separators, extra header rows and its mark
       for missing values ({.arg na.strings})."
    },
    i = if (length(stray) < length(text)) {
      "Drop columns that hold labels or ids; pass labels as {.arg labels}, or to {.fn plot}."
    }
  ), call = call)
}

# For a column that is mostly numbers, a sentence that locates its first other value. Otherwise
# NULL.
stray_value <- function(column, name) {
  if (!is.character(column) && !is.factor(column)) {
    return(NULL)
  }
  text <- as.character(column)
  numbers <- suppressWarnings(as.numeric(replace(text, !validEnc(text), "?")))
  bad <- which(is.na(numbers) & !is.na(text))
  if (length(bad) > 0 && length(bad) <= max(length(text) / 2, 1)) {
    paste("Column", examples(name), "has", examples(text[bad[1]]), "in row", bad[1])
  }
}

# A numeric id would be learned as if it were a measurement.
check_no_id_columns <- function(x, arg, features = NULL, call = caller_env()) {
  if (!is.data.frame(x) || nrow(x) < min_cells) {
    return(invisible())
  }
  named <- grepl(
    "^(x|\\.\\.\\.1|index|(.*[._ ]|cell|event|row)?id)$", names(x), TRUE, useBytes = TRUE
  )
  is_id <- function(column, named) {
    are_whole(column, 0, Inf) && (all(diff(column) == 1) || named && !anyDuplicated(column))
  }
  # An instrument's counters, such as Time, are not refused here. They get a warning from
  # `warn_of_dominant_columns()`, as they do in a matrix.
  ids <- which(as.logical(mapply(is_id, x, named)) & !is_counter(names(x)))
  if (!is.null(features)) ids <- intersect(ids, select_features(features, as_cells(x, arg), call))
  if (length(ids) > 0) {
    cli::cli_abort(c(
      "{.arg {arg}} has {length(ids)} column{?s} that look{?s/} like row numbers or ids:
       {examples(names(x)[ids], 6)}.",
      i = "Drop ids, or read them with {.code row.names = 1}. If they are measurements, pass
           {.code as.matrix({arg})}."
    ), call = call)
  }
}

is_counter <- function(names) {
  counters <- "^(time|(event|cell|file|sample)[-_. ]*(#|no|num|number|index)|event)[-_. ]*$"
  grepl(counters, names, ignore.case = TRUE, useBytes = TRUE)
}

# Whether each name is that of a counter, a scatter channel or a pulse-shape channel.
is_instrument <- function(names) {
  records <- "^([fs]sc([-_. ]|$)|(event|cell)[-_. ]*length$|(center|offset|width|residual)$)"
  is_counter(names) | grepl(records, names, ignore.case = TRUE, useBytes = TRUE)
}

# Whether features are named like antibodies or detectors, such as CD45RA, Nd142Di, FITC-A or V1.
are_channels <- function(names) {
  patterns <- c(
    "CD[0-9]+(R[AO]|[a-z]?($|[^A-Za-z0-9]))", "[0-9]D[id]$", "-[AHW]$", "^p[A-Z]", "TotalSeq|ADT",
    "^(V|X|FL|[Cc]h(annel)?|[Mm]arker)[-_. ]?[0-9]+"
  )
  isTRUE(mean(grepl(paste(patterns, collapse = "|"), names, useBytes = TRUE)) > 1 / 3)
}

# The indices among `features` from which a panel's kind of values is judged: all but the
# instrument's own channels. For input too wide to be a panel, all of `features`.
marker_channels <- function(features, names) {
  markers <- if (length(names) %in% seq_len(max_channels)) features[!is_instrument(names[features])]
  if (length(markers) > 0) markers else features
}

# A map is built from distances, so a column with a far wider spread than the rest would decide the
# whole map. The check is skipped if the summarised cells have over 4 million values.
warn_of_dominant_columns <- function(inspection, cells, preprocess, call) {
  used <- preprocess$features %||% seq_len(cells$n_features)
  if (length(used) < 3 || inspection$glanced * as.numeric(inspection$width) > 4e6) {
    return(invisible())
  }
  cofactor <- if (preprocess$transform == "asinh") preprocess$cofactor
  spreads <- sizes_after(inspection, inspection$channels, cofactor, 1, call)$spreads[used]
  names <- cells$feature_names[used] %||% character(length(used))
  names <- ifelse(nzchar(names), names, paste("column", used))
  instrumental <- is_instrument(names)
  wide <- instrumental & spreads > max(spreads[!instrumental], 0) | stands_out(spreads) &
    !grepl("^(pc|dim|comp)[-_.]?[0-9]+$", names, ignore.case = TRUE, useBytes = TRUE)
  counters <- is_counter(names) & spreads > 0
  named <- names[counters | wide & !preprocess$scale]
  if (length(named) > 0) {
    cli::cli_warn(c(
      "{examples(named, 8)} in {.arg {cells$arg}} would
       {if (any(wide) && !preprocess$scale) 'dominate' else 'shape'} the map, as if
       {cli::qty(length(named))}{?it were a marker/they were markers}.",
      i = "Leave {cli::qty(length(named))}{?it/them} out, by dropping columns or by naming the
           others in {.code preprocess_spec(features)}. To keep every column at equal weight, use
           {.code preprocess_spec(scale = TRUE)}."
    ), class = "vptsne_dominant_column")
  }
}

# Flags the outlying standard deviations: up to eight, and a minority, that are over five times the
# largest of the rest and together hold most of the variance.
stands_out <- function(spreads) {
  sorted <- sort(spreads[spreads > 0], decreasing = TRUE)
  top <- seq_len(clamp((length(sorted) - 1) %/% 2, 0, 8))
  gaps <- top[sorted[top] > 5 * sorted[top + 1] & cumsum(sorted^2)[top] > sum(sorted^2) / 2]
  spreads >= if (length(gaps) > 0) sorted[max(gaps)] else Inf
}
