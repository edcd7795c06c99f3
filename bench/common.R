# Shared by the benchmarks. Their one argument is the path of the scorer, quality.R, which defines
# load_task(), score_map(), withhold() and auroc(), and has the data beside it.
library(vptsne)

scorer_path <- commandArgs(trailingOnly = TRUE)[1]
if (is.na(scorer_path) || !file.exists(scorer_path)) {
  stop("Give the scorer's path: make bench SCORER=path/to/quality.R", call. = FALSE)
}
scorer <- new.env()
sys.source(scorer_path, scorer, chdir = TRUE)

options(vptsne.threads = 2)
seeds <- 1:3

mean_over_seeds <- function(measure) {
  Reduce(`+`, lapply(seeds, measure)) / length(seeds)
}

# Prints a named list of rows as a Markdown table.
report <- function(rows, first, digits = 3) {
  line <- function(cells) cat("|", paste(cells, collapse = " | "), "|\n")
  cat("\n")
  line(c(first, names(rows[[1]])))
  line(rep("---", length(rows[[1]]) + 1))
  for (name in names(rows)) {
    line(c(name, sprintf("%.*f", digits, rows[[name]])))
  }
}

for_each <- function(names, measure) {
  sapply(names, measure, simplify = FALSE)
}

withheld_populations <- list(
  marrow = c("NK", "Plasma cell", "Plasmacytoid DC", "Mature CD38lo B", "Naive CD8+ T"),
  pbmc3k = c("B", "NK", "CD14+ Mono", "FCGR3A+ Mono")
)

# The map is trained last and plays no part in scores or labels, so one step of it will do.
fit_without_map <- function(x, seed, ...) {
  vptsne(x, ..., training = training_spec(steps = 1), seed = seed)
}

withheld_auroc <- function(split, seed, ..., batch = NULL) {
  scores <- score_cells(fit_without_map(split$train, seed, ...), split$test, batch = batch)
  scorer$auroc(-scores$p_value, split$is_new)
}
