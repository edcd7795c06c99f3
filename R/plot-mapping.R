#' Plot a mapped sample
#'
#' @param x A result of [map_sample()].
#' @param colour A label or a number for each cell, or the name of a column of `x$cells`. By default
#'   known cells are coloured by label, novel ones are red, and artefacts are black.
#' @param type `"map"` draws the sample over the reference in grey, with each novel population
#'   outlined and named by its top genes; `"density"` is the same as an image. `"genes"` is a dot
#'   plot of those genes, for up to six populations, beside the nearest known type. The
#'   reference has squares, since a model keeps only means. `"composition"`
#'   sets the sample's share of each type beside the reference's. Several samples are pooled.
#'   `"shares"` has a point for each sample instead. `"markers"` is a dot plot of the features that
#'   set each label apart, in the reference and the query.
#' @param populations For `"genes"`, the numbers of the populations to show.
#' @param by For the map, the name of a column of `x$cells`, such as `"sample"`, or a value for each
#'   cell. Each of its first 48 values gets a small map of its own.
#' @param group For `"shares"`, each sample's group, as for [compare_samples()]. By default the
#'   controls, if there are any, are one group and the other samples are another.
#' @inheritParams plot.vptsne
#' @return `x`, invisibly.
#' @seealso [autoplot.vptsne()] for a ggplot, and [mapping_report()] for all of these on one page.
#' @examples
#' known <- pancreas$donor_1$type != "delta"
#' fit <- vptsne(pancreas$donor_1$counts[known, ], labels = pancreas$donor_1$type[known], seed = 1)
#' mapped <- map_sample(fit, pancreas$donor_2$counts)
#' plot(mapped)
#' plot(mapped, colour = "novelty")
#' plot(mapped, type = "genes")
#' plot(mapped, type = "composition")
#' @export
plot.vptsne_mapping <- function(x, colour = NULL,
                                components = seq_len(min(2, ncol(x$embedding))), size = NULL,
                                palette = NULL, ..., type = "map", annotate = TRUE,
                                populations = NULL, by = NULL, group = NULL) {
  check_mapping(x)
  check_choice(type, c("map", "density", "genes", "composition", "shares", "markers"))
  check_graphics_arguments(...names())
  of_maps <- c("colour", "size", "palette", "annotate")
  warn_if_idle(c(
    idle(!type %in% c("map", "density"), of_maps, "except on the map"),
    idle(type != "genes", "populations", "except with `type = \"genes\"`"),
    idle(type != "map", "by", "except on the map"),
    idle(type != "shares", "group", "except with `type = \"shares\"`")
  ), mget(c(of_maps, "populations", "by", "group")), plot.vptsne_mapping)
  call <- environment()
  scene <- function() mapping_scene(x, colour, components, size, palette, annotate, call)
  switch(if (type == "map" && !is.null(by) && nrow(x$cells) > 0) "panels" else type,
    panels = draw_panels(scene(), panel_of_cell(x, by, call), ...),
    shares = draw_shares(as_study(x, NULL, call)$counts, shown_groups(x, group, call), ...),
    markers = draw_markers(x, ...),
    genes = draw_evidence(x, chosen_populations(x, populations), ...),
    composition = draw_composition(x$composition, nrow(x$samples), ...),
    draw_scene(scene(), type, ...)
  )
  invisible(x)
}

panel_of_cell <- function(x, by, call) {
  cells <- list(
    n_cells = nrow(x$cells), cell_names = rownames(x$embedding), annotations = x$cells, arg = "x"
  )
  addNA(factor(per_cell_values(by, cells, "by", call)), ifany = TRUE)
}

# Each sample's group, as a factor: from `group` if given, and otherwise "control" or "other".
shown_groups <- function(x, group, call) {
  if (!is.null(group)) {
    design <- sample_design(as_study(x, NULL, call), group, NULL, NULL, call)
    return(design$group[match(x$samples$sample, rownames(design))])
  }
  factor(x$samples$control %||% logical(nrow(x$samples)), c(TRUE, FALSE), c("control", "other"))
}

check_mapping <- function(x, arg = caller_arg(x), call = caller_env()) {
  if (inherits(x, c("Seurat", "SummarizedExperiment"))) {
    cli::cli_abort(c(
      "{.arg {arg}} must be a mapping, not the object that holds one.",
      i = "{.help MapVPTSNE} and {.help mapVPTSNE} say how to take it out."
    ), call = call)
  }
  parts <- c("embedding", "reference", "cells", "populations", "samples", "evidence", "composition")
  if (!inherits(x, "vptsne_mapping") || !is.list(x) || !all(parts %in% names(x))) {
    abort_argument(x, "a whole result of `map_sample()`", FALSE, arg, call)
  }
}

mapping_scene <- function(x, colour, components, size, palette, annotate, call = caller_env()) {
  check_view(components, ncol(x$embedding), size, call)
  title <- if (rlang::is_string(colour, names(x$cells))) colour
  points <- plane(x$embedding, components)
  scale <- if (is.null(colour) || identical(title, "label")) {
    kind_scale(x, is.null(colour), components, palette, title, call)
  } else {
    colour_scale(if (is.null(title)) colour else x$cells[[title]], points, palette, title, call)
  }
  backdrop <- plane(x$reference, components)
  scene <- new_scene(points, backdrop, scale, size, annotate, is_known(x$cells), call)
  if (is.null(colour)) scene$scale <- with_one_novel_key(scene$scale, population_kinds(x))
  members <- split(seq_len(nrow(points)), x$cells$population)
  with_outlines(scene, members, if (annotate) population_names(x))
}

# Each cell's kind, as a factor whose levels are the labels, the novel populations, and "artefact"
# if needed. Unless `separate_novel`, novel cells and artefacts keep any label that they have.
cell_kinds <- function(x, separate_novel) {
  kinds <- x$composition$kind
  codes <- known_kinds(x$cells, x$reference_labels)
  novel <- separate_novel & x$cells$novel
  codes[novel] <- sum(is.na(x$composition$population)) + x$cells$population[novel]
  artefact <- is_artefact(x$cells) & (separate_novel | is.na(x$cells$label))
  if (any(artefact)) kinds <- make.unique(c(kinds, "artefact"))
  factor(kinds[replace(codes, artefact, length(kinds))], kinds)
}

# A colour scale for the cells' kinds. Labels keep their colours from the reference, so that plots
# of different samples agree.
kind_scale <- function(x, separate_novel, components, palette, title, call) {
  check_palette(palette, call)
  labels <- x$reference_labels
  known <- if (is.null(labels)) {
    plain_colour
  } else {
    c(distinct_colours(labels, plane(x$reference, components)), if (anyNA(labels)) missing_colour)
  }
  kinds <- cell_kinds(x, separate_novel)
  swatches <- c(known, rep(flag_colours[2], nrow(x$populations)), artefact_colour)
  swatches <- swatches[seq_len(nlevels(kinds))]
  label_scale(kinds, given_swatches(swatches, levels(kinds), palette), title)
}

# Novel populations all have one colour, so more than `max_described` share one entry in the key.
with_one_novel_key <- function(scale, kinds) {
  novel <- which(scale$labels %in% kinds)
  if (length(novel) > max_described) {
    scale$labels[novel[1]] <- paste("novel 1 to", length(novel))
    counts <- replace(tabulate(scale$values, length(scale$labels)), novel, 0)
    counts[novel[1]] <- Inf
    scale$keyed <- sort(utils::head(order(-counts), min(sum(counts > 0), max_key_labels)))
    scale$merged <- length(novel) - 1
  }
  scale
}

# This many of the largest populations are named with their features, and the rest by number alone.
max_described <- 4

# Each population's name on the map, such as "novel 1" with "SST, RBP4, LEPR" on a second line.
population_names <- function(x) {
  kinds <- population_kinds(x)
  vapply(seq_along(kinds), function(i) {
    if (i > max_described) {
      return(as.character(i))
    }
    top <- function(sign) {
      rownames(x$differences)[leading_rows(sign * x$differences, i, naming_features)]
    }
    genes <- if (length(top(1)) > 0) top(1) else paste("low", top(-1), recycle0 = TRUE)
    paste(c(kinds[i], if (length(genes) > 0) toString(plot_text(genes, 20))), collapse = "\n")
  }, "")
}

chosen_populations <- function(x, populations, call = caller_env()) {
  count <- nrow(x$populations)
  valid <- length(populations) %in% 1:6 && are_whole(populations, 1, count)
  if (!is.null(populations) && !valid) {
    requirement <- paste("up to six of the", count, "novel populations' numbers")
    abort_argument(populations, requirement, TRUE, "populations", call)
  }
  unique(populations) %||% seq_len(min(count, 6))
}
