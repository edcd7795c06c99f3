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
    feature_table = function(assay, features) seurat_features(x@assays[[assay]], features),
    n_cells = nrow(x@meta.data),
    count_cells = function(layer, assay) seurat_cell_count(x@assays[[assay]], layer),
    preferred = c("counts", "data"),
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
    mappings = function() lapply(x@reductions, function(reduction) reduction@misc[["mapping"]]),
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

seurat_features <- function(assay, features) {
  table <- if (has_layers(assay)) assay@meta.data else assay@meta.features
  # Columns with these prefixes are Seurat's record of variable features, and are left out.
  columns <- !grepl("^(var\\.features|vf_)", names(table))
  if (nrow(table) == nrow(assay)) table[match(features, rownames(assay)), columns, drop = FALSE]
}

# The names of the split layers that make up `layer`, or `layer` itself if it has all the cells.
layer_parts <- function(assay, layer) {
  parts <- names(assay@layers)[startsWith(paste0(names(assay@layers), "."), paste0(layer, "."))]
  whole <- layer %in% parts && length(SeuratObject::Cells(assay, layer = layer)) == ncol(assay)
  if (whole) layer else parts
}

seurat_cell_count <- function(assay, layer) {
  if (is.null(layer) || !has_layers(assay)) {
    return(ncol(assay))
  }
  cells <- function(part) SeuratObject::Cells(assay, layer = part)
  length(unique(unlist(lapply(layer_parts(assay, layer), cells))))
}

# Features by cells, with the cells in the object's order.
seurat_layer <- function(assay, layer, cells) {
  if (!has_layers(assay)) {
    return(in_order(methods::slot(assay, layer), cells))
  }
  # LayerData() exists only from SeuratObject 5, so it is looked up at run time.
  read <- function(part) asNamespace("SeuratObject")$LayerData(assay, layer = part)
  in_order(join_layers(lapply(layer_parts(assay, layer), read), rownames(assay)), cells)
}

# As in JoinLayers(), a gene that a part lacks is zero in its cells. Parts on disk stay there.
join_layers <- function(parts, features) {
  lazy <- any(vapply(parts, is_lazy, NA))
  if (length(parts) == 1 && !lazy) {
    return(parts[[1]])
  }
  features <- intersect(features, unlist(lapply(parts, rownames)))
  names <- list(features, unlist(lapply(parts, colnames), use.names = FALSE))
  if (lazy) {
    aligned <- function(part) {
      subset_source(as_source(part, 1, "object", NULL), 1, match(features, rownames(part)))
    }
    return(replace(bind_sources(lapply(parts, aligned), 2), "dimnames", list(names)))
  }
  do.call(cbind, lapply(parts, function(part) {
    part <- as_sparse(part)
    if (identical(rownames(part), features)) {
      return(part)
    }
    Matrix::sparseMatrix(
      match(rownames(part), features)[part@i + 1], p = part@p, x = part@x,
      dims = c(length(features), ncol(part)), dimnames = list(features, colnames(part))
    )
  }))
}

# The columns of `values` in the order of the names in `cells`.
in_order <- function(values, cells) {
  column_names <- if (is_source(values)) values$dimnames[[2]] else colnames(values)
  positions <- match(intersect(cells, column_names), column_names)
  if (identical(positions, seq_along(column_names))) {
    values
  } else if (is_source(values)) {
    subset_source(values, 2, positions)
  } else {
    values[, positions, drop = FALSE]
  }
}
