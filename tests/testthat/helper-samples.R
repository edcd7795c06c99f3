# Simulated references and samples of genes or markers, for the tests of map_sample().

# Counts[cells, p genes], where `types` numbers each cell's type and a type raises 12 genes of its
# own. `lab` is the seed of a lab's effect, which multiplies each gene by a factor.
sample_counts <- function(types, seed = 1, lab = NULL, depth = 1, p = 400) {
  base <- withr::with_seed(99, rgamma(p, shape = 0.6, rate = 0.3)) + 0.02
  base[1:72] <- 0.1
  if (!is.null(lab)) base <- base * lab_factors(lab, p)
  boost <- 1 + 80 * outer(types, (seq_len(p) - 1) %/% 12 + 1, "==")
  withr::with_seed(seed, {
    means <- boost * outer(depth * rlnorm(length(types), sdlog = 0.3), base)
    x <- matrix(as.numeric(rnbinom(length(means), mu = means, size = 10)), length(types))
  })
  dimnames(x) <- list(paste0("cell", seed, ".", seq_along(types)), paste0("gene", seq_len(p)))
  x
}

lab_factors <- function(lab, p = 400) {
  withr::with_seed(lab, rlnorm(p, sdlog = 0.8))
}

markers_of <- function(type) {
  paste0("gene", 12 * (type - 1) + 1:12)
}

# A panel on which each type is bright in two markers. `lab` shifts and stretches every marker.
sample_panel <- function(types, seed = 1, lab = NULL) {
  bright <- outer(types, (1:12 - 1) %/% 2 + 1, "==")
  x <- 4 * bright + withr::with_seed(seed, rnorm(length(bright), sd = 0.4))
  if (!is.null(lab)) {
    x <- withr::with_seed(lab, t(t(x) * runif(12, 0.75, 1.3) + runif(12, -1, 1)))
  }
  dimnames(x) <- list(paste0("cell", seed, ".", seq_along(types)), paste0("CD", 1:12))
  x
}

sample_logged <- function(...) {
  log_normalise(sample_counts(...), base = 2)
}

sample_makers <- list(counts = sample_counts, logged = sample_logged, panel = sample_panel)

# A model of four types, "a" to "d".
labelled_fit <- function(make = sample_counts, ..., labels = letters[groups(600, 4)]) {
  quick_fit(make(groups(600, 4)), labels = labels, ...)
}

log_normalise <- function(x, total = 1e4, base = exp(1)) {
  log1p(total * x / rowSums(x)) / log(base)
}

# Counts that are no longer whole numbers, as after ambient RNA is removed.
fractional <- function(x, seed = 1) {
  x * withr::with_seed(seed, runif(length(x), 0.7, 1))
}

# The value of `code`, which must give one warning and no other.
with_one_warning <- function(code, pattern) {
  warnings <- capture_warnings(value <- code)
  expect_length(warnings, 1)
  expect_match(gsub("\\s+", " ", warnings[1]), pattern)
  value
}

# sample_counts() with 600 more genes that are seldom detected, as most are in real data.
rare_genes <- function(types, seed) {
  rare <- withr::with_seed(seed, matrix(rpois(600 * length(types), 0.01), length(types)))
  cbind(sample_counts(types, seed), `colnames<-`(rare, paste0("rare", 1:600)))
}

pick <- function(...) {
  list(...)[[sample.int(...length(), 1)]]
}

# A function of `n` and `seed` that makes cells. The kind and scale of their values are picked at
# random, once.
random_source <- function() {
  width <- pick(1, 3, 12)
  depth <- pick(0.02, 1, 50)
  genes <- function(n, seed) {
    sample_counts(groups(n, 3), seed, depth = depth, p = 100) + (seq_len(100 * n) <= n)
  }
  panel <- function(n, seed) sample_panel(groups(n, 3), seed)[, seq_len(width), drop = FALSE]
  unit <- pick(1e-8, 1, 1e8)
  pick(
    genes, panel, function(...) fractional(genes(...)), function(...) log_normalise(genes(...)),
    function(...) log1p(genes(...)), function(...) 5 * sinh(1.3 * panel(...)),
    function(...) unit * panel(...), function(...) round(panel(...) / 3),
    function(...) (genes(...) > 1) + 0
  )
}

# Four known types and a fifth, "novel 1", with 60 cells each.
five_types <- function(fit = labelled_fit(make), make = sample_counts, ...) {
  map_sample(fit, make(groups(300, 5), seed = 2, lab = 1), ...)
}
