# Lints all R code, tests and scripts included. The package must be installed.
library(testthat)
lints <- c(lintr::lint_package(), lintr::lint_dir("bench"), lintr::lint_dir("tools"))
invisible(lapply(lints, print))
quit(status = length(lints) > 0)
