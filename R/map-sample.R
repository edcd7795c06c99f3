#' Map a sample onto a reference
#'
#' Finds what is in a sample from another day, lab, chemistry or condition. It removes the sample's
#' own effect, places and labels the cells, and reports the populations that the reference has never
#' seen. The model alone is enough: the reference's cells are not needed.
#'
#' The effect is one factor for each gene, or one rising curve for each marker, common to all
#' the sample's cells. A real response that all cells share, such as interferon's, is removed with
#' it, so read `samples` and `effects`, or name a `control`. Cells borrow from their neighbours in
#' the sample, so a cell's answer depends on the others, though not on their order.
#' [predict.vptsne()] and [score_cells()] take each cell alone.
#'
#' @section What `novel` can and cannot detect:
#' The sample is clustered, and the decision is made for each cluster. A cluster is novel if it
#' differs from the nearest known type in a way that the sample's other types do not, and stands
#' apart from the cells around it. That may be a new type or a new state: look at its genes. It is a
#' decision, not a test with a p-value, and `clusters` shows the near misses.
#'
#' * A population needs about ten cells to be seen, and five at the least. The fewer they are, the
#'   more they must differ. For single odd cells use [score_cells()].
#' * A close relative of a known type is often missed, such as NK cells when the reference has
#'   cytotoxic T cells. So is a change that most of the sample's types share, as in a leukaemia.
#' * In a sorted sample of one type, a new type and the sample's effect look alike. Labels hold, but
#'   about half of new types are missed, and known ones are flagged more often. Map it together with
#'   other cells from the same run if you can.
#' * A type with few cells in the reference is poorly known, and may be flagged. So may a known type
#'   that alone responds strongly to a treatment.
#' * Only genes that both sides measured are compared. With a few hundred genes, or a few hundred
#'   counts per cell, all results are less sure.
#' * A sample that is novel as a whole gets a warning: it may be from another tissue.
#'
#' @section Controls:
#' With `control`, each label of every other sample is compared with the same label in the controls.
#' What those share is the lab's effect, and how they vary is the measure of normal. A label
#' responds if some features lie well outside that: three genes by 1.4-fold, or one marker by the
#' spread within a type, beyond three standard errors. It needs ten cells of the label in the sample
#' and ten in a control. One control says nothing of how donors vary, so then any difference between
#' two donors is a response.
#'
#' @section Artefacts:
#' These cells do not shape the sample's effect, are in no cluster or population, and are left out
#' of `composition`.
#'
#' * `"doublet"`: its genes are a mixture of two lineages', and it has the counts of two cells.
#'   Doublets of close relatives, and of markers, are not found.
#' * `"empty"`: it has under 100 genes (up to 200 among unfiltered droplets, and fewer on a panel),
#'   or all its markers are zero.
#' * `"damaged"`: over a fifth of its counts are mitochondrial, and three times the sample's median.
#' * `"off_scale"`: a marker is far beyond the whole panel's range, or all are too bright.
#'
#' Empty and off-scale cells have no label, and a confidence and novelty of 0. A marker that looks
#' unstained is left out, with a warning.
#'
#' @inheritParams predict.vptsne
#' @param newdata The sample's cells, as for [predict.vptsne()].
#' @param sample Splits `newdata` into samples, each with its own effect: a value per cell, a data
#'   frame of several, or names of columns of a container or an AnnData file. By default it is one
#'   sample, but each FCS file is its own, and for those a value per file will do. A sample with
#'   under 10 cells is left uncorrected, with a warning.
#' @param control The names of the samples that are controls.
#' @param probabilities Whether to keep every label's probability for each cell.
#' @return A list of class `vptsne_mapping`, to [print()][print.vptsne_mapping],
#'   [plot()][plot.vptsne_mapping] or send as a [mapping_report()].
#'   * `embedding`: coordinates on the reference's map. A novel population has an island of its own
#'     in free space, whose position and size mean little.
#'   * `cells`: a data frame with a row per cell. `label` is the best known label, also for a novel
#'     cell, or `NA` if the reference has none for its kind. `confidence` is its probability among
#'     the known labels, which says nothing of novelty. With several label columns these are for the
#'     first, and each also has `label_<name>` and `confidence_<name>`. `novelty` is higher for
#'     stranger cells, and above 1 for those in a `population`, which are `novel`. `sample` and
#'     `cluster` are the cell's, `artefact` is `NA` or its kind, and `runner_up` is the
#'     second likeliest label.
#'   * `clusters`: a row per `cluster`, from the largest, with its `size`, commonest `label`,
#'     `novelty`, `population` and `sample`. One with a novelty just under 1 is a near miss.
#'   * `populations`: a row per novel `population`, from the largest, with its number of `cells`,
#'     nearest `label`, mean `novelty`, and the features most `gained` and `lost` against the
#'     closest blend of known types. One that is `in_controls` is a gap in the reference.
#'   * `samples`: a row per `sample`, with its number of `cells`, of `novel` ones, of `artefacts`
#'     and of features `shared` with the reference;
#'     its median `depth` over the reference's; the root mean square of
#'     its `effect`; and the features most `raised` and `lowered` by that; and whether it is
#'     a `control`.
#'   * `differences`, `effects`: those changes in full, with a row per feature and a column per
#'     population or sample. For genes they are log2 folds of 1 + counts per 10,000, so a faint
#'     gene's fold is shrunk. For markers they are multiples of the spread within a type.
#'   * `evidence`: each population's leading features, with their `mean` and the `share` of cells
#'     that have any. The `group` is the `"novel"` cells, or the nearest type in the `"sample"` or
#'     the `"reference"`. Means are as measured, for genes in counts per 10,000. Markers and
#'     the reference have no share.
#'   * `composition`: the `cells` of each `kind`, which is a label, unlabelled or a novel
#'     `population`, beside the `reference`'s. Several samples are pooled.
#'   * `counts`: a table of the same cells by sample and kind, for [compare_samples()].
#'   * `responses`: a row for each `label` that differs from the controls in a `sample`, with the
#'     number of `cells` compared, the `size` of its ten clearest changes in the units of `effects`,
#'     and the features `gained` and `lost`. Without labels, the rows are for the reference's own
#'     types.
#'   * `markers`: for each `label`, each `feature` that sets it apart, with its mean in the
#'     `reference` and in the `query`'s cells of that label, as in `evidence`.
#'   * `probabilities`: on request, a matrix of cells by the labels of the first column.
#'   * `carried`: a matrix of cells by the values that the model was given to `carry`, if any.
#'   * `reference`, `reference_labels`: the reference's map, and its first label column.
#'   * `files`: for FCS files, a row for each with its `name`, `path` and number of `events`.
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
                       BPPARAM = NULL, values = "auto", # nolint: object_name_linter.
                       control = NULL, probabilities = FALSE) {
  rlang::check_dots_empty()
  check_model(object)
  rlang::check_required(newdata)
  map_cells(
    object, newdata, "newdata", sample, threads, device = device, workers = BPPARAM,
    values = values, control = control, probabilities = probabilities
  )
}

# Calls `find_mapping()`, and keeps the text of its warnings in the result for the report.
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
find_mapping <- function(object, newdata, arg, sample, threads, ..., control, probabilities, call) {
  check_flag(probabilities, call = call)
  if (object$format_version == 1) {
    cli::cli_abort(c(
      "The model was saved in format 1, which keeps no summary of its reference to map against.",
      i = "Refit it with this version of vptsne, and give it {.arg labels}."
    ), call = call)
  }
  query <- matched_query(object, newdata, arg, threads, ..., mapping = TRUE, call = call)
  query$wants_probabilities <- probabilities
  if (query$cells$n_cells == 0) {
    return(new_mapping(query, factor(), logical(), list(), no_answers(object), call))
  }
  samples <- as_batches(sample %||% query$cells$files$name, query$cells, "sample", call) %||%
    factor(rep("sample", query$cells$n_cells))
  check_batch_sizes(samples, levels(samples), "sample", call)
  is_control <- as_controls(control, levels(samples), query$cells$files, call)
  found <- map_samples(query, samples, call)
  warn_of_unstained(query, samples, found$fits)
  mapping <- new_mapping(query, samples, is_control, found$fits, found$answers, call)
  warn_of_foreign(query, mapping)
  mapping
}
