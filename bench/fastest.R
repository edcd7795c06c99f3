# The time and quality of maps beside those of manifolds-rs, the fastest peer. MANIFOLDS names a
# program that runs that crate with its defaults on two threads, and prints its seconds:
# `PROGRAM umap|tsne in.csv out.csv seed=N [approx=fft_3k]`.
source("bench/common.R")

program <- Sys.getenv("MANIFOLDS")
if (!nzchar(program)) {
  message("Skipping manifolds-rs: MANIFOLDS is not set.")
  quit()
}

peer <- function(method, ...) {
  function(x, seed) {
    files <- c(withr::local_tempfile(), withr::local_tempfile())
    utils::write.csv(x, files[1], row.names = FALSE)
    printed <- system2(program, c(method, shQuote(files), paste0("seed=", seed), ...), TRUE)
    y <- as.matrix(utils::read.csv(files[2], header = FALSE))
    list(y = y, seconds = as.numeric(utils::tail(printed, 1)))
  }
}

ours <- function(lay_out) {
  function(x, seed) {
    spent <- seconds(y <- lay_out(x, seed))
    list(y = y, seconds = spent)
  }
}

methods <- list(
  `its UMAP` = peer("umap"),
  default = ours(function(x, seed) vptsne(x, seed = seed)$embedding),
  `its FFT t-SNE` = peer("tsne", "approx=fft_3k"),
  `refine = TRUE` = ours(function(x, seed) vptsne(x, refine = TRUE, seed = seed)$embedding),
  `tsne_layout()` = ours(function(x, seed) tsne_layout(x, seed = seed)[, ])
)
# For each of our methods, the position in `methods` of the peer that its time is compared with.
rivals <- c(NA, 1, NA, 3, 3)

# A function that scores a map among the fitted cells: how often a cell's nearest neighbour has its
# label, and for 3,000 cells the share of their ten nearest neighbours that the map keeps.
judge_of <- function(task) {
  probes <- round(seq(1, nrow(task$train), length.out = 3000))
  nearest <- function(x) FNN::get.knnx(x, x[probes, ], 11)$nn.index[, -1]
  truth <- nearest(task$train)
  function(run) {
    found <- nearest(run$y)
    kept <- vapply(seq_along(probes), function(i) mean(found[i, ] %in% truth[i, ]), 0)
    voted <- task$train_label[FNN::get.knn(run$y, 1)$nn.index]
    c(one_nn = mean(voted == task$train_label), recall = mean(kept))
  }
}

for (name in available("marrow", "mnist50")) {
  task <- scorer$load_task(name)
  # The methods take turns, so that a slow spell of the machine's falls on all.
  runs <- sapply(seeds, function(seed) lapply(methods, function(run) run(task$train, seed)))
  times <- apply(runs, 1, function(own) median(vapply(own, `[[`, 0, "seconds")))
  judge <- judge_of(task)
  rows <- for_each(names(methods), function(method) {
    quality <- rowMeans(vapply(runs[method, ], judge, numeric(2)))
    rival <- unname(times[rivals[names(methods) == method]])
    c(quality, s = times[[method]], `times as fast` = rival / times[[method]])
  })
  report(rows, name, digits = c(3, 3, 1, 1))
}
