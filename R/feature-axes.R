#' How each feature moves a cell on the map
#'
#' The exact derivative of each cell's coordinates by each feature that the model uses, through the
#' preprocessing, the batch correction, the VAE and the network.
#' With prototypes it describes a cell's close surroundings, and varies much from cell to cell; fit
#' with `network_spec(prototypes = 0)` for the broad directions of a smooth map.
#'
#' Derivatives are by the transformed value: per unit of log-normalised expression or of `asinh()`
#' if the model applies those, with the other features' held fixed. A value that is clipped or
#' missing has none. A refined model places cells by their neighbours, and so has no derivative.
#'
#' @inheritParams predict.vptsne
#' @param newdata Cells, as for [predict.vptsne()] but in memory.
#' @param features Some of the features that the model uses, by name or by position in the data it
#'   was fitted on. By default all.
#' @return An array of cells by features by map dimensions, of class `vptsne_axes`. Subsetting gives
#'   a plain array.
#' @seealso [plot.vptsne_axes()]
#' @examples
#' fit <- vptsne(iris[1:4], seed = 1)
#' axes <- feature_axes(fit, iris[1:4])
#' axes[1, , ]
#' plot(axes, colour = iris$Species, regions = 3)
#' @export
feature_axes <- function(object, newdata, ..., features = NULL, batch = NULL, threads = NULL,
                         values = "auto") {
  call <- environment()
  rlang::check_dots_empty()
  check_model(object)
  rlang::check_required(newdata)
  if (object$settings$refine) {
    cli::cli_abort(c(
      "{.arg object} is refined, so it places cells by their neighbours and has no derivative.",
      i = "Fit it with {.code refine = FALSE}."
    ))
  }
  used <- used_features(object)
  names <- (object$features %||% as.character(seq_len(object$input$n_features)))[used]
  wanted <- pick_features(features, names, used, call)
  query <- new_query(object, newdata, "newdata", threads, batch, values = values)
  shape <- c(query$cells$n_cells, length(wanted), ncol(object$embedding))
  check_memory(20 * prod(shape), "The result", "Pass fewer cells, or choose `features`")

  if (is_source(query$cells$values)) {
    held <- all_in_memory(query$cells, query$threads, call)
    survey <- survey_cells(held, query$slots, object$input$n_features, query$threads)
    check_range(survey, object, "newdata", call)
    query$cells <- held
  }
  axes <- run_engine("axes", list(
    model = cell_model_of(query$object), embedder = embedder_of(object), wanted = wanted - 1,
    cells = engine_cells(query$cells, query$slots), batches = query$batches
  ), query$threads)
  structure(
    array(axes$derivatives, shape),
    dimnames = list(query$cells$cell_names, names[wanted], colnames(object$embedding)),
    embedding = predict_query(query),
    spreads = axes$spreads,
    class = c("vptsne_axes", "array")
  )
}

# The index in `names` of each feature asked for. Features given as numbers are looked up in
# `positions`, which has a number for each name.
pick_features <- function(features, names, positions, call) {
  found <- match(features %||% positions, if (is.character(features)) names else positions)
  if (anyNA(found) || length(found) == 0 || is.logical(features) || is.factor(features)) {
    cli::cli_abort(c(
      "{.arg features} must be names or positions of features that are in use, not
       {describe(if (anyNA(found)) features[is.na(found)] else features)}.",
      i = "Those are {examples(names, 6)}."
    ), call = call)
  }
  found
}

#' @method print vptsne_axes
#' @export
print.vptsne_axes <- function(x, ...) {
  sizes <- paste(big(dim(x)), c("cells", "features", "dimensions"), collapse = " x ")
  cat("<vptsne_axes> ", sizes, "\n", sep = "")
  invisible(x)
}
