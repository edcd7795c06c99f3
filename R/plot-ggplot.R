#' A map as a ggplot
#'
#' The maps that [plot.vptsne()] and [plot.vptsne_mapping()] draw, as ggplots to add to. With the
#' ggrepel package, names move apart; without it, one that would cover another is left out.
#'
#' @param object A model from [vptsne()], a layout from [tsne_layout()], or a result of
#'   [map_sample()].
#' @param colour As for [plot.vptsne()], or for [plot.vptsne_mapping()].
#' @param ... Must be empty.
#' @inheritParams plot.vptsne
#' @return A ggplot. Its data has a row per coloured cell, in the order drawn: its number `cell`,
#'   its place `x` and `y`, and the label or number that gives its `colour`. P-values are drawn by
#'   their logarithms.
#' @examplesIf requireNamespace("ggplot2", quietly = TRUE)
#' fit <- vptsne(iris[1:4], seed = 1)
#' ggplot2::autoplot(fit, colour = iris$Species) + ggplot2::labs(title = "Irises")
#' @exportS3Method ggplot2::autoplot
autoplot.vptsne <- function(object, colour = NULL, newdata = NULL, # nolint: object_name_linter.
                            components = seq_len(min(2, ncol(object$embedding))), size = NULL,
                            palette = NULL, batch = NULL, annotate = TRUE, ..., values = "auto") {
  rlang::check_dots_empty()
  check_model(object)
  unused <- mget(c("batch", "values"))
  warn_if_idle(idle(is.null(newdata), names(unused), "without `newdata`"), unused, plot.vptsne)
  scene <- model_scene(object, colour, newdata, components, size, palette, batch, annotate, values)
  as_ggplot(scene)
}

#' @rdname autoplot.vptsne
#' @exportS3Method ggplot2::autoplot
autoplot.vptsne_mapping <- function(object, colour = NULL, # nolint: object_name_linter.
                                    components = seq_len(min(2, ncol(object$embedding))),
                                    size = NULL, palette = NULL, annotate = TRUE, ...) {
  rlang::check_dots_empty()
  check_mapping(object)
  as_ggplot(mapping_scene(object, colour, components, size, palette, annotate))
}

#' @rdname autoplot.vptsne
#' @exportS3Method ggplot2::autoplot
autoplot.tsne_layout <- function(object, colour = NULL, # nolint: object_name_linter.
                                 components = seq_len(min(2, ncol(object))), size = NULL,
                                 palette = NULL, annotate = TRUE, ...) {
  rlang::check_dots_empty()
  as_ggplot(layout_scene(object, colour, components, size, palette, annotate))
}

as_ggplot <- function(scene) {
  as_frame <- function(points) data.frame(x = unname(points[, 1]), y = unname(points[, 2]))
  dots <- function(points, ...) {
    ggplot2::geom_point(..., size = 2 * point_size(points, scene$size), shape = 16, stroke = 0)
  }
  cells <- cbind(cell = seq_len(nrow(scene$points)), as_frame(scene$points))
  cells$colour <- unname(scene$scale$numbers %||% scene$scale$values)
  shade <- if (isTRUE(scene$scale$logged)) {
    ggplot2::aes(colour = log10(.data$colour))
  } else {
    ggplot2::aes(colour = .data$colour)
  }
  outline <- function(points) {
    ggplot2::geom_polygon(data = as_frame(points), colour = flag_colours[2], fill = NA)
  }
  axes <- colnames(scene$points)
  ggplot2::ggplot(cells[scene$order, ], ggplot2::aes(.data$x, .data$y)) + list(
    if (!is.null(scene$backdrop)) {
      dots(scene$backdrop, data = as_frame(scene$backdrop), colour = backdrop_colour)
    },
    if (is.null(scene$scale$values)) {
      dots(scene$points, colour = scene$scale$colours[1])
    } else {
      list(dots(scene$points, shade), ggplot_scale(scene$scale))
    },
    lapply(scene$outlines, outline),
    if (!is.null(scene$names)) ggplot_names(scene),
    if (!is_flat(scene)) ggplot2::coord_fixed(),
    ggplot2::labs(x = axes[1], y = axes[2], colour = scene$scale$title),
    ggplot2::theme_bw(),
    ggplot2::theme(
      panel.grid = ggplot2::element_blank(), axis.text = ggplot2::element_blank(),
      axis.ticks = ggplot2::element_blank(), legend.key.height = ggplot2::unit(0.9, "lines"),
      panel.border = ggplot2::element_rect(colour = "grey70", fill = NA)
    )
  )
}

ggplot_scale <- function(scale) {
  if (scale$continuous) {
    falling <- diff(scale$ends) < 0
    return(ggplot2::scale_colour_gradientn(
      colours = if (falling) rev(scale$swatches) else scale$swatches, limits = range(scale$ends),
      breaks = scale$ends[1] * (1 - scale$ticks) + scale$ends[2] * scale$ticks,
      labels = scale$labels, oob = function(x, range, ...) pmin(pmax(x, range[1]), range[2]),
      na.value = missing_colour, guide = ggplot2::guide_colourbar(reverse = falling)
    ))
  }
  # If any cell is `NA` there is one more label than levels, so the limits end in `NA`.
  limits <- levels(scale$values)[seq_along(scale$labels)]
  title <- if (length(limits) > max_key_labels) paste("Commonest of", length(limits))
  ggplot2::scale_colour_manual(
    name = title %||% ggplot2::waiver(), values = stats::setNames(scale$swatches, limits),
    limits = limits, breaks = limits[scale$keyed], labels = plot_text(scale$labels)[scale$keyed],
    na.value = missing_colour, guide = ggplot2::guide_legend(override.aes = list(size = 2.5))
  )
}

# The layer of cluster names. They are placed for a panel of about 4 inches, and ggrepel then
# separates any that overlap.
ggplot_names <- function(scene) {
  names <- estimated_names(scene, c(38, 38))
  names <- names[!is.na(names$centre[, 1]), ]
  shared <- list(
    ggplot2::aes(label = .data$text), size = 2.7, fontface = "bold", lineheight = 0.9,
    data = data.frame(text = names$text, x = names$tip[, 1], y = names$tip[, 2]),
    colour = names$colour, nudge_x = names$centre[, 1] - names$tip[, 1],
    nudge_y = names$centre[, 2] - names$tip[, 2]
  )
  if (!rlang::is_installed("ggrepel")) {
    return(do.call(ggplot2::geom_text, c(shared, check_overlap = TRUE)))
  }
  do.call(ggrepel::geom_text_repel, c(shared, list(
    point.size = NA, box.padding = 0.05, bg.colour = "white", seed = 1, max.overlaps = Inf,
    segment.colour = "grey45"
  )))
}
