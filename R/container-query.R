# Projects or maps a container's cells. `project_container()` and `map_container()` both return the
# `model`, the `assay` that was read, the `embedding` and the new per-cell `columns`.

project_container <- function(container, reference, name, labels, batch, assay, layer, alpha,
                              threads, device, workers, values, call = caller_env()) {
  object <- find_model(reference, name, "reference", call)
  check_number(alpha, above = 0, max = 1, call = call)
  if (!is.null(labels) && inherits(reference, "vptsne")) {
    cli::cli_abort(c(
      "{.arg labels} needs the reference's cells, and a model keeps none.",
      i = "Pass the reference object, or fit it with {.arg labels} and use {.fn map_sample}."
    ), call = call)
  }
  query <- new_query(
    object, container, "query", threads, batch, assay = assay, layer = layer, device = device,
    workers = workers, values = values, call = call
  )
  scored <- !is.null(object$settings$vae)
  warn_if_idle(idle(!scored, "alpha", "on a model without a VAE"), mget("alpha"), score_cells)
  questions <- c("embedding", if (scored) "score", if (!is.null(labels)) "features")
  query$answers <- answer_query(query, questions, call)
  columns <- if (scored) as.list(score_query(query, alpha, call))
  if (scored) warn_if_unfamiliar(columns, container_reader(container)$map)
  if (!is.null(labels)) {
    reference <- new_query(
      object, reference, "reference", threads, NULL, "reference_batch", workers = workers,
      call = call
    )
    columns <- c(columns, label_query(query, reference, labels, formals(transfer_labels)$k, call))
  }
  list(
    model = object, assay = query$cells$origin$assay, embedding = predict_query(query, call = call),
    columns = columns
  )
}

warn_if_unfamiliar <- function(scores, mapper) {
  flagged <- scores$outlier & scores$p_value < formals(score_cells)$alpha
  if (length(flagged) >= min_cells && mean(flagged) > 1 / 2) {
    cli::cli_warn(c(
      "{round(100 * mean(flagged))}% of the cells are outliers, so the whole sample differs from the
       reference and its places and labels are unreliable.",
      i = "Use {.fn {mapper}} or {.fn map_sample}, which remove a sample's own effect first."
    ), class = "vptsne_unfamiliar_sample")
  }
}

mapping_columns <- c(
  "label", "confidence", "novelty", "novel", "population", "cluster", "artefact", "runner_up"
)

map_container <- function(container, reference, name, sample, assay, layer, threads, device,
                          workers, values, control, probabilities, call = caller_env()) {
  object <- find_model(reference, name, "reference", call)
  mapping <- map_cells(
    object, container, "query", sample, threads,
    assay = assay, layer = layer, device = device, workers = workers, values = values,
    control = control, probabilities = probabilities, call = call
  )
  carried <- as.list(as.data.frame(mapping$carried, optional = TRUE))
  names(carried) <- paste0("carried_", names(carried), recycle0 = TRUE)
  list(
    model = object, assay = mapping$assay, embedding = mapping$embedding, mapping = mapping,
    columns = c(as.list(mapping$cells[names(mapping$cells) != "sample"]), carried)
  )
}

# A result's `columns` under the names that they have in a container, where `vptsne_*` is the latest
# result and `<name>_*` that of the map with this name. Any `present` column that an earlier call
# wrote and this one does not is stale, and is listed as NULL to remove it. `maps` names the
# container's maps.
container_columns <- function(columns, name, default_name, present, maps) {
  if (is.null(columns)) {
    return(list())
  }
  prefixed <- function(stem) {
    stats::setNames(columns, paste0(stem, "_", names(columns), recycle0 = TRUE))
  }
  result_pattern <- paste0(
    "^(", paste(c(score_columns, mapping_columns), collapse = "|"),
    "|(label|confidence|carried)_.*)$"
  )
  stale <- function(stem) {
    with_stem <- present[startsWith(present, paste0(stem, "_"))]
    with_stem[grepl(result_pattern, substring(with_stem, nchar(stem) + 2))]
  }
  stems <- unique(c("vptsne", setdiff(name, default_name)))
  written <- do.call(c, lapply(stems, prefixed))
  removed <- setdiff(unlist(lapply(intersect(stems, c("vptsne", maps)), stale)), names(written))
  c(written, sapply(removed, function(column) NULL, simplify = FALSE))
}
