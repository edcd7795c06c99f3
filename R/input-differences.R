# Signs that new values are on another scale than a model's, where they cannot be converted. The
# terms of the rules are those of `scale_signs()`.

# Each is named by its cure.
refusal_rules <- alist(
  "Pass raw counts: the model normalises them itself." =
    counted && own$name == "counts" && new$name != "counts" && (stated || looks_normalised),
  "Normalise it as the reference was, fit the model on counts, or use `map_sample()`." =
    !counted && new$name == "counts" && own$name == "logged",
  "Normalise it as the reference was, or fit the model on counts." =
    !counted && new$name == "counts" && (own$name == "scaled" || !stated && whole_for_fractional),
  "Transform it as the reference was, or fit the model on values of this kind." =
    stated && !counted && is_linear(own) != is_linear(new) && !own$name %in% c("other", "unknown")
)

# Each is named by what is said of the values. The first that holds is the warning.
difference_rules <- alist(
  "was normalised to another total" = stated && other_total,
  "is not centred as the reference was" =
    stated && setequal(c(own$name, new$name), c("scaled", "logged")),
  none = stated,
  "has the usual genes per cell but no large count, as if logged and rounded" = counted && flat,
  none = counted,
  "has many negative values and the reference had none, so it looks scaled" =
    input$negative == 0 && seen$negative > 0.25,
  "has far larger values than the reference had" = size == "larger",
  "has far smaller values than the reference had" = size == "smaller",
  "was normalised to another total" = other_total,
  "was logged" = own$name == "counts" && isTRUE(new$certain),
  none = both_logged || !many,
  "has no negative values and the reference had many, as after scaling or correction" =
    centred && seen$negative == 0,
  "has features of mean 0 and variance 1 and the reference had not, so it looks scaled" =
    input$profile$departure > 0.8 & seen$transformed$departure < 0.35,
  none = TRUE
)

scale_signs <- function(query) {
  input <- query$object$input
  seen <- query$seen
  own <- reference_kind(query$object)
  many <- seen$glanced >= min_compared_cells
  # Shallow cells of estimated counts can pass for logged ones.
  shallow <- (!input$whole || !many) && seen$largest >= 0.7 * (input$profile$peak[1] %||% 0)
  both_logged <- isTRUE(own$certain) && isTRUE(seen$kind$certain)
  list(
    input = input, seen = seen, own = own, new = seen$kind, many = many, both_logged = both_logged,
    stated = !is.null(query$cells$stated), flat = many && !is_even(own) && looks_rounded(query),
    counted = query$object$settings$preprocess$transform == "counts",
    looks_normalised = seen$negative == 0 && !shallow,
    whole_for_fractional = seen$whole && !input$whole && own$name != "counts",
    other_total = both_logged && totals_differ(own, seen$kind, coverage(query)),
    centred = input$negative > 0.05 &
      (input$n_features > max_panel_features | isTRUE(input$profile$departure < 0.25)),
    size = size_difference(query) %||% gross_difference(query) %||% "same"
  )
}

# Shallow cells have small counts too, but of fewer genes.
looks_rounded <- function(query) {
  input <- query$object$input
  seen <- query$seen
  input$whole && seen$whole && isTRUE(seen$largest < input$profile$peak[2] / 4) &&
    sum(seen$detected) > 0.8 * sum(input$profile$detected[query$slots])
}

is_linear <- function(kind) {
  kind$name %in% c("counts", "raw")
}

# Whether it warned.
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

# "smaller", "larger" or NULL. Some features of a sorted or novel sample are, but a change of scale
# moves all of them, and with them each cell's peak.
size_difference <- function(query, sizes = query$seen$transformed) {
  profile <- query$object$input$profile
  own <- reference_kind(query$object)
  panel <- own$name %in% c("raw", "transformed") && sum(!is.na(profile$high)) >= 8
  many <- query$seen$glanced >= min_compared_cells
  if (is.null(profile) || !(many || panel)) {
    return(NULL)
  }
  peak <- sizes$peaks[2]
  by_feature <- !is.null(profile$high) && own$name != "logged"
  usual <- profile$high[query$seen$channels]
  ratios <- if (by_feature) sizes$high / usual else peak / profile$peak[2]
  ratios <- stats::quantile(ratios[is.finite(ratios)], c(0.25, 1), names = FALSE)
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
