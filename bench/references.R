# The accuracy of map_sample()'s labels when the reference is pseudobulks, arrays or a small panel,
# or the query lacks some genes, beside SingleR's on the same input.
source("bench/common.R")
source("bench/peers.R")

# The task with its reference as pseudobulks: each type's cells are summed in `parts` random groups.
summed <- function(task, parts) {
  part <- sample(parts, nrow(task$reference), TRUE)
  group <- interaction(task$reference_label, part, drop = TRUE)
  task$reference <- as.matrix(Matrix::fac2sparse(group) %*% task$reference)
  task$reference_label <- task$reference_label[match(levels(group), group)]
  task
}

# Simulates microarrays: log2 expression over a background, with a probe effect per gene and noise.
as_array <- function(task) {
  rates <- 1e6 * task$reference / rowSums(task$reference)
  affinity <- rep(stats::rnorm(ncol(rates), sd = 0.7), each = nrow(rates))
  noise <- stats::rnorm(length(rates), sd = 0.2)
  replace(task, "reference", list(log2(rates + 30) + affinity + noise))
}

as_panel <- function(task, size) {
  genes <- intersect(colnames(task$reference), colnames(task$query))
  sums <- summed(task, 1)$reference[, genes]
  panel <- genes[order(-apply(log1p(1e4 * sums / rowSums(sums)), 2, stats::var))[seq_len(size)]]
  for (side in c("reference", "query")) {
    kept <- Matrix::rowSums(task[[side]][, panel]) > 0
    task[[side]] <- task[[side]][kept, panel]
    task[[paste0(side, "_label")]] <- task[[paste0(side, "_label")]][kept]
  }
  task
}

forms <- list(
  `one profile per type` = function(task) summed(task, 1),
  `four pseudobulks per type` = function(task) summed(task, 4),
  `simulated arrays` = function(task) as_array(summed(task, 4)),
  `a panel of 30 genes` = function(task) as_panel(task, 30),
  `a query without ribosomal and mitochondrial genes` = function(task) {
    replace(task, "query", list(task$query[, !grepl("^(RP[LS]|MT-)", colnames(task$query))]))
  }
)

compare <- function(task) {
  known <- task$query_label %in% task$reference_label
  right <- function(labels) mean((labels == task$query_label)[known] %in% TRUE)
  cells <- suppressWarnings(suppressMessages({
    map_sample(fit_without_map(task$reference, 1, labels = task$reference_label), task$query)$cells
  }))
  c(
    map_sample = right(cells$label), confidence = mean(cells$confidence[known]),
    novel = mean(cells$novel[known]), SingleR = right(singler_labeller(task)(task$query))
  )
}

tasks <- mapping_tasks()
tasks <- tasks[!startsWith(names(tasks), "same_")]
if (length(tasks) == 0) quit()
report(for_each_in_parallel(names(forms), function(form) {
  set.seed(1)
  rows <- vapply(tasks, function(task) compare(forms[[form]](task)), numeric(4))
  c(rowMeans(rows), `worst lead` = min(rows["map_sample", ] - rows["SingleR", ]))
}), "reference, mean across studies")

# One type is taken out of the main batch, and comes from another platform instead.
need_data("pancreas")
pancreas <- readRDS(data_path("pancreas"))
label <- as.character(pancreas$label)
set.seed(1)
baron <- which(pancreas$batch == "baron_indrop")
query <- sample(baron, length(baron) %/% 2)
others <- split(seq_along(label)[-baron], list(label[-baron], pancreas$batch[-baron]), drop = TRUE)
score_from_other_batch <- function(rows, is_alone) {
  type <- label[rows[1]]
  if (!is_alone) rows <- which(pancreas$batch == pancreas$batch[rows[1]])
  rows <- c(setdiff(baron[label[baron] != type], query), rows)
  fit <- fit_without_map(pancreas$x[rows, ], 1, labels = label[rows], batch = pancreas$batch[rows])
  cells <- map_sample(fit, pancreas$x[query, ])$cells[label[query] == type, ]
  c(accuracy = mean(cells$label %in% type), novel = mean(cells$novel))
}
report(lapply(c(`nothing else` = TRUE, `other types too` = FALSE), function(is_alone) {
  large <- others[lengths(others) >= 10]
  rows <- simplify2array(parallel::mclapply(large, score_from_other_batch, is_alone))
  c(rowMeans(rows), `worst accuracy` = min(rows[1, ]), `worst novel` = max(rows[2, ]))
}), "the other batch has")
