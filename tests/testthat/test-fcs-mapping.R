gates <- rep(names(blood_types)[1:5], 160)
truth <- rep(names(blood_types), 50)
quiet_fit <- function(...) suppressMessages(quick_fit(...))
reference <- blood_file(gates, "reference")
fit <- quiet_fit(reference, labels = gates)
study <- c(
  blood_file(truth, "a", seed = 2),
  blood_file(truth, "b", seed = 3, gain = 1.5, order = 8:1, markers = tolower(blood_panel))
)
mapped <- map_sample(fit, study)
is_known <- truth != "Blast"

test_that("a file gives what its matrix does, with the instrument's transform", {
  expect_message(quick_fit(reference, vae = NULL), "Leaving out 3 channels.*FSC-A.*Time")
  x <- suppressMessages(read_fcs(reference))
  expect_identical(quick_fit(x, labels = gates), fit)
  expect_identical(predict(fit, reference), fit$embedding)
  expect_output(print(fit), "Simulated, flow cytometry.*asinh\\(x / 150\\)")
  cofactor <- function(x, ...) {
    spec <- quiet_fit(fcs_file(x, ...), vae = NULL)$settings$preprocess
    if (spec$transform == "asinh") spec$cofactor
  }
  dyes <- blood(gates)
  expect_equal(cofactor(dyes, keywords = c(`$CYT` = "Helios")), 5)
  spectral <- stats::setNames(rep(2^22, 8), paste0("$P", 1:8, "R"))
  expect_equal(cofactor(16 * dyes, keywords = spectral), 2400)
  expect_null(cofactor(asinh(dyes / 150)))
})

test_that("each file is a sample, mapped as if alone", {
  expect_equal(mapped$cells$sample, factor(rep(c("a", "b"), each = 300)))
  expect_equal(mapped$cells$label[is_known], rep(truth[is_known], 2))
  expect_equal(mapped$cells$population, rep(ifelse(is_known, NA, 1), 2))
  alone <- map_sample(fit, study[2])
  expect_equal(alone$cells$novelty, mapped$cells$novelty[301:600])
  expect_equal(alone$samples$sample, "b")

  third <- blood_file(truth, "a", seed = 4)
  expect_equal(anyDuplicated(map_sample(fit, c(study, third))$samples$sample), 0)
  paired <- map_sample(fit, c(study, third), sample = c("x", "y", "x"))
  matrices <- lapply(c(study, third), read_fcs, unname(blood_panel))
  by_cell <- map_sample(fit, do.call(rbind, matrices), rep(c("x", "y", "x"), each = 300))
  expect_equal(paired[c("embedding", "cells")], by_cell[c("embedding", "cells")])
  empty <- fcs_file(blood(truth)[0, ], blood_panel, name = "none")
  expect_equal(map_sample(fit, c(empty, study))$cells, mapped$cells)
  expect_error(map_sample(fit, Sys.glob("none/*.fcs")), "Sys.glob")
})

test_that("markers are matched across dyes, and by detector only where a file names none", {
  expected <- predict(fit, study[1])
  with_markers <- function(markers) blood_file(truth, seed = 2, markers = markers)
  tagged <- with_markers(paste(blood_panel, rev(names(blood_panel))))
  expect_message(expect_equal(predict(fit, tagged), expected), '"CD3 BV510-A" as "CD3"')
  expect_equal(suppressMessages(predict(fit, with_markers(rep(NA, 8)))), expected)
  other <- with_markers(replace(blood_panel, 7, "CD117"))
  alone <- with_one_warning(predict(fit, other), "lacks.*CD34")
  together <- with_one_warning(predict(fit, c(study[1], other)), '"tube" lacks "CD34"')
  expect_equal(together, rbind(expected, alone))
  found <- with_one_warning(map_sample(fit, c(study[1], other)), "CD34")
  expect_equal(found$samples$shared, c(8, 7))
  foreign <- with_markers(paste0("CD", 101:108))
  expect_error(predict(fit, foreign), "0 of the model's 8.*CD101")
  expect_error(predict(fit, c(study[1], foreign)), '"tube" lacks')
})

test_that("any channel can be asked for, and the model then finds it", {
  spec <- preprocess_spec(features = c("cd4", "SSC-A", "FITC-A"), scale = TRUE)
  own <- quiet_fit(reference, preprocess = spec, vae = NULL)
  expect_equal(own$features, c("CD4", "SSC-A", "CD3"))
  expect_identical(expect_silent(predict(own, reference)), own$embedding)
})

test_that("a reference's files are its batches, unless they are its gates", {
  batched <- quiet_fit(study, labels = rep(truth, 2))
  expect_equal(batched$batches, mapped$cells$sample)
  expect_equal(expect_silent(predict(batched, study[2])), batched$embedding[301:600, ])
  names <- names(blood_types)[1:5]
  files <- vapply(1:5, function(at) blood_file(rep(names[at], 150), names[at], seed = at), "")
  gated <- quiet_fit(files, labels = rev(stats::setNames(nm = names)))
  expect_null(gated$batches)
  expect_equal(map_sample(gated, study[1])$cells$label[is_known], truth[is_known])
  expect_error(quiet_fit(files, labels = 1:4), "750 cells.*5 files")
  odd <- blood_file(truth, markers = replace(blood_panel, 7, "CD117"))
  narrow <- with_one_warning(quiet_fit(c(study[1], odd), vae = NULL), "CD34.*CD117")
  expect_equal(narrow$features, unname(blood_panel[-7]))
})

test_that("written files have the original events and keywords, and the results", {
  folder <- tempfile()
  written <- write_fcs(mapped, folder)
  expect_equal(basename(written), c("a.fcs", "b.fcs"))
  names <- utils::read.csv(file.path(folder, "vptsne_labels.csv"))
  for (compensate in c(FALSE, TRUE)) {
    x <- read_fcs(written[2], "all", compensate)
    expect_identical(x[, 1:11], read_fcs(study[2], "all", compensate)[, ])
  }
  cells <- mapped$cells[301:600, ]
  expect_equal(x[, 12:13], mapped$embedding[301:600, ], tolerance = 1e-6)
  expect_equal(names$label[x[, "VPTSNE_label"]], cells$label)
  expect_equal(x[, "VPTSNE_novelty"], cells$novelty, tolerance = 1e-6)
  expect_equal(x[, "VPTSNE_population"], as.numeric(cells$novel))
  expect_equal(attr(x, "keywords")[c("$CYT", "VPTSNE_LABELS")], list(
    `$CYT` = "Simulated", VPTSNE_LABELS = paste(names$label, collapse = ",")
  ))

  again <- map_sample(fit, written)
  expect_equal(again$cells, mapped$cells)
  expect_equal(read_fcs(write_fcs(again, tempfile())[2], "all")[, ], x[, ])
  expect_equal(write_fcs(mapped, folder), written)
  expect_error(write_fcs(again, folder), "overwrite an input")
  expect_error(write_fcs(mapped, dirname(study[2])), "overwrite an input")
  expect_equal(dir(dirname(study[2])), "b.fcs")
  expect_error(write_fcs(mapped, dirname(blood_file(truth, "a"))), "another original")
  expect_error(write_fcs(map_sample(fit, x[, 3:10]), folder), "not of whole FCS files")
})

test_that("integers of any amplifier are written without loss, unless the file has changed", {
  x <- cbind(round(abs(blood(truth))), Time = 2^31 + 1:300, `FSC-H` = 1:300)
  keywords <- c(`$P10E` = "4,0", `$P10R` = 1024, `$P1G` = 2, NOTE = "a|b/c")
  path <- fcs_file(x, c(blood_panel, NA, NA), keywords, "I", endian = "big", version = "2.0")
  own <- suppressWarnings(map_sample(fit, path))
  written <- read_fcs(write_fcs(own, tempfile()), "all")
  expect_identical(written[, 1:10], read_fcs(path, "all")[, ])
  expect_equal(attr(written, "keywords")$NOTE, "a|b/c")
  file.copy(study[1], path, overwrite = TRUE)
  expect_error(write_fcs(own, tempfile()), "changed since")
})

test_that("flowCore's frames and sets are read as their files are", {
  # These have the slots of flowCore 2.15's classes.
  define <- function(name, ...) methods::setClass(name, list(...), where = globalenv())
  classes <- c("Annotated", "flowFrame", "flowSet")
  withr::defer(lapply(classes, methods::removeClass, where = globalenv()))
  annotated <- define("Annotated", data = "data.frame")
  frame <- define("flowFrame", exprs = "matrix", parameters = "Annotated", description = "list")
  set <- define("flowSet", frames = "environment", phenoData = "Annotated")
  as_frame <- function(path, compensate = FALSE, change = identity) {
    x <- read_fcs(path, "all", compensate)
    names <- data.frame(name = attr(x, "fcs")$detectors, desc = colnames(x), maxRange = 262143)
    values <- change(`colnames<-`(x[, ], names$name))
    keywords <- list(SPILL = blood_spillover)
    frame(exprs = values, parameters = annotated(data = names), description = keywords)
  }
  expect_equal(predict(fit, as_frame(reference)), fit$embedding, tolerance = 1e-5)
  done <- with_one_warning(predict(fit, as_frame(reference, TRUE)), "compensated already")
  expect_equal(done, fit$embedding, tolerance = 1e-5)
  transformed <- as_frame(reference, TRUE, function(x) asinh(x / 150))
  placed <- suppressMessages(predict(fit, transformed, values = "transformed"))
  expect_equal(placed, done, tolerance = 1e-4)
  frames <- list2env(list(b = as_frame(study[2]), a = as_frame(study[1])))
  both <- set(frames = frames, phenoData = annotated(data = data.frame(row.names = c("a", "b"))))
  columns <- c("label", "sample")
  expect_equal(map_sample(fit, both)$cells[columns], mapped$cells[columns])
  expect_equal(levels(quiet_fit(both, vae = NULL)$batches), c("a", "b"))
})
