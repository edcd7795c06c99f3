# The shares of doublets and of singlets that map_sample() calls doublets, with half of a data set
# as the reference.
source("bench/common.R")
need_data("pbmc3k", "hashing")

doublets_among <- function(reference, labels, query, seed) {
  fit <- fit_without_map(reference, seed, labels = labels)
  suppressWarnings(map_sample(fit, query))$cells$artefact %in% "doublet"
}

pbmc <- readRDS(data_path("pbmc3k"))
lineage <- sub(".* (T|Mono)$", "\\1", pbmc$label)
sums <- function(seed) {
  set.seed(seed)
  known <- sample(nrow(pbmc$x), nrow(pbmc$x) / 2)
  rest <- setdiff(seq_len(nrow(pbmc$x)), known)
  pairs <- matrix(sample(rest[lineage[rest] %in% c("B", "T", "Mono")], 800), ncol = 2)
  pairs <- head(pairs[lineage[pairs[, 1]] != lineage[pairs[, 2]], ], 150)
  query <- rbind(pbmc$x[rest, ], pbmc$x[pairs[, 1], ] + pbmc$x[pairs[, 2], ])
  named <- doublets_among(pbmc$x[known, ], pbmc$label[known], query, seed)
  c(doublets = mean(named[-seq_along(rest)]), singlets = mean(named[seq_along(rest)]))
}

hashing <- readRDS(data_path("hashing"))
single <- !is.na(hashing$label) & !startsWith(as.character(hashing$label), "doublet")
hashed <- function(seed) {
  set.seed(seed)
  half <- sample(nrow(hashing$x), nrow(hashing$x) / 2)
  known <- half[single[half]]
  labels <- as.character(hashing$label[known])
  named <- doublets_among(hashing$x[known, ], labels, hashing$x[-half, ], seed)
  mixed <- hashing$label[-half] %in% "doublet_two_lines"
  c(doublets = mean(named[mixed]), singlets = mean(named[single[-half]]))
}

# The share of a type's cells that are called doublets when the reference lacks the type. The types
# tried lie between two lineages or beside one, so they are the likeliest to be mistaken.
between <- function(type) {
  mean_over_seeds(function(seed) {
    set.seed(seed)
    half <- sample(nrow(pbmc$x), nrow(pbmc$x) / 2)
    known <- half[!pbmc$label[half] %in% type]
    named <- doublets_among(pbmc$x[known, ], pbmc$label[known], pbmc$x[-half, ], seed)
    c(doublets = NA, singlets = mean(named[pbmc$label[-half] %in% type]))
  })
}
withheld <- for_each(c("DC", "NK", "CD8 T", "FCGR3A+ Mono"), between)
names(withheld) <- paste("pbmc3k,", names(withheld), "withheld")

report(c(
  list(`pbmc3k, sums of two lineages` = mean_over_seeds(sums)),
  list(`hashing, doublets of two lines` = mean_over_seeds(hashed)), withheld
), "share named a doublet")
