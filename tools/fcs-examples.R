# Makes the simulated files in inst/extdata/simulated, for the help pages and the cytometry
# vignette.
source("tests/testthat/helper-fcs.R")
folder <- "inst/extdata/simulated"
dir.create(folder, showWarnings = FALSE, recursive = TRUE)

set.seed(1)
draw <- function(sizes) sample(rep(names(blood_types), sizes))
gates <- draw(c(900, 550, 300, 250, 400, 0))
writeLines(gates, file.path(folder, "healthy_gates.txt"))
# The patients have fewer B cells, and their monocytes less HLA-DR. The second also has blasts, and
# was stained by another lab, which names and orders its channels differently.
donor <- function(name, seed, b_cells, blasts = 0, ...) {
  sizes <- c(330, 220, b_cells, 100, 170, blasts) * exp(stats::rnorm(6, sd = 0.12))
  blood_file(draw(round(sizes)), name, seed = seed, ...)
}
dimmed <- list(Monocyte = c(`HLA-DR` = 0.3))
invisible(file.copy(overwrite = TRUE, to = folder, c(
  blood_file(gates, "healthy"),
  unlist(Map(donor, paste0("control_", 1:3), 2:4, 130)),
  unlist(Map(donor, paste0("patient_", c(1, 3)), 5:6, 45, changes = list(dimmed))),
  donor(
    "patient_2", 7, 45, blasts = 100, changes = dimmed, gain = 1.2,
    markers = paste(blood_panel, names(blood_panel)), order = 8:1
  )
)))
