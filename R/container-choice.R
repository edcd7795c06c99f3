# The one place that chooses which of a container's assays, layers and cells to read.

# Seurat's, scater's and CATALYST's names for normalised values.
normalised_layers <- c("exprs", "logcounts", "data")

layer_cells <- function(reader, assay, layer, arg, call) {
  check_available(layer, reader$layers(assay), reader$layer_word, arg, call)
  cells <- as_cells(reader$layer(assay, layer), arg, by_cell = TRUE, call = call)
  cells$annotations <- reader$annotations(cells$cell_names)
  cells <- with_feature_table(cells, reader$feature_table(assay, cells$feature_names))
  cells$origin <- list(assay = assay, layer = layer)
  if (layer == "counts") {
    # A small panel may be antibodies, which have no meaningful library size. It is hinted as "raw"
    # if it is a secondary assay or its features are named like channels. See `kind_rules`.
    is_secondary <- !assay %in% c("RNA", reader$main_assay) && length(reader$assays) > 1
    panel_hint <- if (is_secondary || are_channels(cells$feature_names)) "raw" else "layer"
    cells$hint <- if (cells$n_features > max_panel_features) "counts" else panel_hint
  }
  cells
}

# The cells to fit a model to.
cells_for_fit <- function(reader, assay, layer, arg, call) {
  check_available(assay, reader$assays, reader$assay_word, arg, call)
  layers <- reader$layers(assay)
  layer <- by_position(layer, layers) %||% fullest_layer(reader, assay, c(reader$preferred, layers))
  layer_cells(reader, assay, layer, arg, call)
}

# Of the `layers` that the assay has, the one with the most cells, or the earliest of equals.
fullest_layer <- function(reader, assay, layers) {
  layers <- intersect(layers, reader$layers(assay))
  c(layers[which.max(vapply(layers, reader$count_cells, 0, assay = assay))], "counts")[1]
}

# The cells of a container, in the form that a model takes.
cells_for_model <- function(object, reader, arg, assay, layer, values, threads, call) {
  asked <- list(assay = assay, layer = layer)
  assay <- by_position(assay, setdiff(reader$assays, reader$main_assay))
  if (!is.null(assay)) check_available(assay, reader$assays, reader$assay_word, arg, call)
  assay <- assay %||% best_assay(object, reader)
  layer <- by_position(layer, reader$layers(assay))
  if (!is.null(object$origin$reduction)) {
    return(reduced_cells_for_model(object, reader, assay, asked, values, arg, threads, call))
  }
  layer <- layer %||% fullest_layer(reader, assay, wanted_layers(object, reader$layers(assay)))
  cells <- layer_cells(reader, assay, layer, arg, call)
  report_choice(object$origin, cells, asked, reader)
  cells
}

# The assay to read for a model. Of those that match at least half as many of the model's features
# as the best, it is the one with the most cells. Among equals the model's own assay is preferred,
# then an uncorrected one.
best_assay <- function(object, reader) {
  model_assay <- intersect(object$origin$assay, reader$assays)
  assays <- unique(c(model_assay, reader$default_assay, reader$assays))
  if (length(assays) == 1) {
    return(assays)
  }
  model <- object$origin$projector %||% object
  shared <- vapply(assays, function(assay) {
    given <- reader$features(assay)
    if (is.null(given) || !is.null(model$origin$reduction)) {
      return(as.numeric(assay %in% model_assay))
    }
    aliases <- as_aliases(reader$feature_table(assay, given), given)
    found <- match_namings(as.character(model$features), model$input$aliases, given, aliases)
    sum(!is.na(found$columns))
  }, 0)
  usable <- shared >= max(shared) / 2
  cells <- vapply(assays, function(assay) reader$count_cells(NULL, assay), 0)
  assays[order(!usable, -cells, !assays %in% model_assay, is_corrected(assays), -shared)][1]
}

# The layers to try for a model, best first. Values on another scale than the model's are converted
# or refused later.
wanted_layers <- function(object, layers) {
  kind <- object$input$kind$name %||% if (object$input$whole) "counts" else "other"
  raw <- kind %in% c("counts", "raw") || object$settings$preprocess$transform != "none"
  c(
    object$origin$layer, if (raw) "counts", if (kind == "scaled") "scale.data", normalised_layers,
    "counts", layers
  )
}

# Whether names of assays or layers suggest integrated or otherwise corrected values.
is_corrected <- function(names) {
  grepl("integrat|correct|reconstruct|^mnn|^sct$|regress", names, ignore.case = TRUE)
}

# Tells the user if the values that were read are not from the assay and layer that the model was
# `fitted` on.
report_choice <- function(fitted, cells, asked, reader) {
  arg <- cells$arg
  read <- cells$origin
  corrected <- function(origin) any(is_corrected(c(origin$assay, origin$layer)))
  chosen <- names(Filter(is.null, asked))
  moved <- !is.null(fitted$layer) && !identical(read[chosen], fitted[chosen])
  if (!is.null(fitted$layer) && corrected(fitted) && !corrected(read)) {
    cli::cli_warn(c(
      "The model was fitted on corrected values, in {place(fitted, reader)}. {.arg {arg}} was read
       from {place(read, reader)}, which is not corrected, so its cells may be misplaced.",
      i = "Fit the model on counts with {.arg batch}, and use {.fn {reader$map}}."
    ), class = "vptsne_other_scale")
  } else if (moved) {
    cli::cli_inform(
      "Reading {place(read, reader)} in {.arg {arg}}; the model was fitted on
       {place(fitted, reader)}.",
      class = "vptsne_other_assay"
    )
  }
  if (is.null(asked$assay %||% asked$layer)) warn_if_partial(cells$n_cells, reader, arg)
}

# Words for a message, such as: layer "counts" of assay "RNA".
place <- function(origin, reader) {
  paste(reader$layer_word, examples(origin$layer), "of", reader$assay_word, examples(origin$assay))
}

warn_if_partial <- function(n_cells, reader, arg) {
  if (n_cells < reader$n_cells) {
    cli::cli_warn(c(
      "Only {big(n_cells)} of the {big(reader$n_cells)} cells of {.arg {arg}} have the model's
       values, and the rest are left out.",
      i = "Give the object an assay that holds these features for all its cells."
    ), class = "vptsne_partial")
  }
}
