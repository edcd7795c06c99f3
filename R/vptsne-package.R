#' @section Where to start:
#' | To | Matrices and files | Seurat | SingleCellExperiment |
#' |---|---|---|---|
#' | Fit a reference, with its `labels` and `batch` | [vptsne()] | [RunVPTSNE()] | [runVPTSNE()] |
#' | Correct, label and search a new sample | [map_sample()] | [MapVPTSNE()] | [mapVPTSNE()] |
#' | Place cells of the same run | [predict.vptsne()] | [ProjectVPTSNE()] | [projectVPTSNE()] |
#'
#' `vignette("vptsne")` goes through an example.
#'
#' @section Options:
#' * `vptsne.threads`: the number of threads when `threads = NULL`. Without it, all available
#'   cores are used, up to 16. Results never depend on the number.
#' * `vptsne.memory_limit`: the most working memory, in bytes, that a call may plan to use.
#'   Larger requests are refused before they start. The default is 4 GB.
#' * `vptsne.progress`: `FALSE` hides the progress bars of long reads. A fit, [MapVPTSNE()] and
#'   [ProjectVPTSNE()] go by their `verbose` instead.
#' @aliases vptsne-package NULL
#' @keywords internal
#' @importFrom rlang %||% .data caller_arg caller_env
#' @importFrom stats predict simulate
#' @useDynLib vptsne, .registration = TRUE
"_PACKAGE"

# Registers `tsne_layout` as a kind of matrix, so that S4 classes such as Seurat's reductions accept
# it.
.onLoad <- function(libname, pkgname) {
  methods::setOldClass(c("tsne_layout", "matrix"), where = asNamespace(pkgname))
}
