# From the engine's answers to the object that `map_sample()` returns.

new_mapping <- function(query, samples, keys, fits, answers, call) {
  object <- query$object
  found <- number_populations(query, samples, fits, answers$population, call)
  embedding <- answers$places
  if (any(found$of_cell > 0)) {
    embedding <- run_engine("islands", list(
      reference = object$embedding + 0, embedding = embedding, population = found$of_cell,
      within = answers$within
    ), query$threads, call = call)
  }
  cells <- per_cell(query$cells, c(label_columns(object$labels, answers), list(
    novelty = answers$novelty, novel = found$of_cell > 0,
    population = replace(found$of_cell, found$of_cell == 0, NA), sample = samples
  )))
  effects <- by_feature(object, lapply(fits, `[[`, "summary"), "shifts")
  colnames(effects) <- levels(samples)
  labels <- reference_labels(object)
  populations <- describe_populations(cells, found$changes, labels)
  structure(list(
    embedding = name_matrix(embedding, query$cells$cell_names, colnames(object$embedding)),
    cells = cells,
    populations = populations,
    samples = describe_samples(query, cells, fits, effects),
    differences = found$changes,
    effects = effects,
    evidence = describe_evidence(query, keys, cells, populations, found, call),
    composition = describe_composition(labels, nrow(object$embedding), cells, populations),
    reference = object$embedding,
    reference_labels = labels,
    assay = query$cells$origin$assay
  ), class = "vptsne_mapping")
}

no_answers <- function(object) {
  none <- matrix(0, 0, length(object$labels))
  list(
    places = object$embedding[0, , drop = FALSE], novelty = numeric(), population = numeric(),
    labels = none, confidence = none
  )
}

# The first label column is `label`. If there are several, each also goes by its own name. The
# engine numbers an unlabelled cluster past the last label, which gives `NA`.
label_columns <- function(labels, answers) {
  if (length(labels) == 0) {
    none <- rep(NA, length(answers$novelty))
    return(list(label = as.character(none), confidence = as.numeric(none)))
  }
  pairs <- lapply(seq_along(labels), function(i) {
    list(label = labels[[i]][answers$labels[, i]], confidence = answers$confidence[, i])
  })
  named <- Map(function(pair, name) {
    stats::setNames(pair, paste0(names(pair), "_", name))
  }, pairs, names(labels))
  c(pairs[[1]], if (length(labels) > 1) do.call(c, named))
}

# Populations that several samples share are made one, and all are numbered from the largest.
number_populations <- function(query, samples, fits, within_sample, call) {
  lists <- lapply(fits, function(fit) as.list(fit$populations))
  populations <- do.call(c, lists)
  part <- (c(0, cumsum(lengths(lists)))[samples] + within_sample) * (within_sample > 0)
  sizes <- tabulate(part, length(populations))
  united <- seq_along(populations)
  if (sum(lengths(lists) > 0) > 1) {
    arguments <- list(states = query$object$parameters$states, populations = populations)
    united <- run_engine("unite", arguments, query$threads, call = call) + 1
  }
  totals <- tabulate(united[part], length(populations))
  number <- match(united, order(-totals)[seq_len(sum(totals > 0))], 0)
  weights <- Matrix::sparseMatrix(
    which(number > 0), number[number > 0], x = (sizes / totals[united])[number > 0],
    dims = c(length(number), max(number, 0))
  )
  excess <- by_feature(query$object, populations, "excess")
  differences <- as.matrix(replace(excess, is.na(excess), 0) %*% weights)
  colnames(differences) <- seq_len(ncol(differences))
  list(
    of_cell = as.integer(c(0, number)[part + 1]), changes = differences,
    features = features_in(populations)
  )
}

# Positions among the reference's, from 0.
features_in <- function(parts) {
  sort(unique(as.numeric(unlist(lapply(parts, `[[`, "features")))))
}

feature_names_of <- function(object, features) {
  object$features[features + 1] %||% as.character(features + 1)
}

# [features, parts], over the features that any part has. Genes' changes become log2 folds.
by_feature <- function(object, parts, name) {
  features <- features_in(parts)
  values <- vapply(parts, function(part) part[[name]][match(features, part$features)], features)
  names <- feature_names_of(object, features)
  values <- matrix(values, length(features), length(parts), dimnames = list(names, NULL))
  if (has_rates(object)) values / log(2) else values
}

# Up to `count` rows that are notably high in this column, highest first.
leading_rows <- function(changes, column, count) {
  values <- changes[, column]
  notable <- which(values >= clamp(max(abs(values), 0, na.rm = TRUE) / 4, 0.5, 1))
  utils::head(notable[order(-values[notable])], count)
}

# For each column, the names of ten of those as one string.
leading_features <- function(changes) {
  names_of <- function(column) toString(rownames(changes)[leading_rows(changes, column, 10)])
  vapply(seq_len(ncol(changes)), names_of, "")
}

describe_populations <- function(cells, differences, labels) {
  members <- unname(split(seq_len(nrow(cells)), cells$population))
  kinds <- known_kinds(cells, labels)
  usual <- function(own) own[match(which.max(tabulate(kinds[own])), kinds[own])]
  data.frame(
    population = seq_along(members), cells = lengths(members),
    label = cells$label[vapply(members, usual, 0L)],
    # Sorted, so that the cells' order cannot change the rounding.
    novelty = vapply(members, function(own) mean(sort(cells$novelty[own])), 0),
    gained = leading_features(differences), lost = leading_features(-differences)
  )
}

describe_samples <- function(query, cells, fits, effects) {
  count <- function(samples) tabulate(samples, length(fits))
  depth <- vapply(fits, function(fit) fit$summary$depth, 0) / query$object$parameters$states$depth
  data.frame(
    sample = levels(cells$sample), cells = count(cells$sample),
    novel = count(cells$sample[cells$novel]), shared = rep(sum(query$slots > 0), length(fits)),
    depth = replace(depth, !is.finite(depth), NA),
    effect = unname(sqrt(colMeans(effects^2, na.rm = TRUE))),
    raised = leading_features(effects), lowered = leading_features(-effects)
  )
}
