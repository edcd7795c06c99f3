# Analyses of several samples: how many labels map_sample() finds changed from a control, the error
# rates and power of compare_samples(), and how well values given as `carry` are predicted.
source("bench/common.R")
need_data("pbmc3k", "kang_ifnb", "kang_donors", "flow_centres", "marrow", "merfish")
read_set <- function(name) readRDS(data_path(name))
blood <- read_set("pbmc3k")
kang <- read_set("kang_ifnb")
donors <- read_set("kang_donors")
flow <- read_set("flow_centres")

first_four <- unique(donors$batch)[1:4]

count_responses <- function(seed) {
  set.seed(seed)
  fit <- fit_without_map(blood$x, seed, labels = blood$label)
  respond <- function(fit, x, by, control) map_sample(fit, x, by, control = control)$responses
  treated <- respond(fit, kang$x, kang$batch, "CTRL")
  untreated <- kang$x[kang$batch == "CTRL", ]
  reference <- flow$batch == "Stanford1A"
  gated <- fit_without_map(flow$x[reference, ], seed, labels = flow$label[reference])
  replicates <- vapply(c("Stanford2", "Yale1", "Yale3"), function(tube) {
    rows <- flow$batch %in% paste0(tube, c("A", "B"))
    nrow(respond(gated, flow$x[rows, ], flow$batch[rows], paste0(tube, "A")))
  }, 0)
  c(
    `interferon` = nrow(treated), `of those, with ISG15` = sum(grepl("ISG15", treated$gained)),
    `half of CTRL` = nrow(respond(fit, untreated, sample(2, nrow(untreated), TRUE), 1)),
    `four donors beside four` = nrow(respond(fit, donors$x, donors$batch, first_four)),
    `three flow replicates` = sum(replicates)
  )
}
responses <- parallel::mclapply(seeds, count_responses, mc.cores = 2)
report(stats::setNames(responses, seeds), "labels that respond, by seed", 0)

# Every split of the eight donors in two, as they are and with most B cells of one half removed.
test_splits <- function(reference, labels) {
  mapped <- map_sample(fit_without_map(reference, 1, labels = labels), donors$x, donors$batch)
  rowMeans(apply(utils::combn(8, 4), 2, function(half) {
    group <- seq_len(8) %in% half
    unlucky <- stats::runif(nrow(donors$x)) < 0.75
    removed <- group[mapped$cells$sample] & grepl("^B", donors$label) & unlucky
    thinned <- compare_samples(replace(mapped, "cells", list(mapped$cells[!removed, ])), group)
    is_b <- grepl("^B", thinned$label)
    c(
      `null p below .05` = mean(compare_samples(mapped, group)$p_value < 0.05), `B first` = is_b[1],
      `B at FDR .05` = thinned$fdr[is_b] < 0.05,
      `others at FDR .05` = sum(thinned$fdr[!is_b] < 0.05)
    )
  }))
}
set.seed(1)
own <- sample(nrow(donors$x), 3000)
report(list(
  `3,000 of the same cells` = test_splits(donors$x[own, ], donors$label[own]),
  pbmc3k = test_splits(blood$x, blood$label)
), "reference")

# Some features are withheld, and predicted for held-out cells.
report(for_each(c("marrow", "merfish"), function(name) {
  data <- read_set(name)
  x <- as.matrix(data$x)
  levels <- if (name == "marrow") x else log1p(1e4 * x / rowSums(x))
  withheld <- order(-apply(levels, 2, stats::var))[c(1, 4, 7, 10)]
  set.seed(1)
  rows <- utils::head(sample(nrow(x)), 44000)
  new <- rows[1:4000]
  known <- rows[-(1:4000)]
  fit <- fit_without_map(x[known, -withheld], 1, carry = levels[known, withheld])
  space <- levels[, -withheld]
  if (name == "merfish") space <- stats::prcomp(space, scale. = TRUE, rank. = 30)$x
  nearest <- FNN::get.knnx(space[known, ], space[new, ], 15)$nn.index
  voted <- apply(levels[known, withheld], 2, function(own) rowMeans(matrix(own[nearest], 4000)))
  carried <- map_sample(fit, x[new, -withheld])$carried
  vapply(list(carried = carried, `15 neighbours` = voted), function(found) {
    mean(diag(stats::cor(found, levels[new, withheld], use = "complete")))
  }, 0)
}), "mean correlation")
