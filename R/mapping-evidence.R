# What a mapping keeps for its pictures: the features that mark each novel population, and how many
# cells each label has.

# The most cells of a group that its means are computed from.
evidence_cells <- 500
# A population is named on the map by this many gained features, or lost ones if it gained none.
naming_features <- 3

# The mapping's `evidence`: a row for each novel population, leading feature and group of cells.
# Large groups are subsampled by the cells' `keys`, from `screen_cells()`.
describe_evidence <- function(query, keys, cells, populations, found, call) {
  subsample <- function(rows) utils::head(rows[order(keys[rows])], evidence_cells)
  groups <- Map(function(population, label) {
    # Cells without a label may be of several types, so they make no group.
    known <- which(cells$label == label & is_known(cells))
    novel <- which(cells$population == population)
    lapply(c(list(novel = novel), if (length(known) >= 5) list(sample = known)), subsample)
  }, populations$population, populations$label)
  none <- data.frame(
    population = integer(), feature = character(), group = character(), mean = numeric(),
    share = numeric()
  )
  if (length(groups) == 0) {
    return(none)
  }
  with_packing_scope(call = call, {
    rows <- sort(unique(unlist(groups)))
    held <- load_cells(query$cells, rows, query$threads, call, query$workers)
    do.call(rbind, c(list(none), lapply(populations$population, function(i) {
      label <- match(populations$label[i], query$object$labels[[1]], 0)
      signs <- candidate_features(found$changes[, i], found$features)
      measured <- measure_features(query, held, groups[[i]], signs$feature, label, call)
      cbind(population = i, shown_features(measured, signs, query$object))
    })))
  })
}

# Up to ten most gained and ten most lost features, each with the `sign` of its change. If no change
# is notable, the one feature that changed most.
candidate_features <- function(changes, features) {
  changes <- cbind(changes)
  rows <- c(leading_rows(changes, 1, 10), leading_rows(-changes, 1, 10))
  if (length(rows) == 0) rows <- which.max(abs(changes))
  data.frame(feature = features[rows], sign = ifelse(changes[rows] < 0, -1, 1))
}

# The features' `means`, and the `shares` of cells that express them. Both are [groups, features],
# with a last row for the reference's nearest type.
measure_features <- function(query, held, groups, features, label, call) {
  found <- run_engine("evidence", c(query$object$parameters[c("preprocessor", "states")], list(
    cells = engine_cells(gathered_cells(held, unlist(groups, use.names = FALSE)), query$slots),
    question = list(
      features = sort(features), groups = rep(seq_along(groups) - 1, lengths(groups)), label = label
    )
  )), query$threads, call = call)
  found$shares <- rbind(pmin(found$shares, 1), NA)
  if (!has_rates(query$object)) found$shares[] <- NA
  lapply(found, function(values) {
    name_matrix(values[, rank(features), drop = FALSE], c(names(groups), "reference"), NULL)
  })
}

# The rows to show for up to six gained and three lost features. Changes are measured against a
# blend of types, so a feature may not differ from the nearest type alone. Such a feature is skipped
# unless it is in the population's name.
shown_features <- function(measured, signs, object) {
  means <- measured$means
  levels <- if (has_rates(object)) log1p(means) else means
  gap <- signs$sign * (levels[1, ] - levels[2, ])
  # A mean can come from a few cells, so a gap is ignored if the share of cells goes the other way.
  gap[which(signs$sign * (measured$shares[1, ] - measured$shares[2, ]) < -0.1)] <- 0
  is_in_name <- seq_along(gap) <= naming_features & signs$sign == signs$sign[1]
  is_shown <- is_in_name | gap > if (has_rates(object)) log(1.5) else 0
  first <- function(sign, count) utils::head(which(is_shown & signs$sign == sign), count)
  kept <- c(first(1, 6), rev(first(-1, 3)))
  data.frame(
    feature = rep(feature_names_of(object, signs$feature[kept]), each = nrow(means)),
    group = rownames(means), mean = c(means[, kept]), share = c(measured$shares[, kept])
  )
}

# The mapping's `composition`: a row for each *kind* of cell. The kinds are the reference's labels,
# its unlabelled cells if any, and then the novel populations.
describe_composition <- function(labels, reference_size, cells, populations) {
  counts <- c(table(labels))
  rest <- reference_size - sum(counts)
  if (rest > 0) counts <- c(counts, if (is.null(labels)) c(known = rest) else c(unlabelled = rest))
  codes <- known_kinds(cells, labels)
  novel <- paste("novel", populations$population, recycle0 = TRUE)
  data.frame(
    kind = make.unique(c(names(counts), novel)),
    population = c(rep(NA, length(counts)), populations$population),
    reference = c(unname(counts), 0L * populations$cells),
    cells = c(tabulate(codes[is_known(cells)], length(counts)), populations$cells)
  )
}

# Whether each cell is neither novel nor an artefact.
is_known <- function(cells) {
  !cells$novel & !is_artefact(cells)
}

# Each cell's row of the composition, going by its label alone.
known_kinds <- function(cells, labels) {
  match(as.character(cells$label), levels(labels), nlevels(labels) + 1L)
}

# Each novel population's name in the composition, which differs from every label.
population_kinds <- function(x) {
  x$composition$kind[match(x$populations$population, x$composition$population)]
}

# A [samples, kinds] table of the numbers of cells, without artefacts.
count_kinds <- function(cells, kinds, labels) {
  codes <- kind_codes(cells, labels, sum(is.na(kinds$population)))
  size <- nlevels(cells$sample)
  counts <- tabulate(as.integer(cells$sample) + size * (codes - 1L), size * nrow(kinds))
  names <- list(sample = levels(cells$sample), label = kinds$kind)
  structure(counts, dim = lengths(names, FALSE), dimnames = names, class = "table")
}

# Each cell's row of the composition, or NA for an artefact. The first `count` rows are labels.
kind_codes <- function(cells, labels, count) {
  codes <- known_kinds(cells, labels)
  codes[cells$novel] <- count + cells$population[cells$novel]
  replace(codes, is_artefact(cells), NA)
}
