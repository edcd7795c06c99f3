# Reads Seurat 4 and 5 objects. Version 3 assays are read by slot, because GetAssayData() takes
# `slot` in one version and `layer` in the other, and given the wrong one can return other data.

seurat_reader <- function(x, call) {
  if (any(vapply(x@assays, has_layers, NA)) && utils::packageVersion("SeuratObject") < "5") {
    cli::cli_abort(c(
      "This object has Seurat 5 assays, which SeuratObject
       {utils::packageVersion('SeuratObject')} cannot read.",
      i = "Update Seurat to version 5."
    ), call = call)
  }
  list(
    x = x,
    assays = names(x@assays),
    default_assay = SeuratObject::DefaultAssay(x),
    features = function(assay) rownames(x@assays[[assay]]),
    layers = function(assay) seurat_layers(x@assays[[assay]]),
    layer = function(assay, layer) seurat_layer(x@assays[[assay]], layer, rownames(x@meta.data)),
    reductions = as.character(names(x@reductions)),
    reduction = function(name) {
      reduction <- x@reductions[[name]]
      values <- in_order(t(reduction@cell.embeddings), rownames(x@meta.data))
      assay <- c(intersect(reduction@assay.used, names(x@assays)), SeuratObject::DefaultAssay(x))[1]
      list(values = t(values), loadings = reduction@feature.loadings, assay = assay)
    },
    annotations = function(cells) x@meta.data[match(cells, rownames(x@meta.data)), , drop = FALSE],
    models = function() lapply(x@reductions, function(reduction) reduction@misc[["vptsne"]]),
    assay_word = "assay", layer_word = "layer", dims_arg = "dims",
    run = "RunVPTSNE", map = "MapVPTSNE", default_name = "vptsne"
  )
}

has_layers <- function(assay) {
  methods::.hasSlot(assay, "layers")
}

# Split layers, such as "counts.a" and "counts.b", also go by their common name.
seurat_layers <- function(assay) {
  if (has_layers(assay)) {
    names <- names(assay@layers)
    return(union(sub("^(counts|data|scale\\.data)\\..*", "\\1", names), names))
  }
  slots <- c("counts", "data", "scale.data")
  slots <- Filter(function(slot) nrow(methods::slot(assay, slot)) > 0, slots)
  # Until an assay is normalised, its data slot is a copy of its counts.
  if (identical(assay@counts, assay@data)) setdiff(slots, "data") else slots
}

# Features by cells, with the cells in the object's order.
seurat_layer <- function(assay, layer, cells) {
  if (!has_layers(assay)) {
    return(in_order(methods::slot(assay, layer), cells))
  }
  # These two exist only from SeuratObject 5.
  seurat <- asNamespace("SeuratObject")
  parts <- names(assay@layers)[startsWith(paste0(names(assay@layers), "."), paste0(layer, "."))]
  if (layer %in% parts && length(SeuratObject::Cells(assay, layer = layer)) == ncol(assay)) {
    parts <- layer
  } else if (length(parts) > 1) {
    assay <- seurat$JoinLayers(assay, layers = layer, new = layer)
    parts <- layer
  }
  in_order(seurat$LayerData(assay, layer = parts), cells)
}

in_order <- function(values, cells) {
  cells <- intersect(cells, colnames(values))
  if (identical(cells, colnames(values))) values else values[, cells, drop = FALSE]
}
