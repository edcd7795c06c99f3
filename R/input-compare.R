# The one place that holds new values against a model's own. It converts them where that is certain,
# and otherwise warns or refuses.

# Fewer cells can be far from the usual by chance.
min_compared_cells <- 20

# The query, with its cells on the model's scale, and what was `seen` of them.
on_model_scale <- function(query, call) {
  query$seen <- inspect_query(query, call)
  conversion <- if (query$seen$filled > 0) find_conversion(query)
  if (!is.null(conversion)) {
    report_conversion(query)
    conversion$slots <- query$slots
    query$cells <- convert_cells(query$cells, conversion, query$threads, call)
    query$cells$stated <- NULL
    query$seen <- inspect_query(query, call)
  } else if (query$seen$filled > 0) {
    query$rescaled <- check_scale(query, call)
  }
  check_range(query$seen, query$object, query$cells$arg, call)
  query
}

# Cells on disk are judged by a few, and the rest are checked as they are read.
inspect_query <- function(query, call) {
  object <- query$object
  width <- object$input$n_features
  rows <- glance_rows(query$cells$n_cells, if (width > max_channels) 256 else 1024)
  some <- some_cells(query$cells, rows, query$threads, call)
  surveyed <- if (query$unchecked) some else query$cells
  present <- sort(query$slots[query$slots > 0])
  channels <- intersect(present, which(!is.na(object$input$profile$high)))
  if (length(channels) == 0) channels <- marker_channels(present, object$features)
  transform <- object$parameters$preprocessor$transform
  survey <- survey_cells(surveyed, query$slots, width, query$threads, call)
  seen <- c(survey, summarise_values(
    engine_cells(some, query$slots), width, channels, transform$cofactor, query$threads, call,
    may_be_logged = survey$negative < max_logged_negative || identical(query$cells$stated, "logged")
  ))
  of_genes <- transform$name == "counts" || width <= max_panel_features && has_rates(object)
  hint <- if (of_genes) "counts" else if (width <= max_panel_features) "panel" else query$cells$hint
  if (!is.null(object$input$instrument) && !of_genes) hint <- "cytometer"
  c(seen, list(kind = kind_of_values(seen, query$cells, NULL, hint, call)))
}

contrast_kinds <- function(query) {
  own <- reference_kind(query$object)
  new <- query$seen$kind
  fitted <- if (own$name != "unknown") describe_kind(own, query$object$input$whole)
  given <- if (!is.null(query$cells$stated)) {
    paste("has", describe_kind(new, query$seen$whole))
  } else if (new$name == "scaled") {
    "looks scaled"
  } else {
    paste("looks like", describe_kind(new, query$seen$whole))
  }
  paste0(
    "The model was fitted on ", fitted %||% "normalised values", ", but `", query$cells$arg, "` ",
    given
  )
}

# As `convert_cells()` takes it, or NULL if there is no need for one or no certain one.
find_conversion <- function(query) {
  own <- reference_kind(query$object)
  new <- query$seen$kind
  stated <- query$cells$stated
  transform <- query$object$parameters$preprocessor$transform
  if (transform$name == "counts") {
    normalised <- isTRUE(new$stepped) && (abs(new$least - 1) > 1e-3)
    needs_counts <- identical(query$object$settings$vae$likelihood, "negative_binomial")
    logged <- isTRUE(new$certain) || identical(stated, "logged")
    if (own$name == "counts" && (logged || normalised && needs_counts)) {
      list(from = new$base, to_counts = new$stepped)
    }
  } else if (transform$name == "asinh") {
    if (is_transformed(query)) list(cofactor = rep_len(transform$cofactor, query$seen$width))
  } else if (own$name == "logged" && (new$name == "counts" || isTRUE(new$certain))) {
    exact <- if (own$certain) logged_conversion(own, new, coverage(query))
    # A mapping compares rates, so the reference's total need not be met exactly.
    rough <- query$mapping && (new$name == "counts" || isTRUE(query$object$input$is_bulk))
    exact %||% if (rough) list(from = new$base, total = own$total * coverage(query), to = own$base)
  }
}

logged_conversion <- function(own, new, coverage) {
  rebased <- list(from = new$base, to = own$base)
  other_base <- !identical(new$base, own$base)
  if (is_unnormalised(own)) {
    recounted <- isTRUE(new$stepped) && !is_unnormalised(new)
    if (recounted || other_base && !is_even(new)) c(rebased, to_counts = recounted)
  } else if (own$spread < 0.2) {
    if (other_base || totals_differ(own, new, coverage)) c(rebased, total = own$total * coverage)
  } else if (other_base && new$name == "logged" && !totals_differ(own, new, coverage)) {
    rebased
  }
}

# Totals vary where genes were dropped after normalising, so less can then be told from them.
totals_differ <- function(own, new, coverage) {
  slack <- log(1.25) + 2 * own$spread - log(coverage)
  abs(log(new$total / coverage / own$total)) > slack
}

# Whether values for the asinh have had it. Unless that is stated, they must be too small after it,
# and as they should be without.
is_transformed <- function(query) {
  seen <- query$seen
  if (!is.null(query$cells$stated)) {
    return(query$cells$stated == "transformed")
  }
  seen$glanced >= min_compared_cells && !seen$whole &&
    identical(size_difference(query), "smaller") && is.null(size_difference(query, seen$sizes))
}

# Counts are what a user has for a bulk reference, or for a reduction that scater normalised.
report_conversion <- function(query) {
  object <- query$object
  kind <- query$seen$kind
  usual <- !is.null(object$origin$library_size) || isTRUE(object$input$is_bulk)
  if (usual && kind$name == "counts") {
    return(invisible())
  }
  guessed <- if (isFALSE(kind$certain)) "Its base was taken to be {signif(kind$base, 3)}."
  said <- c("{contrast_kinds(query)}. It was converted.", i = guessed)
  if (!is.null(query$cells$stated)) {
    return(cli::cli_inform(said, class = "vptsne_other_scale"))
  }
  cure <- "To avoid this warning, pass it on the model's scale."
  cli::cli_warn(c(said, i = cure, i = guess_cure(query$cells)), class = "vptsne_other_scale")
}

# What is checked of every value.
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
