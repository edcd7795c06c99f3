# Artefacts: cells and channels that are set aside, so that they are not taken for discoveries.

# In the order of the engine's numbers for them.
artefact_kinds <- c("doublet", "empty", "damaged", "off_scale")
# These have nothing that a label could be read from.
unreadable_kinds <- c("empty", "off_scale")

# For each cell, a number in `keys` that depends on its values alone, and in `artefact` the number
# of the kind that it shows by itself, or 0. Doublets show only once their sample has been learned.
screen_cells <- function(query, samples, call) {
  object <- query$object
  request <- list(arguments = c(object$parameters[c("preprocessor", "states")], list(
    mitochondrial = grep("^mt[-.:_]", object$features, ignore.case = TRUE, useBytes = TRUE) - 1
  )))
  read <- join_blocks(query_blocks(query, screen_block, request, call))
  artefact <- numeric(length(samples))
  for (own in split(seq_along(samples), samples)) {
    artefact[own] <- run_engine("screen", list(
      readings = lapply(read$readings, `[`, own), has_rates = has_rates(object),
      features = sum(query$slots > 0)
    ), query$threads, call = call)
  }
  list(keys = read$keys, artefact = artefact)
}

screen_block <- function(block, request, call) {
  arguments <- c(request$arguments, list(cells = engine_cells(block, request$slots)))
  run_engine("readings", arguments, request$threads, call = call)
}

# The engine answers for every cell. This names the artefacts, and takes back what does not hold for
# them: they are in no cluster, are never novel, and some have no label.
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

# A mapping that was saved before there was a screen has none.
is_artefact <- function(cells) {
  !is.na(cells$artefact %||% rep(NA, nrow(cells)))
}

# Such as "doublet (12), empty (3)", or nothing.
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

# Words for the `chosen` levels of `samples`.
in_samples <- function(query, samples, chosen) {
  if (nlevels(samples) == 1) {
    return(paste0("`", query$cells$arg, "`"))
  }
  paste(if (sum(chosen) == 1) "sample" else "samples", examples(levels(samples)[chosen]))
}
