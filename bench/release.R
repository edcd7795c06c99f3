# The working tree beside the last release, which `make bench ONLY=release` installs in the library
# RELEASE. The two take turns in processes of their own, so that a slow spell falls on both.
source("bench/common.R")

release <- Sys.getenv("RELEASE")
if (!nzchar(release)) stop("RELEASE must name a library that has the last release.")

start_session <- function(library) {
  session <- callr::r_session$new()
  session$run(function(library) {
    library("vptsne", lib.loc = library)
    loadNamespace("Matrix")
    options(vptsne.threads = 2)
  }, list(library))
  session
}
sessions <- list(release = start_session(release), now = start_session(NULL))

# Each job's number of repeats in a turn, and its code. Later ones use the `model` of the last fit.
jobs <- list(
  `fit, refined` = list(1, quote(vptsne(task$train, refine = TRUE, seed = 1))),
  `fit with labels` = list(1, quote(labelled <- vptsne(task$train, labels = labels, seed = 1))),
  fit = list(1, quote(model <- vptsne(task$train, seed = 1))),
  `predict()` = list(10, quote(predict(model, task$test))),
  `map_sample()` = list(1, quote(map_sample(labelled, task$test)))
)

seconds_in <- function(session, job) {
  session$run(function(repeats, code) {
    run <- function() for (i in seq_len(repeats)) suppressWarnings(eval(code, globalenv()))
    system.time(run())[["elapsed"]] / repeats
  }, job)
}

rows <- list()
names <- available("marrow", "mnist50", "pbmc3k")
for (name in if (length(names) > 0) names else available("fashion50")) {
  task <- scorer$load_task(name)
  data <- list(task = task[c("train", "test")], labels = task$train_label)
  for (session in sessions) session$run(function(data) list2env(data, globalenv()), list(data))
  for (job in names(jobs)) {
    times <- apply(replicate(3, vapply(sessions, seconds_in, 0, jobs[[job]])), 1, median)
    rows[[paste(name, job)]] <- c(times, `times as fast` = times[["release"]] / times[["now"]])
  }
}
report(rows, "seconds", digits = c(3, 3, 2))
