# Signs that new values are on another scale than a model's, where they cannot be converted.

# Shallow cells have small counts too, but of fewer genes.
flatness <- function(query) {
  profile <- query$object$input$profile
  seen <- query$seen
  comparable <- !is.null(profile) && query$object$input$whole && seen$whole &&
    !is_even(reference_kind(query$object)) && seen$n_cells >= min_compared_cells
  flat <- comparable && seen$largest < profile$peak[2] / 4 &&
    sum(seen$detected) > 0.8 * sum(profile$detected[query$slots])
  if (flat) "has the usual genes per cell but no large count, as if logged and rounded"
}

# How values that are not counts differ from the reference's, as the end of a sentence, or NULL.
scale_difference <- function(query) {
  seen <- query$seen
  input <- query$object$input
  own <- reference_kind(query$object)
  size <- size_difference(query) %||% gross_difference(query)
  if (input$negative == 0 && seen$negative > 0.25) {
    "has many negative values and the reference had none, so it looks scaled"
  } else if (!is.null(size)) {
    paste("has far", size, "values than the reference had")
  } else if (isTRUE(own$certain) && isTRUE(seen$kind$certain)) {
    if (totals_differ(own, seen$kind, coverage(query))) "was normalised to another total"
  } else if (own$name == "counts" && isTRUE(seen$kind$certain)) {
    "was logged"
  } else if (seen$glance$n_cells >= min_compared_cells) {
    centring_difference(query)
  }
}

centring_difference <- function(query) {
  input <- query$object$input
  departure <- input$profile$departure
  centred <- input$n_features > max_panel_features || isTRUE(departure < 0.25)
  if (centred && input$negative > 0.05 && query$seen$negative == 0) {
    "has no negative values and the reference had many, as after scaling or correction"
  } else if (isTRUE(departure > 0.8) && isTRUE(query_sizes(query)$departure < 0.35)) {
    "has features of mean 0 and variance 1 and the reference had not, so it looks scaled"
  }
}

query_sizes <- function(query, transform = query$object$parameters$preprocessor$transform) {
  channels <- intersect(query$slots, which(!is.na(query$object$input$profile$high)))
  if (length(channels) == 0) channels <- query$slots[query$slots > 0]
  value_sizes(query$seen$glance, channels, transform)
}

# "smaller", "larger" or NULL. Some features of a sorted or novel sample are, but a change of scale
# moves all of them, and with them each cell's peak.
size_difference <- function(query, ...) {
  profile <- query$object$input$profile
  own <- reference_kind(query$object)
  panel <- own$name %in% c("raw", "transformed") && sum(!is.na(profile$high)) >= 8
  many <- query$seen$glance$n_cells >= min_compared_cells
  if (is.null(profile) || !(many || panel)) {
    return(NULL)
  }
  sizes <- query_sizes(query, ...)
  peak <- stats::median(sizes$peaks)
  by_feature <- !is.null(profile$high) && own$name != "logged"
  ratios <- if (by_feature) sizes$high / profile$high else peak / profile$peak[2]
  ratios <- quantile_of(ratios[is.finite(ratios)], c(0.25, 1))
  unsure <- own$name == "logged" && !(isTRUE(own$stepped) && isTRUE(query$seen$kind$stepped))
  limits <- if (many && panel) {
    # A mapping removes a stretch.
    c(0.7, if (query$mapping) 1.5 else 1.25)
  } else if (many && unsure) {
    c(0.85, 1.5)
  } else {
    c(1 / 3, 3)
  }
  if (isTRUE(peak < profile$peak[1] && ratios[2] < limits[1])) {
    "smaller"
  } else if (isTRUE(peak > profile$peak[3] && ratios[1] > limits[2])) {
    "larger"
  }
}

# The same from the surveys alone, which a single cell and a model of format 1 have too.
gross_difference <- function(query) {
  seen <- query$seen
  input <- query$object$input
  raw <- query$object$settings$preprocess$transform == "asinh" && is.null(input$profile)
  if (seen$median > 8 * input$high) {
    "larger"
  } else if (seen$high < input$median / 8 || raw && seen$largest < input$high / 16) {
    "smaller"
  }
}

# By their kinds if those differ, and otherwise by their sizes.
name_scales <- function(query) {
  input <- query$object$input
  own <- reference_kind(query$object)
  new <- query$seen$kind
  told <- !all(c(own$name, new$name) %in% c("other", "transformed")) && own$name != "unknown"
  if (told && describe_kind(own, input$whole) != describe_kind(new, query$seen$whole)) {
    return(contrast_kinds(query))
  }
  paste(
    "Its values reach", format(signif(query$seen$largest, 2), big.mark = ","),
    "and the reference's reached", format(signif(input$largest, 2), big.mark = ",")
  )
}
