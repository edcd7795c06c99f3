# map_sample() on the scorer's tasks, most of whose samples come from another study than the
# reference, and beside peers on their whole references.
source("bench/common.R")
source("bench/peers.R")

# A method for score_mapping(). That passes each reference several times, so fits are kept. It uses
# only the first reference's map, so the other fits skip theirs.
mapper <- function(seed) {
  fits <- list()
  function(task) {
    key <- toString(sort(unique(task$reference_label)))
    if (is.null(fits[[key]])) {
      fit <- if (length(fits) == 0) vptsne else fit_without_map
      fits[[key]] <<- fit(
        task$reference, seed = seed, batch = task$reference_batch, labels = task$reference_label,
        threads = 1
      )
    }
    mapped <- suppressWarnings(map_sample(fits[[key]], task$query, threads = 1))
    maps <- if (length(fits) == 1) list(reference = fits[[key]]$embedding, query = mapped$embedding)
    structure(cbind(mapped$cells, flagged = mapped$cells$novel), maps = maps)
  }
}

tasks <- mapping_tasks()
rows <- for_each_in_parallel(names(tasks), function(name) {
  mean_over_seeds(function(seed) scorer$score_mapping(tasks[[name]], mapper(seed)))
})
across <- names(rows)[!startsWith(names(rows), "same_")]
report(c(rows, with_mean(rows[across], "mean across studies")[-seq_along(across)]), "task")

report(with_mean(for_each_in_parallel(across, function(name) {
  task <- tasks[[name]]
  known <- task$query_label %in% task$reference_label
  accuracy <- function(labels) mean((labels == task$query_label)[known])
  c(
    map_sample = rows[[name]][["accuracy"]], SingleR = accuracy(singler_labeller(task)(task$query)),
    Seurat = accuracy(seurat_labeller(task)(seurat_normalised(task$query)))
  )
})), "accuracy")
