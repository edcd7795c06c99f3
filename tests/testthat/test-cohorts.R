types <- groups(600, 4)
x <- sample_counts(types)
fit <- quick_fit(x, labels = types)
# Four samples from another lab, all with a type that the reference lacks. In the last two, type 2
# has five genes raised tenfold, and the last also has a sixth type.
truth <- c(rep(groups(150, 5), 3), groups(180, 6))
donor <- rep(c("c1", "c2", "p1", "p2"), c(150, 150, 150, 180))
new <- sample_counts(truth, 2, lab = 1)
raised <- utils::head(names(sort(-colMeans(new[, 101:200]))), 5)
responding <- truth == 2 & startsWith(donor, "p")
new[responding, raised] <- 10 * new[responding, raised]
mapped <- map_sample(fit, new, donor, control = c("c1", "c2"), probabilities = TRUE)

test_that("a label that differs from the controls responds, and the lab's effect is no response", {
  expect_equal(mapped$responses[1:2], data.frame(label = 2, sample = c("p1", "p2")))
  expect_setequal(strsplit(mapped$responses$gained[1], ", ")[[1]], raised)
  expect_equal(mapped$cells$label[truth < 5], truth[truth < 5])
  expect_output(print(mapped), 'Response of 2 in "p1"')
  expect_equal(mapped$samples$control, c(TRUE, TRUE, FALSE, FALSE))
  expect_equal(nrow(map_sample(fit, new[1:300, ], donor[1:300], control = "c1")$responses), 0)
  expect_identical(map_sample(fit, new, donor)$cells, mapped$cells)
  expect_error(map_sample(fit, new, donor, control = "c3"), '"c3".*no sample')
  expect_error(map_sample(fit, new, donor, control = donor), "every sample")
})

test_that("what varies as much among the controls is no response", {
  varied <- map_sample(fit, new, donor, control = c("c1", "c2", "p1"))
  expect_equal(nrow(varied$responses), 0)
})

test_that("a population that the controls have too is marked", {
  of_type <- function(type) mapped$cells$population[match(type, truth)]
  expect_equal(mapped$populations$in_controls[of_type(5:6)], c(TRUE, FALSE))
  expect_true(all(is.na(map_sample(fit, new, donor)$populations$in_controls)))
})

test_that("markers respond too, with or without labels, and a control may be given by its path", {
  gates <- rep(names(blood_types)[1:5], 100)
  dimmed <- list(Monocyte = c(`HLA-DR` = 0.2))
  files <- c(blood_file(gates, "a", seed = 2), blood_file(gates, "b", seed = 3, changes = dimmed))
  for (labels in list(gates, NULL)) {
    own <- suppressMessages(quick_fit(blood_file(gates), labels = labels))
    found <- map_sample(own, files, control = files[1])$responses
    expect_equal(c(found$sample, found$gained, found$lost), c("b", "", "HLA-DR"))
    expect_match(found$label, "Monocyte|CD14")
  }
})

test_that("counts are of each sample's labels and populations", {
  kinds <- ifelse(mapped$cells$novel, paste("novel", mapped$cells$population), mapped$cells$label)
  expect_equal(mapped$counts, table(sample = donor, label = kinds))
  expect_equal(unname(colSums(mapped$counts)), mapped$composition$cells)
})

test_that("each label's markers have their means on both sides", {
  found <- mapped$markers
  expect_equal(found$label, rep(1:4, each = 5))
  rates <- function(x) 1e4 * x / rowSums(x)
  by_label <- function(x, labels) (rowsum(rates(x), labels) / c(table(labels)))
  mean_of <- function(x, labels) by_label(x, labels)[cbind(found$label, found$feature)]
  expect_equal(found$reference, mean_of(x, types), tolerance = 0.02)
  expect_equal(found$query, mean_of(new, truth), tolerance = 0.02)
  expect_equal(unname(apply(by_label(x, types)[, found$feature], 2, which.max)), found$label)
  panel <- map_sample(quick_fit(blobs(), labels = groups(300)), blobs(seed = 2))$markers
  own <- rowsum(blobs(seed = 2), groups(300)) / 100
  expect_equal(panel$query, own[cbind(panel$label, panel$feature)], tolerance = 1e-3)
})

test_that("probabilities agree with the label, its confidence and the runner-up", {
  chances <- mapped$probabilities
  expect_equal(unname(rowSums(chances)), rep(1, 630), tolerance = 1e-5)
  ranks <- unname(apply(-chances, 1, order))
  expect_equal(ranks[1, ], mapped$cells$label)
  expect_equal(ranks[2, ], mapped$cells$runner_up)
  expect_equal(unname(apply(chances, 1, max)), mapped$cells$confidence)
  expect_null(map_sample(fit, new)$probabilities)
})

test_that("carried values are predicted in their own units, also if some are missing", {
  curve <- function(n, seed) {
    withr::with_seed(seed, {
      time <- runif(n, 0, 3)
      list(time = time, x = cbind(sin(time), cos(time), time %% 2 < 1, 0) + rnorm(4 * n, sd = 0.05))
    })
  }
  known <- curve(800, 1)
  query <- curve(300, 2)
  carry <- data.frame(time = 1e6 + known$time, wave = replace(sin(2 * known$time), 1:400, NA))
  own <- quick_fit(known$x, carry = carry)
  found <- map_sample(own, query$x)$carried
  expect_lt(mean(abs(found[, "time"] - 1e6 - query$time)), 0.1)
  expect_lt(mean(abs(found[, "wave"] - sin(2 * query$time))), 0.15)
  expect_identical(own$embedding, quick_fit(known$x)$embedding)
  expect_error(quick_fit(known$x, carry = letters[groups(800)]), "must be numbers")
})

# A mapping of samples with these numbers of cells of the four labels.
with_counts <- function(counts) {
  cells <- mapped$cells[rep(match(1:4, truth)[col(counts)], counts), ]
  cells$sample <- factor(paste0("s", rep(row(counts), counts)))
  replace(mapped, c("cells", "samples"), list(cells, data.frame(sample = levels(cells$sample))))
}
usual <- withr::with_seed(1, matrix(round(200 * exp(rnorm(32, sd = 0.1))), 8))
group <- rep(c("a", "b"), each = 4)

test_that("a thinned label is found, and the others are not called for making up its share", {
  skip_if_not_installed("limma")
  counts <- usual
  counts[5:8, 3] <- counts[5:8, 3] %/% 4
  found <- compare_samples(with_counts(counts), rev(stats::setNames(group, paste0("s", 1:8))))
  expect_equal(found$label[1], "3")
  expect_equal(found$log_fold[1], -2, tolerance = 0.1)
  expect_equal(found$fdr < 0.05, c(TRUE, FALSE, FALSE, FALSE))
  expect_equal(found$group_share[1], mean((counts[, 3] / rowSums(counts))[5:8]))
  turned <- compare_samples(with_counts(counts), factor(group, c("b", "a")))
  expect_equal(turned$log_fold, -found$log_fold)
  three <- compare_samples(with_counts(counts), c("a", "a", "c", "c", "b", "b", "b", NA))
  expect_equal(with(three[1, ], c(label, group, group_samples)), c("3", "b", "3"))
})

test_that("pairs and covariates take out what they explain", {
  skip_if_not_installed("limma")
  by_donor <- rep(c(1, 3, 9, 27), 2)
  study <- with_counts(cbind(round(usual[, 1] * by_donor * rep(1:2, each = 4)), usual[, -1]))
  p_value <- function(...) with(compare_samples(study, group, ...), p_value[label == "1"])
  expect_gt(p_value(), 0.1)
  expect_lt(p_value(pair = rep(1:4, 2)), 0.001)
  expect_lt(p_value(covariates = data.frame(age = log(by_donor))), 0.001)
  expect_error(p_value(pair = group), "cannot be told apart")
  expect_error(compare_samples(study, group[-1]), "each of the 8 samples")
})

test_that("without replicates there are sizes, but no p-values", {
  few <- with_counts(usual[1:3, ])
  found <- with_one_warning(compare_samples(few, c(1, 1, 2)), "no p-values.*2 .1., 1 .2.")
  expect_true(all(is.na(found$p_value) & is.finite(found$log_fold)))
})

test_that("pseudobulks are sums of counts and medians of markers", {
  sums <- pseudobulk(mapped, new)
  kinds <- ifelse(mapped$cells$novel, paste("novel", mapped$cells$population), mapped$cells$label)
  expect_equal(sums[, ], t(rowsum(new, paste(donor, kinds, sep = "_"))))
  expect_equal(sum(attr(sums, "samples")$cells), 630)
  expect_equal(pseudobulk(mapped, Matrix::Matrix(new, sparse = TRUE)), sums)
  expect_error(pseudobulk(mapped, log_normalise(new)), "raw counts")
  expect_error(pseudobulk(mapped, new[-1, ]), "629 cells")
  expect_equal(dim(pseudobulk(map_sample(fit, new[0, ]), new[0, ])), c(ncol(new), 0))
  reduced <- map_sample(quick_fit(unname(blobs())), unname(blobs()))
  expect_equal(sum(pseudobulk(reduced, x[1:300, ])), sum(x[1:300, ]))

  gates <- rep(names(blood_types)[1:5], 60)
  files <- c(blood_file(gates, "a"), blood_file(gates, "b", seed = 2))
  suppressMessages({
    medians <- pseudobulk(map_sample(quick_fit(files[1], labels = gates), files))
    expect_equal(medians[, "b_NK"], apply(read_fcs(files[2])[gates == "NK", ], 2, median))
    # The matrix may have been compensated or edited, so its file is no stand-in for it.
    of_matrix <- map_sample(quick_fit(files[1], labels = gates), read_fcs(files[2]))
    expect_error(pseudobulk(of_matrix), "`newdata` is needed")
  })
})

test_that("objects do all this by their columns, also once they are subset", {
  skip_if_not_installed("limma")
  condition <- substr(donor, 1, 1)
  carrying <- quick_fit(x, labels = types, carry = list(odd = types %% 2))
  seurat <- as_seurat(new, donor = donor, condition = condition)
  sce <- as_sce(new, donor = donor, condition = condition)
  objects <- list(
    MapVPTSNE(seurat, carrying, "donor", control = c("c1", "c2"), verbose = FALSE),
    mapVPTSNE(sce, carrying, "donor", control = c("c1", "c2"))
  )
  for (object in objects) {
    expect_equal(compare_samples(object, "condition"), compare_samples(mapped, condition))
    expect_equal(pseudobulk(object), pseudobulk(mapped, new))
    expect_equal(colnames(pseudobulk(object[, donor == "c2"]))[1], "c2_1")
    expect_equal(unname(round(object$vptsne_carried_odd[truth < 5])), truth[truth < 5] %% 2)
    expect_error(compare_samples(object, "vptsne_label"), "differs among the cells")
  }
})

test_that("a study's pictures and report name its samples, markers and findings", {
  skip_if_not_installed("limma")
  written <- function(...) {
    path <- withr::local_tempfile()
    withr::with_pdf(path, plot(mapped, ...), compress = FALSE, useKerning = FALSE)
    sub(".*[(](.*)[)] Tj$", "\\1", grep("Tj$", readLines(path), value = TRUE, useBytes = TRUE))
  }
  expect_true(all(donor %in% written(by = "sample")))
  expect_true(all(c("control", "other", "novel 1") %in% written(type = "shares")))
  expect_true(all(mapped$markers$feature %in% written(type = "markers")))
  findings <- as.character(report_findings(mapped, compare_samples(mapped, c(1, 1, 2, 2))))
  expect_match(findings, "2 differs from the controls in 2 samples")
  expect_match(findings, "the controls have it too")
})
