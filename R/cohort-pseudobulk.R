#' Sum a study's cells by sample and label
#'
#' Gives the input of a test for changes within a label, by edgeR, limma or DESeq2. Genes' counts
#' are summed, and of markers the median is taken. Values are as they are in `newdata`, with nothing
#' removed or transformed. Each novel population is a label of its own, and artefacts are left out.
#'
#' @inheritParams compare_samples
#' @inheritParams predict.vptsne
#' @param newdata The cells that were mapped, in any form that [map_sample()] takes, and for genes
#'   as counts. By default those of the object `mapped`, or the FCS files whose paths were mapped.
#' @return A matrix with a row per feature, and a column for each sample and label that has cells.
#'   Its attribute `samples` is a data frame of each column's `sample`, `label` and number of
#'   `cells`.
#' @seealso [compare_samples()] for changes in the labels' shares.
#' @examples
#' fit <- vptsne(pancreas$donor_1$counts, labels = pancreas$donor_1$type, seed = 1)
#' sums <- pseudobulk(map_sample(fit, pancreas$donor_2$counts), pancreas$donor_2$counts)
#' sums[c("INS", "GCG", "SST"), 1:4]
#' head(attr(sums, "samples"))
#' @export
pseudobulk <- function(mapped, newdata = NULL, ..., name = NULL, threads = NULL, values = "auto") {
  rlang::check_dots_empty()
  call <- environment()
  threads <- resolve_threads(threads)
  study <- as_study(mapped, name, call)
  newdata <- newdata %||% if (isS4(mapped)) mapped else mapped_paths(study, call)
  cells <- ready_cells(mapped_cells(study, newdata, call), threads, call)
  cells$stated <- stated_kind(values)
  # A model fitted on principal components reports no depth, so many features also signal genes.
  are_counts <- any(!is.na(study$samples$depth)) || cells$n_features > max_channels
  if (are_counts) check_summable(cells, threads, call)

  kinds <- colnames(study$counts)
  codes <- kind_codes(study$cells, study$reference_labels, sum(is.na(study$composition$population)))
  # The result has a column for each pair of kind and sample that has cells. `groups` is each cell's
  # column.
  filled <- which(t(study$counts) > 0)
  groups <- match(codes + length(kinds) * (as.integer(study$cells$sample) - 1), filled)
  groups <- groups[cell_order(rownames(study$embedding), cells, "mapped", call)]
  columns <- data.frame(
    sample = rownames(study$counts)[(filled - 1) %/% length(kinds) + 1],
    label = kinds[(filled - 1) %% length(kinds) + 1], cells = tabulate(groups, length(filled))
  )
  rownames(columns) <- make.unique(paste(columns$sample, columns$label, sep = "_"))
  check_memory(16 * cells$n_features * length(filled), "The result", "Pass fewer samples", call)
  summarise <- if (are_counts) group_sums else group_medians
  found <- summarise(cells, groups, columns$sample, threads, call)
  found <- matrix(as.numeric(found), cells$n_features, nrow(columns))
  structure(name_matrix(found, cells$feature_names, rownames(columns)), samples = columns)
}

mapped_paths <- function(study, call) {
  paths <- study$files$path
  if (is.null(paths) || anyNA(paths) || any(study$files$was_matrix)) {
    cli::cli_abort(c(
      "{.arg newdata} is needed, since the mapped cells were not read from FCS files' paths.",
      i = "Pass the cells that were given to {.fn map_sample}."
    ), call = call)
  }
  paths
}

mapped_cells <- function(study, newdata, call) {
  reader <- container_reader(newdata, call)
  cells <- if (is.null(reader)) {
    as_cells(newdata, "newdata", call = call)
  } else {
    assay <- c(intersect(study$assay, reader$assays), reader$default_assay)[1]
    cells_for_fit(reader, assay, NULL, "newdata", call)
  }
  mapped_names <- rownames(study$embedding)
  others <- if (!is.null(mapped_names)) setdiff(cells$cell_names, mapped_names)
  if (cells$n_cells != nrow(study$cells) || length(others) > 0) {
    cli::cli_abort(c(
      "{.arg newdata} has {big(cells$n_cells)} cells, and {big(nrow(study$cells))} were mapped.",
      x = if (length(others) > 0) "{examples(others)} {cli::qty(length(others))}{?was/were} not.",
      i = "Pass the same cells, with a row for each."
    ), call = call)
  }
  cells
}

check_summable <- function(cells, threads, call) {
  subsample <- load_cells(cells, spaced_rows(cells$n_cells, 256), threads, call)
  subsample$stated <- cells$stated
  kind <- inspect_cells(subsample, list(transform = "counts"), threads, call)$kind
  if (kind$name %in% c("logged", "scaled")) {
    cli::cli_abort(c(
      "{.arg newdata} has {describe_kind(kind, FALSE)}, whose sums mean nothing.",
      i = "Pass the raw counts of the same cells.", i = guess_cure(cells)
    ), call = call)
  }
}

# `group_sums()` and `group_medians()` return the values of a [features, groups] matrix. `groups`
# has each cell's group, or NA for none, and `samples` has each group's sample.
group_sums <- function(cells, groups, samples, threads, call) {
  sum_block <- function(block, call) {
    block_groups <- factor(in_block(groups, block), seq_along(samples))
    summarise_groups(block, split(seq_len(block$n_cells), block_groups), TRUE, threads, call)
  }
  total <- 0
  add <- function(block, call) {
    total <<- total + sum_block(block, call)
    NULL
  }
  map_blocks(cells, add, threads = threads, call = call)
  total
}

group_medians <- function(cells, groups, samples, threads, call) {
  members <- split(seq_along(groups), groups)
  unlist(lapply(split(members, factor(samples, unique(samples))), function(sample_members) {
    rows <- sort(unlist(sample_members, use.names = FALSE))
    with_packing_scope(call = call, {
      held <- load_cells(cells, rows, threads, call)
      summarise_groups(held, lapply(sample_members, match, rows), FALSE, threads, call)
    })
  }), use.names = FALSE)
}

summarise_groups <- function(cells, members, are_counts, threads, call) {
  survey_cells(cells, seq_len(cells$n_features), cells$n_features, threads, call)
  members <- lapply(unname(members), function(rows) rows - 1)
  arguments <- list(cells = engine_cells(cells), members = members, are_counts = are_counts)
  run_engine("pseudobulk", arguments, threads, call = call)
}
