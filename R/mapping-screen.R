# Artefacts: cells and channels that are set aside, so that they are not taken for discoveries.

# The kinds of artefact, in the order of the engine's codes for them, from 1.
artefact_kinds <- c("doublet", "empty", "damaged", "off_scale")
# Artefacts of these kinds have no signal to read a label from.
unreadable_kinds <- c("empty", "off_scale")

# For each cell: in `keys` a hash of its values in [0, 1), by which cells are sampled whatever their
# order; and in `artefact` its position in `artefact_kinds`, or 0. Doublets are found later, once
# their sample has been fitted.
screen_cells <- function(query, samples, call) {
  object <- query$object
  request <- list(arguments = c(object$parameters[c("preprocessor", "states")], list(
    mitochondrial = grep("^mt[-.:_]", object$features, ignore.case = TRUE, useBytes = TRUE) - 1
  )))
  read <- join_blocks(query_blocks(query, screen_block, request, call))
  artefact <- numeric(length(samples))
  for (members in split(seq_along(samples), samples)) {
    artefact[members] <- run_engine("screen", list(
      readings = lapply(read$readings, `[`, members), has_rates = has_rates(object),
      features = sum(query$slots > 0)
    ), query$threads, call = call)
  }
  list(keys = read$keys, artefact = artefact)
}

screen_block <- function(block, request, call) {
  arguments <- c(request$arguments, list(cells = engine_cells(block, request$slots)))
  run_engine("readings", arguments, request$threads, call = call)
}

# The engine returns results for artefacts too. This names each artefact's kind and clears what does
# not apply: artefacts are in no cluster and are never novel, and unreadable ones have no label.
set_artefacts_aside <- function(answers, screened) {
  kind <- ifelse(screened$artefact > 0, screened$artefact, answers$doublet)
  answers$artefact <- c(NA, artefact_kinds)[kind + 1]
  answers$doublet <- NULL
  answers$cluster <- replace(as.integer(answers$cluster), kind > 0, NA)
  storage.mode(answers$labels) <- "integer"
  answers$novelty[kind > 0] <- pmin(answers$novelty[kind > 0], 1)
  unreadable <- answers$artefact %in% unreadable_kinds
  answers$novelty[unreadable] <- 0
  answers$labels[unreadable, ] <- NA
  answers$confidence[unreadable, ] <- 0
  second <- as.integer(answers$runner_up)
  answers$runner_up <- replace(second, unreadable | second == 0, NA)
  answers$probabilities[unreadable, ] <- NA
  answers$carried[unreadable, ] <- NA
  answers
}

# A mapping that an older version saved may have no `artefact` column.
is_artefact <- function(cells) {
  !is.na(cells$artefact %||% rep(NA, nrow(cells)))
}

# Text such as "doublet (12), empty (3)", or NULL if there are no artefacts.
count_artefacts <- function(cells) {
  counts <- table(factor(cells$artefact, artefact_kinds))
  if (sum(counts) > 0) toString(paste0(names(counts), " (", big(c(counts)), ")")[counts > 0])
}

warn_of_unstained <- function(query, samples, fits) {
  unstained <- lapply(fits, `[[`, "unstained")
  markers <- feature_names_of(query$object, sort(unique(unlist(unstained))))
  if (length(markers) > 0) {
    cli::cli_warn(c(
      "{examples(markers)} {cli::qty(length(markers))}{?looks/look} unstained in
       {in_samples(query, samples, lengths(unstained) > 0)}: cells that should be bright are not.",
      i = "{cli::qty(length(markers))}{?It was/They were} left out, so types that differ in nothing
           else are not told apart. Check the panel and the channels' names."
    ), class = "vptsne_unstained")
  }
}

warn_of_foreign <- function(query, mapping) {
  found <- mapping$samples
  clean <- found$cells - found$artefacts
  foreign <- clean >= min_cells & found$novel >= 0.9 * clean
  if (any(foreign)) {
    cli::cli_warn(c(
      "As a whole, {in_samples(query, mapping$cells$sample, foreign)}
       {cli::qty(sum(foreign))}{?is/are} unlike the reference: nearly all cells are novel, and their
       labels mean little.",
      i = "It may be from another tissue or species: check that this is the right reference. If it
           is sorted, map it together with other cells from the same run."
    ), class = "vptsne_foreign_sample")
  }
}

# Names the `chosen` levels of `samples` for a message, or the argument if there is only one sample.
in_samples <- function(query, samples, chosen) {
  if (nlevels(samples) == 1) {
    return(paste0("`", query$cells$arg, "`"))
  }
  paste(if (sum(chosen) == 1) "sample" else "samples", examples(levels(samples)[chosen]))
}
