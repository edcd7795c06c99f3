#' Measure an embedding's quality
#'
#' Works for any method's embedding. Each of up to `n_probes` cells is compared with all the others,
#' so ranks are exact and memory is linear. Ties in distance go to the earlier cell.
#'
#' @param x The cells, as a matrix, sparse matrix or data frame with a row for each.
#' @param embedding Their coordinates, or a model from [vptsne()] to project them with. Row names,
#'   if any, must be those of `x`, and decide the order.
#' @param labels A label for each cell. Cells labelled `NA` neither vote nor are judged.
#' @param ... Must be empty.
#' @param k The number of neighbours, below half the number of cells. Papers often use 1 for the
#'   accuracy, 7 for the hit and 12 for trustworthiness.
#' @param n_probes The most cells to judge. They are chosen at random, the same on every call.
#' @param preprocess Settings from [preprocess_spec()] for the space that the embedding is held
#'   against. By default counts and raw intensities are prepared as [vptsne()] would, and other
#'   values are taken as they are.
#' @inheritParams vptsne
#' @return A named vector. For `stress` 0 is best, and for the rest 1. The first two are `NA`
#'   without labels.
#'   * `knn_accuracy`: how often a cell's neighbours on the map vote for its label. The nearest
#'     breaks a tie.
#'   * `neighbourhood_hit`: the share of them that have its label.
#'   * `trustworthiness`: falls as neighbours on the map are far apart in the data.
#'   * `continuity`: falls as neighbours in the data are far apart on the map.
#'   * `recall`: the share of neighbours in the data that are neighbours on the map.
#'   * `stress`: the squared error of all distances over their sum of squares, with the map at the
#'     scale that suits it best.
#'   * `shepard`: Spearman's correlation of distances, among up to 2,000 of the probes.
#' @examples
#' embedding_quality(iris[1:4], vptsne(iris[1:4], seed = 1), iris$Species)
#' embedding_quality(iris[1:4], prcomp(iris[1:4])$x[, 1:2], iris$Species)
#' @export
embedding_quality <- function(x, embedding, labels = NULL, ..., k = 10, n_probes = 10000,
                              preprocess = NULL, threads = NULL, values = "auto") {
  call <- environment()
  rlang::check_required(x)
  rlang::check_required(embedding)
  rlang::check_dots_empty()
  threads <- resolve_threads(threads)
  preprocess <- as_spec(preprocess, "preprocess_spec", null = TRUE)
  cells <- training_cells(x, preprocess, values, "Pass its principal components.", call)
  cells <- all_in_memory(ready_cells(cells, threads), threads, call)
  n <- cells$n_cells
  if (missing(k)) k <- min(k, (n - 1) %/% 2)
  check_whole(k, min = 1, max = min((n - 1) %/% 2, 1000))
  check_whole(n_probes, min = 3, max = Inf)
  inspection <- inspect_cells(cells, preprocess, threads)
  counts <- inspection$kind$name == "counts"
  asked <- list(preprocess = preprocess %||% preprocess_spec(n_pcs = if (!counts) 0))
  resolve <- function(asked) lapply(asked, preprocess_alone, cells, inspection, call)
  preprocess <- resolve(asked)$preprocess
  check_training_values(inspection, list(preprocess = preprocess), cells)
  warn_if_idle(idle_in_preprocess(preprocess), asked, embedding_quality, resolve)

  if (inherits(embedding, "vptsne")) {
    embedding <- predict(embedding, x, threads = threads, values = values)
  }
  map <- as_coordinates(embedding, cells, NCOL(embedding), "embedding", call, limit = 1e100)
  # The engine works in single precision, so the map is centred here and scaled to at most 1 below.
  map <- sweep(map, 2, colMeans(map))
  if (!is.null(labels)) labels <- per_cell_values(labels, cells, "labels", call)
  measures <- unlist(run_engine("quality", list(
    cells = engine_cells(cells), preprocess = preprocess_options(preprocess),
    embedding = map / max(abs(map)), labels = match(labels, unique(labels[!is.na(labels)]), 0),
    k = k, probes = min(n_probes, n)
  ), threads))
  replace(measures, is.nan(measures), NA)
}
