# Compares the scale of a query's values with that of the model's reference. Values are converted
# where the conversion is certain; otherwise input-differences.R warns or refuses. Here `reference`
# and `new` are the two sides' kinds of values (input-kind.R).

# The fewest cells whose statistics are compared with the reference's. Fewer can differ by chance.
min_compared_cells <- 20
# A query is scaled to a logged reference's library size only if the reference's cells nearly share
# one: the standard deviation of their log library sizes must be below this.
max_renormalising_spread <- 0.2

# Returns the query with its cells on the model's scale, and their statistics in `inspection`
# (input-summary.R). `rescaled` is TRUE if a warning was given that the scale seems to differ.
on_model_scale <- function(query, call) {
  query$inspection <- inspect_query(query, call)
  conversion <- if (query$inspection$filled > 0) find_conversion(query)
  if (!is.null(conversion)) {
    report_conversion(query)
    conversion$slots <- query$slots
    query$cells <- convert_cells(query$cells, conversion, query$threads, call)
    query$cells$stated <- NULL
    query$inspection <- inspect_query(query, call)
  } else if (query$inspection$filled > 0) {
    query$rescaled <- check_scale(query, call)
  }
  check_range(query$inspection, query$object, query$cells$arg, call)
  query
}

# Returns the query's survey, summary and `kind` in one list. Cells on disk are judged from a
# sample, and the rest are checked later, as they are read.
inspect_query <- function(query, call) {
  object <- query$object
  width <- object$input$n_features
  rows <- spaced_rows(query$cells$n_cells, if (width > max_channels) 256 else 1024)
  sampled <- load_cells(query$cells, rows, query$threads, call)
  surveyed <- if (query$unchecked) sampled else query$cells
  present <- sort(query$slots[query$slots > 0])
  channels <- intersect(present, which(!is.na(object$input$profile$high)))
  if (length(channels) == 0) channels <- marker_channels(present, object$features)
  transform <- object$parameters$preprocessor$transform
  survey <- survey_cells(surveyed, query$slots, width, query$threads, call)
  inspection <- c(survey, summarise_values(
    engine_cells(sampled, query$slots), width, channels, transform$cofactor, query$threads, call,
    may_be_logged = survey$negative < max_logged_negative || identical(query$cells$stated, "logged")
  ))
  of_genes <- transform$name == "counts" || width <= max_panel_features && has_rates(object)
  hint <- if (of_genes) "counts" else if (width <= max_panel_features) "panel" else query$cells$hint
  if (!is.null(object$input$instrument) && !of_genes) hint <- "cytometer"
  c(inspection, list(kind = kind_of_values(inspection, query$cells, NULL, hint, call)))
}

# A sentence, without its full stop, that contrasts the reference's kind of values with the query's.
contrast_kinds <- function(query) {
  reference <- reference_kind(query$object)
  new <- query$inspection$kind
  fitted <- if (reference$name != "unknown") describe_kind(reference, query$object$input$whole)
  given <- if (!is.null(query$cells$stated)) {
    paste("has", describe_kind(new, query$inspection$whole))
  } else if (new$name == "scaled") {
    "looks scaled"
  } else {
    paste("looks like", describe_kind(new, query$inspection$whole))
  }
  paste0(
    "The model was fitted on ", fitted %||% "normalised values", ", but `", query$cells$arg, "` ",
    given
  )
}

# The conversion to the model's scale, as `convert_cells()` takes it. NULL if none is needed, or
# none is certain.
find_conversion <- function(query) {
  reference <- reference_kind(query$object)
  new <- query$inspection$kind
  stated <- query$cells$stated
  transform <- query$object$parameters$preprocessor$transform
  if (transform$name == "counts") {
    normalised <- isTRUE(new$stepped) && (abs(new$least - 1) > 1e-3)
    needs_counts <- identical(query$object$settings$vae$likelihood, "negative_binomial")
    logged <- isTRUE(new$certain) || identical(stated, "logged")
    if (reference$name == "counts" && (logged || normalised && needs_counts)) {
      list(from = new$base, to_counts = new$stepped)
    }
  } else if (transform$name == "asinh") {
    if (is_transformed(query)) list(cofactor = rep_len(transform$cofactor, query$inspection$width))
  } else if (reference$name == "logged" && (new$name == "counts" || isTRUE(new$certain))) {
    exact <- if (reference$certain) logged_conversion(reference, new, coverage(query))
    # `map_sample()` compares genes' shares of a cell's counts, so for it the reference's library
    # size need only be approximated.
    rough <- query$mapping && (new$name == "counts" || isTRUE(query$object$input$is_bulk))
    exact %||% if (rough) {
      list(from = new$base, total = reference$total * coverage(query), to = reference$base)
    }
  }
}

# The conversion to a logged reference whose base is certain, or NULL. `coverage` is the share of
# the reference's counts that is in the query's features.
logged_conversion <- function(reference, new, coverage) {
  rebased <- list(from = new$base, to = reference$base)
  other_base <- !identical(new$base, reference$base)
  if (is_unnormalised(reference)) {
    recounted <- isTRUE(new$stepped) && !is_unnormalised(new)
    if (recounted || other_base && !is_even(new)) c(rebased, to_counts = recounted)
  } else if (reference$spread < max_renormalising_spread) {
    if (other_base || totals_differ(reference, new, coverage)) {
      c(rebased, total = reference$total * coverage)
    }
  } else if (other_base && new$name == "logged" && !totals_differ(reference, new, coverage)) {
    rebased
  }
}

# Whether the two sides were normalised to library sizes over 25% apart. The tolerance is wider
# where genes were dropped after normalising, which makes library sizes vary.
totals_differ <- function(reference, new, coverage) {
  slack <- log(1.25) + 2 * reference$spread - log(coverage)
  abs(log(new$total / coverage / reference$total)) > slack
}

# Whether a query for a model that applies asinh has already had an asinh. Unless the user stated
# the kind, the values must be too small after the model's asinh, and match the reference without
# it.
is_transformed <- function(query) {
  inspection <- query$inspection
  if (!is.null(query$cells$stated)) {
    return(query$cells$stated == "transformed")
  }
  inspection$glanced >= min_compared_cells && !inspection$whole &&
    identical(size_difference(query), "smaller") &&
      is.null(size_difference(query, inspection$sizes))
}

# Tells the user that the query was converted. Counts are converted silently for a bulk reference,
# or for a reduction that scater normalised, because there counts are the expected input.
report_conversion <- function(query) {
  object <- query$object
  kind <- query$inspection$kind
  expects_counts <- !is.null(object$origin$library_size) || isTRUE(object$input$is_bulk)
  if (expects_counts && kind$name == "counts") {
    return(invisible())
  }
  guessed <- if (isFALSE(kind$certain)) "Its base was taken to be {signif(kind$base, 3)}."
  message <- c("{contrast_kinds(query)}. It was converted.", i = guessed)
  if (!is.null(query$cells$stated)) {
    return(cli::cli_inform(message, class = "vptsne_other_scale"))
  }
  cure <- "To avoid this warning, pass it on the model's scale."
  cli::cli_warn(c(message, i = cure, i = guess_cure(query$cells)), class = "vptsne_other_scale")
}

# Refuses values that the model's transform or likelihood cannot take. Unlike the checks of scale,
# this applies to every value and not to a sample.
check_range <- function(survey, object, arg, call) {
  if (object$settings$preprocess$transform == "counts" && survey$negative > 0) {
    cli::cli_abort(c(
      "The model was fitted on raw counts, but {.arg {arg}} looks scaled: it has negative values.",
      i = "Pass raw counts: the model normalises them itself. No choice of
           {.arg {values_argument(arg)}} can undo scaling."
    ), call = call)
  }
  check_support(survey, object$settings$vae$likelihood, arg, call)
}
