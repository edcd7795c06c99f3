# Makes the simulated files in inst/extdata/simulated, for the help pages and the cytometry
# vignette.
source("tests/testthat/helper-fcs.R")
folder <- "inst/extdata/simulated"
dir.create(folder, showWarnings = FALSE, recursive = TRUE)

set.seed(1)
draw <- function(sizes) sample(rep(names(blood_types), sizes))
gates <- draw(c(900, 550, 300, 250, 400, 0))
writeLines(gates, file.path(folder, "healthy_gates.txt"))
# The second patient was stained by another lab, which names and orders its channels differently.
invisible(file.copy(overwrite = TRUE, to = folder, c(
  blood_file(gates, "healthy"),
  blood_file(draw(c(420, 300, 140, 130, 210, 0)), "patient_1", seed = 2),
  blood_file(
    draw(c(380, 290, 80, 130, 200, 120)), "patient_2", seed = 3, gain = 1.8,
    markers = paste(blood_panel, names(blood_panel)), order = 8:1
  )
)))
