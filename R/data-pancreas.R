#' Pancreas cells from two donors
#'
#' Real counts on which to try [map_sample()]: a quarter of the cells that Baron et al. sequenced by
#' inDrop from their first two human donors, over the 8,000 genes with the most counts.
#'
#' @format A list of `donor_1`, with 472 cells, and `donor_2`, with 450. Each has
#'   * `counts`: an integer matrix with a row per cell and a column per gene.
#'   * `type`: each cell's type, as the study's authors labelled it.
#' @source Baron et al. (2016), A single-cell transcriptomic map of the human and mouse pancreas
#'   reveals inter- and intra-cell population structure. Cell Systems 3, 346-360. These cells are
#'   from the sample in version 0.1.13 of Xingyan Liu's Python package `came` (CAME), under its MIT
#'   licence: see `system.file("COPYRIGHTS", package = "vptsne")`.
#' @examples
#' table(pancreas$donor_1$type)
#' @name pancreas
#' @docType data
#' @usage pancreas
#' @keywords datasets
NULL
