# The model object: building it, and checking one that comes back from a user.

format_version <- 3L

# `model`, `embedder` and `summary` are the engine's parts of a fit.
new_model <- function(model, embedder, summary, cells, input, batches, labels, settings) {
  stages <- sub(" 1$", "", paste("map", seq_along(embedder$losses), recycle0 = TRUE))
  curves <- Map(loss_curve, c("vae", stages), c(list(model$losses), embedder$losses))
  if (length(labels) > 0) input$label_codes <- as.integer(labels[[1]]$codes)
  # A very small reference is trained on with repeated rows, which come last and are dropped here.
  places <- function(all) {
    originals <- if (nrow(all) > cells$n_cells) all[seq_len(cells$n_cells), , drop = FALSE] else all
    name_matrix(originals, cells$cell_names, prefix = "VPTSNE_")
  }
  fit <- structure(list(
    format_version = format_version,
    embedding = places(embedder$embedding),
    features = cells$feature_names,
    settings = settings,
    history = do.call(rbind, unname(curves)),
    input = input,
    batches = batches,
    labels = if (length(labels) > 0) lapply(labels, `[[`, "choices"),
    origin = cells$origin,
    parameters = c(model$model, embedder$embedder, summary)
  ), class = "vptsne")
  if (length(embedder$earlier) > 0) fit$earlier <- lapply(embedder$earlier, places)
  fit$checksum <- model_checksum(fit)
  fit
}

# Each reference cell's label in the first column, as a factor, or NULL.
reference_labels <- function(object) {
  codes <- object$input$label_codes
  if (!is.null(codes)) factor(object$labels[[1]])[replace(codes, codes == 0, NA)]
}

name_matrix <- function(x, rows, columns = paste0(prefix, seq_len(ncol(x))), prefix) {
  dimnames(x) <- list(rows, columns)
  x
}

# Single steps are noisy, so the curve has the mean loss over each of up to 100 runs of steps.
loss_curve <- function(stage, losses) {
  steps <- seq_along(losses)
  stretches <- unname(split(steps, ceiling(100 * steps / length(steps))))
  data.frame(
    stage = rep(stage, length(stretches)),
    step = vapply(stretches, max, 0L),
    loss = vapply(stretches, function(stretch) mean(losses[stretch]), 0)
  )
}

# A checksum of every part of a model that results depend on. Text goes in as bytes, since users'
# names may not be valid UTF-8.
model_checksum <- function(model) {
  covered <- unclass(model)[c("features", "settings", "input", "batches", "origin", "parameters")]
  covered$levels <- levels(model$batches)
  covered$labels <- if (!is.null(model[["labels"]])) lapply(model[["labels"]], as.character)
  as_bytes <- function(text) charToRaw(paste(enc2utf8(text), collapse = "\n"))
  covered <- rapply(covered, as_bytes, "character", how = "replace")
  data_checksum(covered, packs_bytes = model[["format_version"]] >= 3)
}

data_checksum <- function(x, packs_bytes = FALSE) {
  .Call(wrap__data_checksum, x, packs_bytes)
}

check_model <- function(object, arg = caller_arg(object), call = caller_env()) {
  if (!inherits(object, "vptsne") || !is.list(object)) {
    abort_argument(object, "a model from `vptsne()`", FALSE, arg, call)
  }
  version <- object[["format_version"]]
  if (length(version) == 1 && are_whole(version, format_version + 1, Inf)) {
    cli::cli_abort(c(
      "{.arg {arg}} is in model format {version}, and this vptsne reads up to {format_version}.",
      i = "It was saved by a newer version. Update the package."
    ), call = call)
  }
  if (!(rlang::is_scalar_integer(version) && version %in% seq_len(format_version)) ||
    !is_intact(object)) {
    cli::cli_abort(c(
      "{.arg {arg}} is damaged: parts of it are missing or have been edited.",
      i = "Load it again from a good copy, or fit it again."
    ), call = call)
  }
}

# Adds the field that the states of a format 2 model lack and the engine needs. `object` may also be
# a reduction's projector, which has no format.
with_current_states <- function(object) {
  if (identical(object$format_version, 2L)) {
    object$parameters$states["confounded_types"] <- list(NULL)
  }
  object
}

is_intact <- function(object) {
  identical(object[["checksum"]], model_checksum(object)) &&
    is.numeric(object[["embedding"]]) &&
    identical(nrow(object$embedding), object$input$n_cells) &&
    ncol(object$embedding) == object$settings$n_components &&
    is.data.frame(object[["history"]])
}

check_has_vae <- function(object, purpose, call = caller_env()) {
  if (is.null(object$settings$vae)) {
    cli::cli_abort(c(
      "{purpose} needs a VAE, but the model was fitted with {.code vae = NULL}.",
      i = "Fit it again with {.code vae = vae_spec()}."
    ), call = call)
  }
}
