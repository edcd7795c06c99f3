# The one place that holds new values against a model's own. It converts them where that is certain,
# and otherwise warns or refuses.

# Fewer cells can be far from the usual by chance.
min_compared_cells <- 20

# The query, with its cells on the model's scale, and what was `seen` of them.
on_model_scale <- function(query, call) {
  query$seen <- inspect_query(query, call)
  conversion <- if (length(query$seen$glance$value) > 0) find_conversion(query)
  if (is.null(conversion)) {
    query$rescaled <- check_scale(query, call)
  } else {
    # A reduction's loadings may be for a scale that new counts are always taken to.
    if (is.null(query$object$origin$library_size) || query$seen$kind$name != "counts") {
      cure <- "It was converted. Pass it on the model's scale to avoid this warning."
      cli::cli_warn(c("{contrast_kinds(query)}.", i = cure), class = "vptsne_other_scale")
    }
    query$cells <- convert_cells(
      query$cells, c(conversion, list(slots = query$slots)), query$threads, call
    )
    query$seen <- inspect_query(query, call)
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
  survey <- survey_cells(surveyed, query$slots, width, query$threads, call)
  glance <- glance_at(engine_cells(some, query$slots), width, query$threads, call)
  channels <- marker_channels(sort(query$slots[query$slots > 0]), object$features)
  counted <- object$settings$preprocess$transform == "counts"
  expected <- if (counted) "counts" else if (width <= max_panel_features) "either"
  kind <- kind_of_values(survey, glance, channels, expected %||% query$cells$expected)
  c(survey, list(glance = glance, kind = kind))
}

reference_kind <- function(object) {
  input <- object$input
  total <- object$origin$library_size
  if (!is.null(total)) {
    list(name = "logged", base = 2, certain = TRUE, total = total, spread = 0)
  } else if (!is.null(input$kind)) {
    input$kind
  } else {
    counted <- object$settings$preprocess$transform == "counts"
    list(name = if (counted && (input$whole || input$largest > max_logged)) "counts" else "unknown")
  }
}

contrast_kinds <- function(query) {
  own <- reference_kind(query$object)
  new <- query$seen$kind
  fitted <- if (own$name != "unknown") describe_kind(own, query$object$input$whole)
  given <- paste("like", describe_kind(new, query$seen$whole))
  paste0(
    "The model was fitted on ", fitted %||% "normalised values", ", but `", query$cells$arg,
    "` looks ", if (new$name == "scaled") "scaled" else given
  )
}

# As `convert_cells()` takes it, or NULL if there is no need for one or no certain one.
find_conversion <- function(query) {
  own <- reference_kind(query$object)
  new <- query$seen$kind
  transform <- query$object$parameters$preprocessor$transform
  if (transform$name == "counts") {
    normalised <- isTRUE(new$stepped) && (abs(new$least - 1) > 1e-3)
    needs_counts <- identical(query$object$settings$vae$likelihood, "negative_binomial")
    if (own$name == "counts" && (isTRUE(new$certain) || normalised && needs_counts)) {
      list(from = new$base, to_counts = new$stepped)
    }
  } else if (isTRUE(own$certain) && (new$name == "counts" || isTRUE(new$certain))) {
    logged_conversion(own, new, coverage(query))
  } else if (transform$name == "asinh" && is_transformed(query)) {
    list(cofactor = rep_len(transform$cofactor, query$seen$glance$width))
  }
}

# The share of the reference's counts that is in the query's features.
coverage <- function(query) {
  shares <- reference_shares(query$object)
  if (is.null(shares)) 1 else max(1 - sum(shares[-query$slots]), 1e-6)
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

# Whether values for the asinh are too small after it, and as they should be without.
is_transformed <- function(query) {
  seen <- query$seen
  seen$glance$n_cells >= min_compared_cells && !seen$whole &&
    identical(size_difference(query), "smaller") && is.null(size_difference(query, NULL))
}

# What is checked of every value.
check_range <- function(survey, object, arg, call) {
  if (object$settings$preprocess$transform == "counts" && survey$negative > 0) {
    cli::cli_abort(c(
      "The model was fitted on raw counts, but {.arg {arg}} looks scaled: it has negative values.",
      i = "Pass raw counts: the model normalises them itself."
    ), call = call)
  }
  check_support(survey, object$settings$vae$likelihood, arg, call)
}

# Whether it warned.
check_scale <- function(query, call) {
  if (length(query$seen$glance$value) == 0) {
    return(FALSE)
  }
  counted <- query$object$settings$preprocess$transform == "counts"
  if (if (counted) is_uncounted(query) else is_unwanted_counts(query)) {
    cure <- if (counted) "Pass raw counts: the model normalises them itself."
    cure <- cure %||% "Normalise it as the reference was, or fit the model on counts."
    cli::cli_abort(c("{contrast_kinds(query)}.", i = cure), call = call)
  }
  difference <- if (counted) flatness(query) else scale_difference(query)
  if (!is.null(difference)) {
    cli::cli_warn(c(
      "{.arg {query$cells$arg}} {difference}.",
      `!` = "{name_scales(query)}.",
      i = "New cells must be transformed and scaled exactly as the reference's were, with the same
           cofactor, and only once."
    ), class = "vptsne_other_scale")
  }
  !is.null(difference)
}

is_uncounted <- function(query) {
  input <- query$object$input
  seen <- query$seen
  # Shallow cells of estimated counts can pass for logged ones.
  doubtful <- !input$whole || seen$n_cells < min_compared_cells
  shallow <- doubtful && seen$largest >= 0.7 * (input$profile$peak[1] %||% 0)
  seen$kind$name != "counts" && seen$negative == 0 &&
    reference_kind(query$object)$name == "counts" && !shallow
}

is_unwanted_counts <- function(query) {
  own <- reference_kind(query$object)$name
  whole_for_fractional <- query$seen$whole && !query$object$input$whole && own != "counts"
  query$seen$kind$name == "counts" && (own %in% c("logged", "scaled") || whole_for_fractional)
}
