#' Plot a map or its training
#'
#' @param x A model from [vptsne()], or a layout from [tsne_layout()].
#' @param colour A label or a number for each cell: of `newdata` if given, else of the reference,
#'   whose own labels are the default. Names, if any, must be the cells', and decide the order.
#'   With `newdata` it can also name a score: `"p_value"`, `"log_lik"` or `"outlier"`. Flagged cells
#'   then stand out. Rare labels and values are drawn on top. The key has the 40 commonest labels,
#'   or the range of all but the most extreme 1% of numbers.
#' @param newdata New cells, as for [predict.vptsne()], to draw over the reference in grey.
#' @param type `"map"` draws a point per cell. `"density"` draws an image instead, darker where
#'   cells are denser, which stays quick and readable at millions of cells. `"training"` draws a
#'   model's loss curves; the t-SNE loss is the KL divergence up to a constant, so it can be
#'   negative.
#' @param components The one or two map dimensions to show.
#' @param size The points' size, as `cex`, or the density's blur. By default it falls with the
#'   number of cells.
#' @param palette Colours for the labels, in order or by name, or to interpolate between for
#'   numbers. By default up to 12 labels get theirs in order, and more get them so that neighbouring
#'   clusters differ. A mapped sample has its reference's colours.
#' @param annotate Whether to write names on the clusters. A label that is mixed with others
#'   throughout, or whose name finds no room, is only in the key.
#' @param batch The batches of `newdata`, as for [predict.vptsne()].
#' @param ... Passed to [plot.default()], for example `main` or `xlim`.
#' @return Invisibly, the coordinates of the coloured cells, or for `"training"` the losses.
#' @seealso [autoplot.vptsne()] for a ggplot.
#' @inheritParams vptsne
#' @examples
#' known <- iris$Species != "setosa"
#' fit <- vptsne(iris[known, 1:4], seed = 1)
#' plot(fit, colour = iris$Species[known])
#' plot(fit, colour = iris$Petal.Length[known])
#' plot(fit, colour = "p_value", newdata = iris[1:4])
#' plot(fit, type = "density")
#' plot(fit, type = "training")
#' @export
plot.vptsne <- function(x, colour = NULL, newdata = NULL, type = "map",
                        components = seq_len(min(2, ncol(x$embedding))), size = NULL,
                        palette = NULL, batch = NULL, ..., annotate = TRUE, values = "auto") {
  check_model(x)
  check_choice(type, c("map", "density", "training"))
  check_graphics_arguments(...names())
  about_cells <- mget(c("colour", "newdata", "size", "palette", "batch", "annotate", "values"))
  if (!missing(components)) about_cells$components <- components
  warn_if_idle(c(
    idle(type == "training", names(about_cells), "on the training curves"),
    idle(is.null(newdata), c("batch", "values"), "without `newdata`")
  ), about_cells, plot.vptsne)
  if (type == "training") {
    return(plot_history(x$history, x$settings$loss, ...))
  }
  scene <- model_scene(x, colour, newdata, components, size, palette, batch, annotate, values)
  draw_scene(scene, type, ...)
  invisible(scene$cells)
}

#' @rdname plot.vptsne
#' @export
plot.tsne_layout <- function(x, colour = NULL, type = "map", components = seq_len(min(2, ncol(x))),
                             size = NULL, palette = NULL, ..., annotate = TRUE) {
  check_choice(type, c("map", "density"))
  check_graphics_arguments(...names())
  draw_scene(layout_scene(x, colour, components, size, palette, annotate), type, ...)
  invisible(x)
}

model_scene <- function(x, colour, newdata, components, size, palette, batch, annotate,
                        values = "auto", call = caller_env()) {
  check_view(components, ncol(x$embedding), size, call)
  query <- if (!is.null(newdata)) {
    new_query(x, newdata, "newdata", NULL, batch, values = values, call = call)
  }
  cells <- if (is.null(query)) x$embedding else predict_query(query, call = call)
  title <- if (rlang::is_string(colour, score_columns)) colour
  if (!is.null(title)) {
    colour <- score_colour(colour, query, call)
  }
  if (is.null(query)) colour <- colour %||% reference_labels(x)
  points <- plane(cells, components)
  scale <- colour_scale(colour, points, palette, title, call)
  backdrop <- if (!is.null(query)) plane(x$embedding, components)
  c(new_scene(points, backdrop, scale, size, annotate, call = call), list(cells = cells))
}

layout_scene <- function(x, colour, components, size, palette, annotate, call = caller_env()) {
  check_view(components, ncol(x), size, call)
  points <- plane(x, components)
  scale <- colour_scale(colour, points, palette, NULL, call)
  new_scene(points, NULL, scale, size, annotate, call = call)
}

check_view <- function(components, available, size, call = caller_env()) {
  if (!length(components) %in% 1:2 || !are_whole(components, 1, available)) {
    requirement <- paste("one or two dimensions from 1 to", available)
    abort_argument(components, requirement, FALSE, "components", call)
  }
  check_number(size, above = 0, max = 100, null = TRUE, call = call)
}

score_columns <- c("p_value", "log_lik", "outlier")

score_colour <- function(column, query, call = caller_env()) {
  if (is.null(query)) {
    cli::cli_abort(c(
      "Colouring by {.val {column}} needs {.arg newdata}: the model keeps no cells to score.",
      i = "Pass the cells to score as {.arg newdata}."
    ), call = call)
  }
  check_has_vae(query$object, "Scoring", call)
  score_query(query, formals(score_cells)$alpha, call)[[column]]
}

check_graphics_arguments <- function(names, call = caller_env()) {
  known <- c(
    "", "xlim", "ylim", "main", "sub", "xlab", "ylab", "axes", "ann", "asp", "frame.plot", "log",
    setdiff(names(graphics::par()), c("col", "cex", "pch"))
  )
  unknown <- setdiff(names, known)
  if (length(unknown) > 0) {
    cli::cli_abort(c(
      "{.fn plot} has no argument {.arg {unknown}}.",
      i = "Points are set by {.arg colour}, {.arg palette} and {.arg size}."
    ), call = call)
  }
}

plot_history <- function(history, losses, ...) {
  stages <- unique(history$stage)
  measures <- c(if ("vae" %in% stages) "Negative ELBO", paste(loss_names[losses], "loss"))
  old <- graphics::par(mfrow = rev(grDevices::n2mfrow(length(stages))))
  on.exit(graphics::par(old))
  for (i in seq_along(stages)) {
    curve <- list(
      x = history[history$stage == stages[i], c("step", "loss")], type = "l", lwd = 2, las = 1,
      col = plain_colour, main = sub("vae", "VAE", sub("map", "Map", stages[i])), xlab = "Step",
      ylab = measures[i]
    )
    do.call(graphics::plot.default, utils::modifyList(curve, list(...)))
  }
  invisible(history)
}
