# map_sample() on samples of real size, and the cases that the scorer's tasks leave out.
source("bench/common.R")

method <- function(seed) {
  scorer$vptsne_method(seed = seed, training = training_spec(steps = 1))
}
options(vptsne.threads = 1)
tasks <- real_tasks()
runs <- for_each_in_parallel(names(tasks), function(name) {
  sapply(seeds, function(seed) scorer$score_real(tasks[[name]], method(seed)))
})
report(with_mean(lapply(runs, rowMeans, na.rm = TRUE)), "task")

# A row for each further case, with a column for each seed.
cells_of <- function(reference, labels, query, seed, ...) {
  fit <- fit_without_map(reference, seed, labels = labels)
  suppressWarnings(map_sample(fit, query, ...))$cells
}
read_set <- function(name) readRDS(data_path(name))
need_data("tumour", "pbmc3k", "kang_donors", "marrow", "pancreas", "aml")
rows <- list()
rows$`tumour: cancer cells found` <- by_seed(function(seed) runs$tumour["found_first", seed])

blood <- tasks$blood_donors
for (size in c(500, 2000, nrow(blood$query))) {
  rows[[paste("blood_donors: false alarms in the first", size)]] <- by_seed(function(seed) {
    cells <- cells_of(blood$reference, blood$reference_label, blood$query[seq_len(size), ], seed)
    mean(cells$novel[blood$query_label[seq_len(size)] %in% blood$reference_label])
  })
}

rare <- sapply(seeds, function(seed) scorer$score_real(rare_task(seed), method(seed)))
rows$`marrow: 30 plasma cells found among 30,000` <- by_seed(function(seed) rare["found", seed])
rows$`marrow: false populations beside them` <- by_seed(function(seed) {
  rare["false_populations", seed]
})

pbmc <- read_set("pbmc3k")
islets <- read_set("pancreas")
epithelial <- islets$label %in% c("alpha", "beta", "acinar", "ductal")
islets <- islets$x[islets$batch == "baron_indrop" & epithelial, ]
rows$`pancreas on pbmc3k: novel` <- by_seed(function(seed) {
  mean(cells_of(pbmc$x, pbmc$label, islets, seed)$novel)
})

aml <- read_set("aml")
healthy <- aml$batch == "healthy"
rows$`aml: AUROC of malignant cells` <- by_seed(function(seed) {
  cells <- cells_of(
    aml$x[healthy, ], aml$label[healthy], aml$x[!healthy, ], seed, sample = aml$donor[!healthy]
  )
  truth <- aml$label[!healthy]
  scorer$auroc(cells$novelty[!is.na(truth)], grepl("-like", truth[!is.na(truth)]))
})
report(rows, "case")
