# FCS files: the error in the channel means of real files, the time to read a file beside FlowIO's,
# and the time and memory to map many files.
source("bench/common.R")
source("tests/testthat/helper-fcs.R")

# Runs Python with FlowIO on a file, and returns the numbers that it prints.
flowio <- function(code, path) {
  script <- paste("import flowio, sys, time; path = sys.argv[1]", code, sep = "\n")
  as.numeric(system2("python3", c("-c", shQuote(script), shQuote(path)), stdout = TRUE))
}

folder <- file.path(scorer$DATA_DIR, "files", "fcs")
if (dir.exists(folder)) {
  expected <- utils::read.csv(file.path(folder, "expected.csv"))
  errors <- suppressMessages(sapply(split(expected, expected$file), function(own) {
    path <- file.path(folder, own$file[1])
    error <- function(found, truth) max(abs(found - truth) / pmax(abs(truth), 1e-12))
    means <- function(path, compensate) colMeans(read_fcs(path, "all", compensate))
    written <- write_fcs(map_sample(fit_without_map(path, 1), path), tempfile())
    stored <- flowio("print(*flowio.FlowData(path).as_array().mean(0), sep = '\\n')", written)
    # The time channel is left out, because FlowIO multiplies it by $TIMESTEP and we do not.
    timeless <- which(!grepl("^time$", own$channel, ignore.case = TRUE))
    c(
      scaled = error(means(path, FALSE), own$mean_scaled),
      compensated = error(means(path, TRUE), own$mean_compensated),
      `written, read by FlowIO` = error(stored[timeless], own$mean_scaled[timeless])
    )
  }))
  worst <- list(format(apply(errors, 1, max), digits = 1))
  report(stats::setNames(worst, paste(ncol(errors), "files")), "worst relative error of a mean")
}

set.seed(1)
x <- matrix(round(stats::runif(3e7, 0, 1000)), 1e6, dimnames = list(NULL, paste0("CD", 1:30)))
spillover <- matrix(0.01, 30, 30, dimnames = list(NULL, colnames(x))) + 0.99 * diag(30)
forms <- list(
  floats = list(), `floats, big-endian` = list(endian = "big"),
  `16-bit integers` = list(type = "I", bytes = 2, keywords = stats::setNames(
    rep(1024, 30), paste0("$P", 1:30, "R")
  )),
  `floats, which only we compensate` = list(keywords = c(SPILL = spillover_text(spillover)))
)
report(lapply(forms, function(form) {
  path <- do.call(fcs_file, c(list(x, in_header = isTRUE(form$bytes == 2)), form))
  on.exit(unlink(path))
  ours <- function(threads) {
    withr::local_options(vptsne.threads = threads)
    median(replicate(5, seconds(read_fcs(path))))
  }
  peer <- median(flowio(paste(
    "for _ in range(5):", "  start = time.perf_counter(); flowio.FlowData(path).as_array()",
    "  print(time.perf_counter() - start)", sep = "\n"
  ), path))
  times <- c(`read_fcs() s` = ours(2), `on one thread` = ours(1), `FlowIO s` = peer)
  c(times, ratio = peer / times[[1]])
}), "1,000,000 events of 30 channels", 2)

# Maps copies of one file of enlarged marrow, in a new process. FILES lists the numbers of copies.
need_data("marrow")
task <- scorer$load_task("marrow")
enlarge <- marrow_enlarger(task)
as_marrow_file <- function(n) {
  x <- `colnames<-`(5 * sinh(enlarge(n)), paste0("CD", 1:23))
  fcs_file(x, keywords = c(`$CYT` = "CyTOF"), in_header = FALSE)
}
fit <- vptsne(as_marrow_file(40000), seed = 1)
path <- as_marrow_file(1e6)
sizes <- as.numeric(strsplit(Sys.getenv("FILES", "1,4,12"), ",")[[1]])
report(for_each(paste(sizes), function(size) {
  map_files <- function(paths, arguments) object.size(map_sample(arguments[[1]], paths))
  run <- in_new_process(map_files, opener(rep, path, as.numeric(size)), fit)
  megabytes <- c(`result MB` = run$result, `as matrices MB` = 8 * 23e6 * as.numeric(size)) / 2^20
  c(run$cost[c("s", "peak MB")], megabytes)
}), "files of 1,000,000 events", 0)
