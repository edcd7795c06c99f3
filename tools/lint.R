# Lints all R code, tests and scripts included. The package must be installed.
library(testthat)

# lintr reads a file at a time, so it is shown what the tests and the benchmarks share.
source("tests/testthat/helper-data.R")
scorer <- new.env()
for (line in parse("bench/common.R")) {
  if (rlang::is_call(line, "<-") && rlang::is_call(line[[3]], "function")) eval(line)
}

lints <- c(lintr::lint_package(), lintr::lint_dir("bench"), lintr::lint_dir("tools"))
invisible(lapply(lints, print))
quit(status = length(lints) > 0)
