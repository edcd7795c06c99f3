#' Show a mapped sample
#'
#' `print()` lists the labels found, the novel populations, and what was removed from each sample.
#' `plot()` draws the sample over the reference in grey.
#'
#' @param x A result of [map_sample()].
#' @param colour A label or a number for each cell, or the name of a column of `x$cells`. By default
#'   known cells are coloured by label, and novel ones by population.
#' @inheritParams plot.vptsne
#' @param ... For `plot()`, passed to [plot.default()].
#' @return `x`, invisibly.
#' @examples
#' known <- seq(51, 150, by = 2)
#' fit <- vptsne(iris[known, 1:4], labels = iris$Species[known], seed = 1)
#' plot(map_sample(fit, iris[-known, 1:4]), colour = "novelty")
#' @method print vptsne_mapping
#' @export
print.vptsne_mapping <- function(x, ...) {
  cat(describe_mapping(x), sep = "\n")
  invisible(x)
}

#' @rdname print.vptsne_mapping
#' @export
plot.vptsne_mapping <- function(x, colour = NULL,
                                components = seq_len(min(2, ncol(x$embedding))), size = NULL,
                                palette = NULL, ...) {
  check_graphics_arguments(...names())
  check_view(components, ncol(x$embedding), size)
  title <- if (rlang::is_string(colour, names(x$cells))) colour
  colour <- if (is.null(title)) colour %||% cell_kinds(x) else x$cells[[title]]
  scale <- colour_scale(colour, x$embedding, palette, title)
  draw_map(plane(x$embedding, components), plane(x$reference, components), scale, "map", size, ...)
  invisible(x)
}

# A factor of the labels, and then the novel populations.
cell_kinds <- function(x) {
  label <- factor(replace(x$cells$label, x$cells$novel, NA))
  known <- if (nlevels(label) > 0) levels(label) else "known"
  codes <- if (nlevels(label) > 0) as.integer(label) else 1
  codes <- ifelse(x$cells$novel, length(known) + x$cells$population, codes)
  kinds <- make.unique(c(known, paste("novel", x$populations$population, recycle0 = TRUE)))
  factor(kinds[codes], kinds)
}

describe_mapping <- function(x) {
  labels <- sort(table(factor(x$cells$label[!x$cells$novel])), decreasing = TRUE)
  heading <- cli::pluralize(
    "<vptsne_mapping> {big(nrow(x$cells))} cells in {nrow(x$samples)} sample{?s}, with ",
    "{nrow(x$populations)} novel population{?s}"
  )
  found <- x$populations
  populations <- paste0(
    "Novel ", found$population, ": ", big(found$cells), " cells", clause("nearest to", found$label),
    clause("gained", found$gained), clause("lost", found$lost),
    recycle0 = TRUE
  )
  samples <- paste0(
    "Removed from ", encodeString(x$samples$sample, quote = "\""), ": an effect of ",
    signif(x$samples$effect, 2), clause("raised", x$samples$raised),
    clause("lowered", x$samples$lowered),
    recycle0 = TRUE
  )
  counts <- toString(first_of(paste0(encodeString(names(labels)), " (", big(c(labels)), ")"), 12))
  known <- if (length(labels) > 0) paste("Labels:", counts)
  c(heading, strwrap(c(known, first_of(populations), first_of(samples)), exdent = 2))
}

clause <- function(words, text) {
  text <- as.character(text)
  ifelse(is.na(text) | text == "", "", paste0("; ", words, " ", encodeString(text)))
}

first_of <- function(items, n = 8) {
  c(utils::head(items, n), if (length(items) > n) paste("and", length(items) - n, "more"))
}
