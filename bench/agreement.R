# embedding_quality() beside scikit-learn and the scorer, on a map of 1,000 held-out marrow cells.
source("bench/common.R")
need_data("marrow")

task <- scorer$load_task("marrow")
x <- task$test[1:1000, ]
labels <- task$test_label[1:1000]
map <- vptsne(x, seed = 1)$embedding

at <- function(k, measures) embedding_quality(x, map, labels, k = k)[measures]
ours <- c(
  at(1, "knn_accuracy"), at(12, c("trustworthiness", "continuity", "shepard")), at(10, "recall")
)
sklearn <- run_python("quality", x = x, embedding = map, labels = as.integer(factor(labels)))
same <- list(train = x, test = x, train_space = x, test_space = x)
scored <- scorer$score_map(c(same, list(train_label = labels, test_label = labels)), map, map)
names(scored)[names(scored) == "trust"] <- "trustworthiness"
rows <- list(`embedding_quality()` = ours, `scikit-learn, SciPy` = unlist(sklearn), scorer = scored)
report(lapply(rows, `[`, names(ours)), "by", digits = 6)
