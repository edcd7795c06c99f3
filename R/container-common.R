# What the interfaces to Seurat and SingleCellExperiment objects, the *containers*, share. Each
# class has a *reader*: a list of functions that take cells out of an object. A model remembers its
# `origin`: the `assay`, the `layer` or `reduction` (with `dims`), and the `batch` column.

# The reader for `x`, or NULL if `x` is not a container.
container_reader <- function(x, call = caller_env()) {
  if (!isS4(x) || is_flow_object(x)) {
    return(NULL)
  }
  rlang::check_installed(setdiff(attr(class(x), "package"), ".GlobalEnv"), call = call)
  if (inherits(x, "Seurat")) {
    seurat_reader(x, call)
  } else if (inherits(x, "SummarizedExperiment")) {
    sce_reader(as_experiment(x, call))
  }
}

check_available <- function(name, available, what, arg, call = caller_env()) {
  if (!rlang::is_string(name, as.character(available))) {
    cli::cli_abort(c(
      "{.arg {arg}} has no {what} {describe(name)}.",
      i = if (length(available) > 0) "Choose from {examples(available, 12)}." else "It has none."
    ), call = call)
  }
}

# Turns a position among `names` into that name. Any other `choice` is returned for the caller to
# check.
by_position <- function(choice, names) {
  if (length(choice) == 1 && are_whole(choice, 1, length(names))) names[choice] else choice
}

#' The model inside an object
#'
#' The model stays in a Seurat or SingleCellExperiment object through subsetting and [saveRDS()].
#' Seurat's `merge()` and `DietSeurat()` drop it. So do conversion from one class to the other, and
#' `cbind()` of objects with different maps.
#'
#' @param x A Seurat or SingleCellExperiment object with a map, or a model, which is returned.
#' @param name The map's name among the reductions. By default `"vptsne"` or `"VPTSNE"`, or else
#'   the only map there is.
#' @return A model, as from [vptsne()].
#' @examplesIf requireNamespace("SeuratObject", quietly = TRUE)
#' vptsne_model(RunVPTSNE(SeuratObject::pbmc_small, verbose = FALSE))
#' @export
vptsne_model <- function(x, name = NULL) {
  find_model(x, name, "x")
}

find_model <- function(x, name, arg, call = caller_env()) {
  if (!inherits(x, "vptsne")) {
    reader <- container_reader(x, call) %||%
      abort_argument(x, "a Seurat object, a SingleCellExperiment or a model", FALSE, arg, call)
    models <- Filter(Negate(is.null), reader$models())
    if (length(models) == 0) {
      cli::cli_abort(c(
        "{.arg {arg}} holds no vptsne model.",
        i = "Make one with {.fn {reader$run}}.",
        i = "If it had one, that was lost: {.fn DietSeurat}, conversion between Seurat and
             SingleCellExperiment, and merging objects with different maps all drop it. Keep the
             model from {.fn vptsne_model} beforehand, and pass that."
      ), call = call)
    }
    name <- name %||% if (length(models) == 1) names(models) else reader$default_name
    check_available(name, names(models), "vptsne model", arg, call)
    x <- models[[name]]
  }
  check_model(x, arg, call)
  x
}

# Calls `vptsne()` on a container's cells. It uses the `features` if given, else those in
# `preprocess`, else the container's variable features unless `n_features` is set.
fit_container <- function(cells, features, ..., preprocess = preprocess_spec(), batch = NULL,
                          call = caller_env()) {
  unknown <- setdiff(...names(), c("", names(formals(vptsne))))
  if (length(unknown) > 0) {
    cli::cli_abort(c(
      "There is no argument {.arg {unknown}}.",
      i = "Check its spelling against this function's arguments and those of {.fn vptsne}."
    ), call = call)
  }
  preprocess <- as_spec(preprocess, "preprocess_spec", call = call)
  variable <- if (is.null(preprocess$n_features) && length(cells$variable) > 0) cells$variable
  overruled <- idle(!is.null(features), "features", "when features are also given", "preprocess")
  warn_if_idle(overruled, mget("preprocess"), vptsne)
  preprocess["features"] <- list(features %||% preprocess$features %||% variable)
  vptsne(cells, ..., preprocess = preprocess, batch = batch)
}

require_reader <- function(x, class, arg, call = caller_env()) {
  reader <- container_reader(x, call)
  if (!inherits(x, class)) abort_argument(x, paste("a", class, "object"), FALSE, arg, call)
  reader
}

check_one_source <- function(value, assay_args, reduction_args, call = caller_env()) {
  if (!is.null(value)) {
    cli::cli_abort(c(
      "{.arg {assay_args}} cannot be combined with {.arg {reduction_args}}.",
      i = "Start either from an assay or from a reduction."
    ), call = call)
  }
}

# `renamed` maps vptsne()'s arguments to the container function's own names for them.
check_not_passed_on <- function(given, renamed, call = caller_env()) {
  for (name in intersect(given, names(renamed))) {
    cli::cli_abort("Use {.arg {renamed[[name]]}} in place of {.arg {name}} here.", call = call)
  }
}
