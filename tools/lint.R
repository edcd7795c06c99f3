# Lints all R code, tests and scripts included. The package must be installed.
library(testthat)

# lintr reads a file at a time, so it is shown what the tests and the benchmarks share.
source("tests/testthat/helper-data.R")
source("tests/testthat/helper-samples.R")
source("tests/testthat/helper-fcs.R")
scorer <- new.env()
for (line in c(parse("bench/common.R"), parse("bench/papers.R"), parse("bench/peers.R"))) {
  if (rlang::is_call(line, "<-") && rlang::is_call(line[[3]], "function")) eval(line)
}

# The scorers are kept as they were written, so that they stay independent of what they judge.
styles <- paste0(c("commented_code", "line_length", "object_name", "object_usage"), "_linter")
as_written <- sapply(styles, function(style) Inf, simplify = FALSE)
scorers <- list(quality.R = as_written, mapping.R = as_written, `real-samples.R` = as_written)
bench <- lintr::lint_dir("bench", exclusions = scorers)
lints <- c(lintr::lint_package(), bench, lintr::lint_dir("tools"))
invisible(lapply(lints, print))

# Of two definitions with one name, the later would silently replace the earlier.
definitions <- Filter(function(line) rlang::is_call(line, "<-"), do.call(c, lapply(
  dir("R", full.names = TRUE), function(file) as.list(parse(file))
)))
defined <- vapply(definitions, function(line) deparse1(line[[2]]), "")
for (name in defined[duplicated(defined)]) message("`", name, "` is defined twice in R/.")
quit(status = length(lints) > 0 || anyDuplicated(defined) > 0)
