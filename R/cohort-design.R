# The design of a study: its samples with their groups, pairs and covariates, from a mapping or a
# container that holds one.

# A *study* is a mapping with its `counts` recomputed. One taken from a container has only the cells
# that the container still has, in the container's order, and its per-cell columns as `annotations`.
as_study <- function(mapped, name, call) {
  reader <- container_reader(mapped, call)
  if (is.null(reader)) {
    check_mapping(mapped, "mapped", call)
  } else {
    mappings <- Filter(Negate(is.null), reader$mappings())
    name <- name %||% if (length(mappings) == 1) names(mappings) else reader$default_name
    check_available(name, names(mappings), "mapping", "mapped", call)
    mapped <- with_cells_of(mappings[[name]], reader, call)
  }
  mapped$counts <- count_kinds(mapped$cells, mapped$composition, mapped$reference_labels)
  mapped
}

with_cells_of <- function(mapped, reader, call) {
  mapped_names <- rownames(mapped$embedding)
  names <- colnames(reader$x)
  is_same <- identical(names, mapped_names)
  rows <- if (is_same) seq_len(ncol(reader$x)) else match(names, mapped_names)
  is_lost <- if (is_same) length(rows) != nrow(mapped$cells) else anyDuplicated(mapped_names) > 0
  if (anyNA(rows) || is_lost) {
    cli::cli_abort(c(
      "The cells of {.arg mapped} are no longer those that were mapped.",
      i = "Map it again with {.fn {reader$map}}."
    ), call = call)
  }
  mapped$cells <- mapped$cells[rows, , drop = FALSE]
  mapped$embedding <- mapped$embedding[rows, , drop = FALSE]
  mapped$annotations <- reader$annotations(names)
  mapped
}

# A data frame with a row for each sample that has cells and a group. The factor `group` comes
# first, then any pair and covariates as `other_1`, `other_2` and so on.
sample_design <- function(study, group, pair, covariates, call) {
  if (is.data.frame(covariates) && is.character(attr(covariates, "row.names"))) {
    covariates <- lapply(covariates, stats::setNames, rownames(covariates))
  }
  if (is.character(covariates) && all(covariates %in% names(study$annotations))) {
    covariates <- as.list(covariates)
  }
  if (is.atomic(covariates) && !is.null(covariates)) covariates <- list(covariates)
  others <- c(
    if (!is.null(pair)) list(factor(per_sample(pair, study, "pair", call))),
    lapply(unname(as.list(covariates)), per_sample, study, "covariates", call)
  )
  group <- per_sample(group, study, "group", call)
  if (!is.factor(group)) {
    controls <- unique(group[study$samples$control %in% TRUE])
    baseline <- if (length(controls) == 1) controls
    group <- factor(group, union(baseline, sort(group, method = "radix")))
  }
  names(others) <- if (length(others) > 0) paste0("other_", seq_along(others))
  design <- list2DF(c(list(group = group), others))
  rownames(design) <- rownames(study$counts)
  design <- droplevels(design[!is.na(group) & rowSums(study$counts) > 0, , drop = FALSE])
  problem <- if (nlevels(design$group) < 2) {
    c("{.arg group} has under two groups with cells.", i = "Give each sample's group.")
  } else if (anyNA(design)) {
    c(
      "{.arg pair} or {.arg covariates} is missing for
       {examples(rownames(design)[!stats::complete.cases(design)])}.",
      i = "Fill it in, or leave the sample out with a {.arg group} of {.code NA}."
    )
  }
  if (!is.null(problem)) cli::cli_abort(problem, call = call)
  design
}

# One value per sample, in the samples' order, from values per sample or per cell, or a column's
# name.
per_sample <- function(values, study, arg, call) {
  samples <- levels(study$cells$sample)
  if (rlang::is_string(values) && !is.null(study$annotations)) {
    check_available(values, names(study$annotations), "column", "mapped", call)
    values <- study$annotations[[values]]
  }
  if (!is.atomic(values) || is.null(values)) {
    abort_argument(values, "a vector with a value for each sample", FALSE, arg, call)
  }
  if (length(values) == nrow(study$cells) && length(values) != length(samples)) {
    return(per_sample_from_cells(values, study, arg, call))
  }
  given <- if (!is.null(names(values))) as_sample_names(names(values), samples, study$files)
  if (is.null(given) && length(values) == length(samples)) given <- samples
  if (!all(samples %in% given) || anyDuplicated(given)) {
    cli::cli_abort(c(
      "{.arg {arg}} must have one value for each of the {length(samples)} samples, but has
       {length(values)}{if (is.null(given)) '' else paste(', named', examples(given))}.",
      i = "Name its values by the samples: {examples(samples, 12)}."
    ), call = call)
  }
  unname(values[match(samples, given)])
}

# Reduces a value per cell to a value per sample. All of a sample's cells must agree.
per_sample_from_cells <- function(values, study, arg, call) {
  cells <- list(n_cells = length(values), cell_names = rownames(study$embedding))
  values <- unname(values[cell_order(names(values), cells, arg, call)])
  sample <- study$cells$sample
  first <- match(levels(sample), sample)
  codes <- match(values, values)
  mixed <- sample[codes != codes[first][sample]]
  if (length(mixed) > 0) {
    cli::cli_abort(c(
      "{.arg {arg}} differs among the cells of sample {examples(mixed[1])}.",
      i = "Samples are what is compared. Split the cells by it in {.arg sample} when mapping."
    ), call = call)
  }
  values[first]
}
