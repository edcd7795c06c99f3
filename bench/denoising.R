# When the VAE helps the default map: how often the ten nearest reference cells on the map vote for
# a projected cell's own label, with the VAE and without.
source("bench/papers.R")
need_data("marrow", "pbmc3k", "mnist")

tasks <- mapping_tasks()
as_mapping <- function(task) {
  parts <- task[c("train", "train_label", "test", "test_label")]
  stats::setNames(parts, c("reference", "reference_label", "query", "query_label"))
}
marrow <- as_mapping(first_rows(scorer$load_task("marrow"), 20000))
digits <- as_mapping(first_rows(scorer$load_task("mnist"), 2000))

spoiled <- function(task, sides, spoil, ...) {
  set.seed(1)
  replace(task, sides, lapply(task[sides], spoil, ...))
}
add_noise <- function(x) x + stats::rnorm(length(x), sd = 0.5)
thin <- function(x) {
  x@x <- as.double(stats::rbinom(length(x@x), x@x, 0.2))
  Matrix::drop0(x)
}
both <- c("reference", "query")
unreduced <- function(task) c(task, list(preprocess = preprocess_spec(n_pcs = 0)))

cases <- c(tasks[!startsWith(names(tasks), "same_")], list(
  pbmc3k = tasks$same_pbmc3k,
  `pbmc3k, a fifth of the counts` = spoiled(tasks$same_pbmc3k, both, thin),
  `pbmc3k, a fifth of the query's counts` = spoiled(tasks$same_pbmc3k, "query", thin),
  `pbmc3k without components` = unreduced(tasks$same_pbmc3k),
  marrow = marrow,
  `marrow, noise of sd 0.5` = spoiled(marrow, both, add_noise),
  `marrow, that noise in the query` = spoiled(marrow, "query", add_noise),
  `2,000 digits` = digits,
  `2,000 digits, 40% masked` = spoiled(digits, both, mask, 0.4),
  `2,000 digits without components` = unreduced(digits)
))

accuracy <- function(task, ...) {
  preprocess <- if (is.null(task$preprocess)) preprocess_spec() else task$preprocess
  fit <- vptsne(task$reference, preprocess = preprocess, ...)
  maps <- list(reference = fit$embedding, query = suppressWarnings(predict(fit, task$query)))
  right <- scorer$vote_on_map(maps, task$reference_label) == task$query_label
  mean(right[task$query_label %in% task$reference_label])
}

runs <- combinations(seed = seeds, case = names(cases))
report_runs(measure_runs("denoising", runs, function(seed, case) {
  with_vae <- accuracy(cases[[case]], seed = seed)
  without <- accuracy(cases[[case]], seed = seed, vae = NULL)
  c(VAE = with_vae, `no VAE` = without, gain = with_vae - without)
}), "case")
