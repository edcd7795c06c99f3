library(testthat)
library(vptsne)

test_check("vptsne")
