# The time and memory of map_sample() on enlarged counts, beside the peers' label transfer. No
# method is timed on preparing its reference.
source("bench/common.R")
source("bench/peers.R")
need_data("kang_ifnb")

task <- scorer$load_mapping("interferon")
fit <- vptsne(task$reference, labels = task$reference_label, seed = 1)

# `n` new cells. Each takes 30 blocks of genes from random query cells of one type, so that no two
# are nearly equal.
enlarged <- function(n) {
  set.seed(1)
  types <- sample(task$query_label, n, TRUE)
  genes <- seq_len(ncol(task$query))
  blocks <- lapply(split(genes, cut(genes, 30)), function(genes) {
    sources <- ave(seq_len(n), types, FUN = function(cells) {
      kin <- which(task$query_label == types[cells[1]])
      kin[sample.int(length(kin), length(cells), TRUE)]
    })
    Matrix::t(Matrix::t(task$query[, genes])[, sources])
  })
  Reduce(cbind, blocks)
}

ours <- function(x) {
  # Otherwise the first run would include making the cells.
  force(x)
  apply(replicate(3, cost(map_sample(fit, x))), 1, median)
}

rows <- lapply(c(`10,000` = 1e4, `40,000` = 4e4, `400,000` = 4e5), function(n) ours(enlarged(n)))
names(rows) <- paste("map_sample(),", names(rows))
query <- enlarged(1e4)
normalised <- seurat_normalised(query)
peers <- list(seurat = seurat_labeller(task), singler = singler_labeller(task))
rows$`map_sample(), the same 10,000 as a Seurat object` <- ours(normalised)
rows$`Seurat, 10,000` <- cost(peers$seurat(normalised))
rows$`SingleR, 10,000` <- cost(peers$singler(query))
report(lapply(rows, function(row) c(row, ratio = row[[1]] / rows[[1]][[1]])), "method, cells", 1)

# What labels add to the time of a fit, on real references.
tasks <- real_tasks()
references <- intersect(c("flow_miami", "merfish", "nuclei", "tumour"), names(tasks))
report(for_each(references, function(name) {
  time <- function(labels) {
    median(replicate(3, seconds(vptsne(tasks[[name]]$reference, labels = labels, seed = 1))))
  }
  times <- c(`fit s` = time(NULL), `with labels` = time(tasks[[name]]$reference_label))
  c(times, ratio = times[[2]] / times[[1]])
}), "reference", 2)
