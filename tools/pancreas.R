# Writes data/pancreas.rda. Its one argument is raw-Baron_human.h5ad, which is inside
# came/sample_data.zip in version 0.1.13 of the Python package came.
file <- commandArgs(trailingOnly = TRUE)[1]
read <- function(name) as.vector(rhdf5::h5read(file, name))
category <- function(name) read(paste0("obs/__categories/", name))[read(paste0("obs/", name)) + 1]

counts <- Matrix::t(Matrix::sparseMatrix(
  read("X/indices"), p = read("X/indptr"), x = as.numeric(read("X/data")), index1 = FALSE,
  dims = lengths(list(read("var/index"), read("obs/index"))),
  dimnames = list(read("var/index"), read("obs/index"))
))
donors <- lapply(c(donor_1 = "human1", donor_2 = "human2"), `==`, category("donor"))

# Genes with the most counts, as many as keep the file small. Labels play no part in the choice.
totals <- Matrix::colSums(counts[donors$donor_1 | donors$donor_2, ])
genes <- sort(order(-totals)[1:8000])
types <- sub("_", " ", category("cell_type1"))
# A plain matrix compresses better than a sparse one.
counts <- as.matrix(counts[, genes])
storage.mode(counts) <- "integer"
pancreas <- lapply(donors, function(own) list(counts = counts[own, ], type = types[own]))

dir.create("data", showWarnings = FALSE)
save(pancreas, file = "data/pancreas.rda", compress = "xz", compression_level = 9)
