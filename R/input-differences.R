# Refuses, or warns of, a query whose values seem to be on another scale than the reference's and
# cannot be converted. The rules' variables are defined in `scale_signs()`.

# The conditions under which a query is refused. Each rule's name is the advice in the error.
refusal_rules <- alist(
  "Pass raw counts: the model normalises them itself." =
    takes_counts && reference$name == "counts" && new$name != "counts" &&
      (stated || looks_normalised),
  "Normalise it as the reference was, fit the model on counts, or use `map_sample()`." =
    !takes_counts && new$name == "counts" && reference$name == "logged",
  "Normalise it as the reference was, or fit the model on counts." =
    !takes_counts && new$name == "counts" &&
      (reference$name == "scaled" || !stated && whole_for_fractional),
  "Transform it as the reference was, or fit the model on values of this kind." =
    stated && !takes_counts && is_linear(reference) != is_linear(new) &&
      !reference$name %in% c("other", "unknown")
)

# The conditions for a warning, of which the first that holds applies. Each rule's name is the
# warning's text, or `none` for no warning.
difference_rules <- alist(
  "was normalised to another total" = stated && other_total,
  "is not centred as the reference was" =
    stated && setequal(c(reference$name, new$name), c("scaled", "logged")),
  none = stated,
  "has the usual genes per cell but no large count, as if logged and rounded" =
    takes_counts && rounded,
  none = takes_counts,
  "has many negative values and the reference had none, so it looks scaled" =
    input$negative == 0 && inspection$negative > 0.25,
  "has far larger values than the reference had" = size == "larger",
  "has far smaller values than the reference had" = size == "smaller",
  "was normalised to another total" = other_total,
  "was logged" = reference$name == "counts" && isTRUE(new$certain),
  none = both_logged || !many,
  "has no negative values and the reference had many, as after scaling or correction" =
    centred && inspection$negative == 0,
  "has features of mean 0 and variance 1 and the reference had not, so it looks scaled" =
    input$profile$departure > 0.8 & inspection$transformed$departure < 0.35,
  none = TRUE
)

# The variables of the rules above. `input` and `inspection` are the statistics of the reference and
# of the query, and `reference` and `new` are their kinds of values. `many` is whether the query has
# enough cells to compare, and `stated` whether the user gave its kind.
scale_signs <- function(query) {
  input <- query$object$input
  inspection <- query$inspection
  reference <- reference_kind(query$object)
  many <- inspection$glanced >= min_compared_cells
  # Shallow cells with estimated (fractional) counts can look logged, so a query is not taken as
  # normalised if its largest value is near the reference's lowest peaks or above them.
  shallow <- (!input$whole || !many) && inspection$largest >= 0.7 * (input$profile$peak[1] %||% 0)
  both_logged <- isTRUE(reference$certain) && isTRUE(inspection$kind$certain)
  list(
    input = input, inspection = inspection, reference = reference, new = inspection$kind,
    many = many,
    both_logged = both_logged, stated = !is.null(query$cells$stated),
    rounded = many && !is_even(reference) && looks_rounded(query),
    takes_counts = query$object$settings$preprocess$transform == "counts",
    looks_normalised = inspection$negative == 0 && !shallow,
    whole_for_fractional = inspection$whole && !input$whole && reference$name != "counts",
    other_total = both_logged && totals_differ(reference, inspection$kind, coverage(query)),
    centred = input$negative > 0.05 &
      (input$n_features > max_panel_features | isTRUE(input$profile$departure < 0.25)),
    size = size_difference(query) %||% gross_difference(query) %||% "same"
  )
}

# Whether whole values look like rounded logarithms: far smaller than the reference's counts, but in
# nearly as many genes per cell. Shallow cells have small counts too, but in fewer genes.
looks_rounded <- function(query) {
  input <- query$object$input
  inspection <- query$inspection
  input$whole && inspection$whole && isTRUE(inspection$largest < input$profile$peak[2] / 4) &&
    sum(inspection$detected) > 0.8 * sum(input$profile$detected[query$slots])
}

is_linear <- function(kind) {
  kind$name %in% c("counts", "raw")
}

# Refuses or warns by the rules above, and returns whether it warned.
check_scale <- function(query, call) {
  signs <- scale_signs(query)
  cure <- first_rule(refusal_rules, signs)
  if (!is.null(cure)) {
    cures <- c(i = cure, i = guess_cure(query$cells))
    cli::cli_abort(c("{contrast_kinds(query)}.", cures), call = call)
  }
  difference <- first_rule(difference_rules, signs)
  if (difference != "none") {
    cli::cli_warn(c(
      "{.arg {query$cells$arg}} {difference}.",
      `!` = "{name_scales(query)}.",
      i = "New cells must be transformed and scaled exactly as the reference's were, with the same
           cofactor, and only once.",
      i = guess_cure(query$cells)
    ), class = "vptsne_other_scale")
  }
  difference != "none"
}

# Whether the query's values are "smaller" or "larger" than the reference's, or else NULL. In a
# sorted or novel sample some features differ in size, but a change of scale moves all of them, and
# with them each cell's peak (its largest magnitude).
size_difference <- function(query, sizes = query$inspection$transformed) {
  profile <- query$object$input$profile
  reference <- reference_kind(query$object)
  panel <- reference$name %in% c("raw", "transformed") && sum(!is.na(profile$high)) >= 8
  many <- query$inspection$glanced >= min_compared_cells
  if (is.null(profile) || !(many || panel)) {
    return(NULL)
  }
  peak <- sizes$peaks[2]
  by_feature <- !is.null(profile$high) && reference$name != "logged"
  usual <- profile$high[query$inspection$channels]
  ratios <- if (by_feature) sizes$high / usual else peak / profile$peak[2]
  ratios <- stats::quantile(ratios[is.finite(ratios)], c(0.25, 1), names = FALSE)
  unsure <- reference$name == "logged" &&
    !(isTRUE(reference$stepped) && isTRUE(query$inspection$kind$stepped))
  # The lowest and highest ratios of the query's sizes to the reference's that are accepted.
  limits <- if (many && panel) {
    # `map_sample()` corrects a rescaling of the markers, so it accepts larger values.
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

# A coarser `size_difference()` that needs only the surveys, and so also works for a single cell and
# for a model in format 1.
gross_difference <- function(query) {
  inspection <- query$inspection
  input <- query$object$input
  raw <- query$object$settings$preprocess$transform == "asinh" && is.null(input$profile)
  if (inspection$median > 8 * input$high) {
    "larger"
  } else if (inspection$high < input$median / 8 || raw && inspection$largest < input$high / 16) {
    "smaller"
  }
}

# A sentence that contrasts the query with the reference: by their kinds of values if those differ,
# and otherwise by their largest values.
name_scales <- function(query) {
  input <- query$object$input
  reference <- reference_kind(query$object)
  new <- query$inspection$kind
  informative <- !all(c(reference$name, new$name) %in% c("other", "transformed")) &&
    reference$name != "unknown"
  if (informative &&
    describe_kind(reference, input$whole) != describe_kind(new, query$inspection$whole)) {
    return(contrast_kinds(query))
  }
  paste(
    "Its values reach", format(signif(query$inspection$largest, 2), big.mark = ","),
    "and the reference's reached", format(signif(input$largest, 2), big.mark = ",")
  )
}
