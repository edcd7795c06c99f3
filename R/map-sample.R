#' Map a sample onto a reference
#'
#' Finds what is in a sample from another day, lab, chemistry or condition. It removes the sample's
#' own effect, places and labels the cells, and reports the populations that the reference has never
#' seen. The model alone is enough: the reference's cells are not needed.
#'
#' The effect is one factor for each gene, or one shift and stretch for each marker, common to all
#' the sample's cells. A real response that all cells share, such as interferon's, is removed with
#' it, so read `samples` and `effects`. Cells borrow from their neighbours in the sample, so a
#' cell's answer depends on the others, though not on their order. [predict.vptsne()] and
#' [score_cells()] take each cell alone.
#'
#' @section What `novel` can and cannot detect:
#' A cell is novel if it belongs to a group of cells that differs from the nearest known type in a
#' way that the sample's other types do not. That may be a new type or state, or a cluster of
#' doublets or dying cells: look at its genes. It is a decision, not a test with a p-value.
#'
#' * It takes about ten cells to be seen, and five at the least. For single odd cells use
#'   [score_cells()].
#' * A close relative of a known type is often missed, such as NK cells when the reference has
#'   cytotoxic T cells.
#' * In a sorted sample of one type, a new type and the sample's effect look alike. Labels hold, but
#'   about half of new types are missed, and known ones are flagged more often. Map it together with
#'   other cells from the same run if you can.
#' * A type with few cells in the reference is poorly known, and may be flagged. So may a known type
#'   that alone responds strongly to a treatment.
#' * Only genes that both sides measured are compared. With a few hundred genes, or a few hundred
#'   counts per cell, all results are less sure.
#'
#' @inheritParams predict.vptsne
#' @param newdata The sample's cells, as for [predict.vptsne()].
#' @param sample Splits `newdata` into samples, each with its own effect: a value per cell, a data
#'   frame of several, or names of a container's columns. By default it is one sample. One of under
#'   10 cells is left uncorrected, with a warning.
#' @return A list of class `vptsne_mapping`, to [print()][print.vptsne_mapping],
#'   [plot()][plot.vptsne_mapping] or send as a [mapping_report()].
#'   * `embedding`: coordinates on the reference's map. A novel population has an island of its own
#'     in free space, whose position and size mean little.
#'   * `cells`: a data frame with a row per cell. `label` is the best known label, also for a novel
#'     cell, or `NA` if the reference has none for its kind. `confidence` is its probability among
#'     the known labels, which says nothing of novelty. With several label columns these are for the
#'     first, and each also has `label_<name>` and `confidence_<name>`. `novelty` is higher for
#'     stranger cells; those above 1 that form a `population` are `novel`. `sample` is the cell's
#'     sample.
#'   * `populations`: a row per novel `population`, from the largest, with its number of `cells`,
#'     nearest `label`, mean `novelty`, and the features most `gained` and `lost` against the
#'     closest blend of known types.
#'   * `samples`: a row per `sample`, with its number of `cells`, of `novel` ones and of features
#'     `shared` with the reference; its median `depth` over the reference's; the root mean square of
#'     its `effect`; and the features most `raised` and `lowered` by that.
#'   * `differences`, `effects`: those changes in full, with a row per feature and a column per
#'     population or sample. They are damped log2 folds for genes, and for markers multiples of the
#'     spread within a type.
#'   * `evidence`: each population's leading features, with their `mean` and the `share` of cells
#'     that have any. The `group` is the `"novel"` cells, or the nearest type in the `"sample"` or
#'     the `"reference"`. Means are as measured, for genes in counts per 10,000. Markers and
#'     the reference have no share.
#'   * `composition`: the `cells` of each `kind`, which is a label, unlabelled or a novel
#'     `population`, beside the `reference`'s. Several samples are pooled.
#'   * `reference`, `reference_labels`: the reference's map, and its first label column.
#'   * `warnings`: the text of any that mapping gave.
#' @seealso [MapVPTSNE()] for Seurat and [mapVPTSNE()] for SingleCellExperiment objects.
#' @examples
#' known <- pancreas$donor_1$type != "delta"
#' fit <- vptsne(pancreas$donor_1$counts[known, ], labels = pancreas$donor_1$type[known], seed = 1)
#' mapped <- map_sample(fit, pancreas$donor_2$counts)
#' mapped
#' table(pancreas$donor_2$type, novel = mapped$cells$novel)
#' plot(mapped)
#' @export
map_sample <- function(object, newdata, sample = NULL, ..., threads = NULL, device = "cpu",
                       BPPARAM = NULL) { # nolint: object_name_linter.
  rlang::check_dots_empty()
  check_model(object)
  rlang::check_required(newdata)
  map_cells(object, newdata, "newdata", sample, threads, device = device, workers = BPPARAM)
}

# The warnings are also kept, for the report.
map_cells <- function(..., call = caller_env()) {
  warnings <- character()
  keep <- function(warning) {
    warnings <<- c(warnings, gsub("\\s+", " ", cli::ansi_strip(conditionMessage(warning))))
  }
  mapping <- withCallingHandlers(find_mapping(..., call = call), warning = keep)
  mapping$warnings <- unique(warnings)
  mapping
}

# `...` goes to `matched_query()`.
find_mapping <- function(object, newdata, arg, sample, threads, ..., call) {
  if (object$format_version == 1) {
    cli::cli_abort(c(
      "The model was saved in format 1, which keeps no summary of its reference to map against.",
      i = "Refit it with this version of vptsne, and give it {.arg labels}."
    ), call = call)
  }
  query <- matched_query(object, newdata, arg, threads, ..., mapping = TRUE, call = call)
  if (query$cells$n_cells == 0) {
    return(new_mapping(query, factor(), numeric(), list(), no_answers(object), call))
  }
  samples <- as_batches(sample, query$cells, "sample", call) %||%
    factor(rep("sample", query$cells$n_cells))
  check_batch_sizes(samples, levels(samples), "sample", call)
  keys <- cell_keys(query, call)
  fits <- fit_samples(query, samples, keys, "fit_sample", call)
  new_mapping(query, samples, keys, fits, apply_fits(query, samples, keys, fits, call), call)
}
