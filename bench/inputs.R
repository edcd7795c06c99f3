# Real data in the forms that users bring it. Clean input should get no warning; other forms should
# get the clean answer, or a warning.
source("bench/common.R")

# The code's value, or NA for an error, and the number of warnings.
outcome <- function(code) {
  warnings <- 0
  value <- withCallingHandlers(
    tryCatch(suppressMessages(code), error = function(error) NA),
    warning = function(warning) {
      warnings <<- warnings + 1
      invokeRestart("muffleWarning")
    }
  )
  c(value, warnings = warnings)
}

log_normalise <- function(x, total = 1e4, base = exp(1)) {
  log1p(x / Matrix::rowSums(x) * total) / log(base)
}

# The numbers of queries and of warnings, when a quarter of each batch is held out from a fit. The
# queries are that quarter, each of its types alone, and ten of its cells one at a time.
clean_warnings <- function(x, label, batch) {
  rowSums(vapply(split(seq_len(nrow(x)), batch), function(rows) {
    set.seed(1)
    rows <- utils::head(sample(rows), 10000)
    new <- rows[seq_along(rows) %% 4 == 0]
    queries <- c(list(new), split(new, label[new], drop = TRUE), as.list(new[1:10]))
    outcome({
      fit <- fit_without_map(x[setdiff(rows, new), ], 1)
      for (query in queries) predict(fit, x[query, , drop = FALSE])
      map_sample(fit, x[new, ])
      c(queries = length(queries))
    })
  }, c(queries = 0, warnings = 0)))
}

sets <- available(
  "marrow", "pbmc3k", "zeisel", "kang_ifnb", "pancreas", "pbmc_chem", "cellbench", "mnist", "coil20"
)
report(for_each(sets, function(name) {
  data <- readRDS(data_path(name))
  other <- if (name == "marrow") 5 * sinh(data$x) else if (!is.matrix(data$x)) log_normalise(data$x)
  if (is.null(other)) other <- stats::prcomp(utils::head(data$x, 2000), rank. = 30)$x
  batch <- if (is.null(data$batch)) rep(1, nrow(data$x)) else data$batch
  check <- function(x) clean_warnings(x, data$label, batch[seq_len(nrow(x))])
  check(data$x) + check(other)
}), "data", 0)

need_data("pbmc3k", "marrow")
accuracy <- function(task, reference, query) {
  fit <- fit_without_map(reference, 1, labels = task$reference_label)
  right <- function(labels) mean((labels == task$query_label) %in% TRUE)
  voted <- outcome(right(transfer_labels(fit, reference, task$reference_label, query)$label))
  mapped <- outcome(right(map_sample(fit, query)$cells$label))
  shown <- function(found) sprintf(if (found[2] > 0) "%.3f, warned" else "%.3f", found[1])
  c(`transfer_labels()` = shown(voted), `map_sample()` = shown(mapped))
}

report_forms <- function(task, forms, name) {
  rows <- lapply(forms, function(form) accuracy(task, form[[1]], form[[2]]))
  report(rows, paste0(name, ": reference, query"))
}

task <- scorer$load_mapping("same_pbmc3k")
x <- task$reference
new <- task$query
changed <- function(x, change) {
  x@x <- as.double(change(x@x))
  Matrix::drop0(x)
}
fractional <- function(x) changed(x, function(n) n * stats::runif(length(n), 0.7, 1))
halved <- function(x) changed(x, function(n) stats::rbinom(length(n), n, 0.5))
per_million <- function(x) x / Matrix::rowSums(x) * 1e6
set.seed(1)
measured <- stats::runif(ncol(new)) > 0.25
forms <- list(
  `counts, counts` = list(x, new),
  `counts, fractional` = list(x, fractional(new)),
  `fractional, counts` = list(fractional(x), new),
  `counts, per million` = list(x, per_million(new)),
  `per million, counts` = list(per_million(x), new),
  `counts, logged` = list(x, log_normalise(new)),
  `fractional, logged fractional` = list(fractional(x), log_normalise(fractional(new))),
  `logged, logged` = list(log_normalise(x), log_normalise(new)),
  `logged, counts` = list(log_normalise(x), new),
  `logged, log2 per 2,400` = list(log_normalise(x), log_normalise(new, 2400, 2)),
  `logged, logged twice` = list(log_normalise(x), log_normalise(log_normalise(new))),
  `counts, undetected genes dropped` = list(x, new[, Matrix::colSums(new > 0) >= 10]),
  `counts, a quarter of genes absent` = list(x, new[, measured]),
  `counts, those padded with zeros` = list(x, Matrix::drop0(Matrix::t(Matrix::t(new) * measured))),
  `counts, half the depth` = list(x, halved(new)),
  `half the depth, counts` = list(halved(x), new)
)
report_forms(task, forms, "pbmc3k")

task <- scorer$load_mapping("same_marrow")
task <- lapply(task, utils::head, 5000)
x <- task$reference
new <- task$query
forms <- list(
  `transformed, transformed` = list(x, new),
  `raw, raw` = list(5 * sinh(x), 5 * sinh(new)),
  `raw, transformed` = list(5 * sinh(x), new),
  `transformed, raw` = list(x, 5 * sinh(new)),
  `transformed, twice` = list(x, asinh(new / 5)),
  `transformed, cofactor 150` = list(x, asinh(sinh(new) / 30)),
  `transformed, cofactor 1` = list(x, asinh(5 * sinh(new))),
  `transformed, standardised` = list(x, scale(new))
)
report_forms(task, forms, "marrow")
