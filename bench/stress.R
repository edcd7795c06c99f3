# map_sample() where it is hard: swapped references, thin or odd samples, and drifted markers.
# Each case is scored with the whole reference and with one type withheld. Seed 1, and no VAE.
source("bench/common.R")

fit_on <- function(task, withheld = "", prepare = identity, labelled = TRUE) {
  rows <- task$reference_label != withheld
  fit_without_map(
    prepare(task$reference)[rows, ], seed = 1, vae = NULL, threads = 1,
    labels = if (labelled) task$reference_label[rows], batch = task$reference_batch[rows]
  )
}

fit_pair <- function(task, ...) {
  list(whole = fit_on(task, ...), without = fit_on(task, task$unseen[1], ...))
}

score_case <- function(task, fits, query = task$query, rows = seq_len(nrow(query))) {
  truth <- task$query_label[rows]
  known <- truth %in% task$reference_label
  new <- truth == task$unseen[1]
  cells <- lapply(fits, function(fit) {
    suppressWarnings(map_sample(fit, query[rows, ], threads = 1))$cells
  })
  right <- (cells$whole$label == truth) %in% TRUE
  c(
    accuracy = if (is.null(fits$whole$labels)) NA else mean(right[known]),
    false_alarms = mean(cells$whole$novel[known]),
    auroc = scorer$auroc(cells$without$novelty[known], new[known]),
    found = mean(cells$without$novel[new])
  )
}

thinned <- function(x, depth) {
  x <- methods::as(x, "CsparseMatrix")
  x@x <- as.double(rbinom(length(x@x), round(x@x), min(1, depth / median(Matrix::rowSums(x)))))
  Matrix::drop0(x)
}

count_cases <- function(task) {
  set.seed(1)
  fits <- fit_pair(task)
  new <- which(task$query_label == task$unseen[1])
  old <- which(task$query_label != task$unseen[1])
  among <- function(...) score_case(task, fits, rows = c(...))
  logged <- function(x) log1p(1e4 * x / Matrix::rowSums(x))
  variable <- fits$whole$features[fits$whole$parameters$preprocessor$selected + 1]
  variable <- intersect(variable, colnames(task$query))
  panel <- head(variable[order(-Matrix::colSums(task$reference[, variable] > 0))], 300)
  sides <- c("reference", "reference_label", "query", "query_label")
  swapped <- c(stats::setNames(task[sides], sides[c(3, 4, 1, 2)]), task["unseen"])
  rbind(
    `as it is` = score_case(task, fits),
    `reference and sample swapped` = score_case(swapped, fit_pair(swapped)),
    `400 counts per cell` = score_case(task, fits, thinned(task$query, 400)),
    `30 cells, 8 of them novel` = among(head(new, 8), head(old, 22)),
    `1% novel, or 5 cells` = among(head(new, max(5, length(old) / 99)), old),
    `60% novel` = among(new, head(old, length(new) * 2 / 3)),
    `300 genes` = score_case(task, fit_pair(task, prepare = function(x) x[, panel])),
    `logged values` = score_case(task, fit_pair(task, prepare = logged), logged(task$query)),
    `no labels` = score_case(task, fit_pair(task, labelled = FALSE))
  )
}

tasks <- mapping_tasks()
across <- names(tasks)[!startsWith(names(tasks), "same_")]
if (length(across) > 0) {
  cases <- for_each_in_parallel(across, function(name) count_cases(tasks[[name]]))
  report(asplit(Reduce(`+`, cases) / length(cases), 1), "counts, mean across studies")
}

need_data("marrow")
task <- tasks$same_marrow
set.seed(1)
draws <- matrix(rnorm(26), 2)
drifts <- list(
  `as it is` = identity,
  `each marker shifted, sd 0.4` = function(x) t(t(x) + 0.4 * draws[1, ]),
  `each detector's gain changed, sd 50%` = function(x) asinh(t(t(sinh(x)) * exp(draws[2, ] / 2))),
  `one marker shifted by 2` = function(x) x + 2 * (col(x) == 4),
  `noise of sd 0.3` = function(x) x + rnorm(length(x), sd = 0.3)
)
fits <- fit_pair(task)
rows <- lapply(drifts, function(drift) score_case(task, fits, drift(task$query), 1:5000))
small <- utils::modifyList(task, list(
  reference = task$reference[1:3000, ], reference_label = task$reference_label[1:3000]
))
rows$`a reference of 3,000 cells` <- score_case(small, fit_pair(small), rows = 1:5000)
report(rows, "marrow")
