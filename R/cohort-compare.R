#' Compare groups of samples
#'
#' Tests each label and novel population for a change in its share, with samples as the replicates.
#' It needs the packages limma and statmod.
#'
#' The test is limma's moderated, robust t-test on the logarithms of the shares. When one type
#' shrinks, every other type's share grows. So each sample is first centred on the median of its
#' types' changes, which supposes that most types do not change.
#'
#' @param mapped A result of [map_sample()], or an object that [MapVPTSNE()] or [mapVPTSNE()]
#'   returned.
#' @param group Each sample's group: a vector that is named by sample or in the samples' order, one
#'   with a value per cell, or for an object the name of a column. A sample with `NA` is left out.
#'   The baseline is a factor's first level; or else the controls' group, or the first in order.
#' @param ... Must be empty.
#' @param pair Like `group`, for what samples have in common across groups, such as their donor.
#' @param covariates Further things to allow for: a data frame with a row per sample, a list of
#'   vectors like `group`, or names of an object's columns.
#' @param name For an object with several mappings, the name of the one to use.
#' @return A data frame with a row per `label` or novel population, in order of p-value:
#'   * `log_fold`: the log2 change of its centred share, from the `baseline` group to `group`. Of
#'     more than two groups all are tested together, and the one that differs most is given.
#'   * `p_value`, and `fdr` by Benjamini and Hochberg. With under two samples in a group they are
#'     `NA`, and a warning says why.
#'   * `baseline_share`, `group_share`: the mean share of the cells in those groups' samples.
#'   * `baseline_samples`, `group_samples`: the numbers of those.
#' @seealso [pseudobulk()] for changes within a label, and [plot.vptsne_mapping()] with
#'   `type = "shares"`.
#' @examples
#' folder <- system.file("extdata", "simulated", package = "vptsne")
#' gates <- readLines(file.path(folder, "healthy_gates.txt"))
#' fit <- vptsne(file.path(folder, "healthy.fcs"), labels = gates, seed = 1)
#' mapped <- map_sample(fit, dir(folder, "control|patient", full.names = TRUE))
#' if (rlang::is_installed(c("limma", "statmod"))) {
#'   compare_samples(mapped, group = sub("_.*", "", mapped$samples$sample))
#' }
#' # One sample a side gives the changes, but no p-values.
#' suppressWarnings(compare_samples(mapped, group = c("control", NA, NA, "patient", NA, NA)))
#' @export
compare_samples <- function(mapped, group, ..., pair = NULL, covariates = NULL, name = NULL) {
  rlang::check_dots_empty()
  rlang::check_required(group)
  call <- environment()
  study <- as_study(mapped, name, call)
  design <- sample_design(study, group, pair, covariates, call)
  counts <- unclass(study$counts)[rownames(design), , drop = FALSE]
  counts <- counts[, colSums(counts) > 0, drop = FALSE]
  fit <- test_shares(centred_log_shares(counts), design, call)

  groups <- levels(design$group)
  most_changed <- max.col(abs(fit$folds), "first")
  sizes <- tabulate(design$group)
  shares <- rowsum(counts / rowSums(counts), design$group) / sizes
  kinds <- seq_len(ncol(counts))
  found <- data.frame(
    label = colnames(counts), log_fold = fit$folds[cbind(kinds, most_changed)],
    p_value = fit$p_values, fdr = stats::p.adjust(fit$p_values, "BH"),
    baseline = groups[1], group = groups[most_changed + 1],
    baseline_share = shares[1, ], group_share = shares[cbind(most_changed + 1, kinds)],
    baseline_samples = sizes[1], group_samples = sizes[most_changed + 1]
  )
  `rownames<-`(found[order(found$p_value, -abs(found$log_fold)), ], NULL)
}

# The log2 share of each kind of cell (a label or novel population), as [kinds, samples], with each
# sample centred on its median change. Half a cell is added, so that an absent kind has a logarithm.
centred_log_shares <- function(counts) {
  shares <- t(log2((counts + 0.5) / (rowSums(counts) + 1)))
  t(t(shares) - apply(shares - rowMeans(shares), 2, stats::median))
}

# Returns `folds`, the log2 changes from the baseline as [kinds, other groups], and each kind's
# p-value in `p_values`.
test_shares <- function(shares, design, call) {
  varying <- Filter(function(column) length(unique(column)) > 1, design)
  model <- stats::model.matrix(~ ., varying, contrasts.arg = list(group = "contr.treatment"))
  tested <- which(attr(model, "assign") == 1)
  rank <- qr(model)$rank
  if (qr(model[, -tested, drop = FALSE])$rank + length(tested) > rank) {
    cli::cli_abort(c(
      "{.arg group} cannot be told apart from {.arg pair} or {.arg covariates}.",
      i = "A pair must have samples in several groups. No covariate may decide the group."
    ), call = call)
  }
  sizes <- table(design$group)
  if (min(sizes) < 2 || rank == nrow(model) || nrow(shares) < 2) {
    cli::cli_warn(c(
      "There are no p-values: the groups' samples number
       {toString(paste0(sizes, ' (', encodeString(names(sizes)), ')'))}.",
      i = "A test needs two kinds of cell, two samples in each group, and more samples than pairs
           and covariates use up. Cells are no replicates: they do not show how samples vary."
    ), class = "vptsne_no_replicates")
    folds <- t(qr.coef(qr(model), t(shares)))[, tested, drop = FALSE]
    return(list(folds = folds, p_values = NA_real_))
  }
  rlang::check_installed(c("limma", "statmod"), "to test shares.", call = call)
  # limma warns of kinds without any variance, such as the median kind, but handles them.
  fit <- suppressWarnings(limma::eBayes(limma::lmFit(shares, model), robust = TRUE))[, tested]
  list(folds = fit$coefficients, p_values = as.vector(fit$F.p.value))
}
