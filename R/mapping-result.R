# From the engine's answers to the object that `map_sample()` returns.

# An *island* is a free area of the map to which a novel population is moved. Islands avoid a sample
# of about this many known cells; more would cover no more of the map.
max_obstacles <- 2e5

new_mapping <- function(query, samples, is_control, fits, answers, call) {
  object <- query$object
  # Each step over all cells leaves garbage, so it is collected before the lazy `step` is evaluated.
  after_gc <- function(step) {
    collect_garbage(length(samples))
    step
  }
  findings <- lapply(fits, `[[`, "findings")
  clusters <- after_gc(number_clusters(samples, findings, take_answer(answers, "cluster")))
  found <- number_populations(query, findings, clusters, call)
  population <- found$of_cluster[clusters$of_cell]
  embedding <- after_gc(with_islands(query, answers, population, call))
  cells <- per_cell(query$cells, c(after_gc(label_columns(object$labels, answers)), list(
    novelty = answers$novelty, novel = !is.na(population), population = population,
    sample = samples, cluster = clusters$of_cell, artefact = answers$artefact,
    runner_up = (object$labels[[1]] %||% character())[answers$runner_up]
  )))
  rm("labels", "confidence", "runner_up", envir = answers)
  effects <- by_feature(object, lapply(fits, `[[`, "shifts"), "shifts")
  colnames(effects) <- levels(samples)
  labels <- reference_labels(object)
  populations <- after_gc(describe_populations(cells, found$changes, labels))
  composition <- after_gc(describe_composition(labels, nrow(object$embedding), cells, populations))
  counts <- after_gc(count_kinds(cells, composition, labels))
  in_controls <- colSums(counts[is_control, !is.na(composition$population), drop = FALSE]) > 0
  populations$in_controls <- unname(in_controls | if (any(is_control)) FALSE else NA)
  means <- reference_means(query, call)
  structure(list(
    embedding = embedding,
    cells = cells,
    populations = populations,
    samples = cbind(describe_samples(query, cells, fits, effects), control = is_control),
    differences = found$changes,
    effects = effects,
    evidence = after_gc(describe_evidence(query, answers$keys, cells, populations, found, call)),
    composition = composition,
    reference = object$embedding,
    reference_labels = labels,
    assay = query$cells$origin$assay,
    warnings = character(),
    clusters = after_gc(describe_clusters(cells, clusters$novelty, labels)),
    files = query$cells$files,
    counts = counts,
    responses = describe_responses(query, levels(samples), is_control, fits, means),
    markers = describe_markers(query, fits, means),
    probabilities = label_probabilities(query, answers$probabilities),
    carried = carried_values(answers$carried, object$input$carried, query$cells$cell_names)
  ), class = "vptsne_mapping")
}

# The cells' places, with each novel population moved to an island of its own.
with_islands <- function(query, answers, population, call) {
  reference <- query$object$embedding
  embedding <- take_answer(answers, "places")
  novel <- which(!is.na(population))
  if (length(novel) > 0) {
    known <- setdiff(which(answers$keys <= max_obstacles / length(population)), novel)
    embedding[novel, ] <- run_engine("islands", list(
      reference = reference + 0, embedding = embedding[c(novel, known), , drop = FALSE],
      population = c(population[novel], 0 * known), within = answers$within,
      cells = length(population)
    ), query$threads, call = call)[seq_along(novel), ]
  }
  dimnames(embedding) <- list(query$cells$cell_names, colnames(reference))
  embedding
}

# [cells, labels], if asked for. If the reference has an unlabelled cluster, that is the last
# column.
label_probabilities <- function(query, probabilities) {
  labels <- as.character(query$object$labels[[1]])
  if (query$wants_probabilities && length(labels) > 0) {
    names <- make.unique(c(labels, "unlabelled"))[seq_len(ncol(probabilities))]
    name_matrix(probabilities, query$cells$cell_names, names)
  }
}

# The engine's answers for a query with no cells.
no_answers <- function(object) {
  none <- matrix(0, 0, length(object$labels))
  list2env(list(
    places = object$embedding[0, , drop = FALSE], novelty = numeric(), cluster = integer(),
    artefact = character(), labels = none, confidence = none, runner_up = integer(),
    probabilities = matrix(0, 0, length(object$labels[[1]])),
    carried = matrix(0, 0, length(object$input$carried$centre))
  ))
}

# The `label` and `confidence` columns, from the first label column. If there are several, each also
# gives a pair with its name as a suffix. The engine numbers an unlabelled cluster past the last
# label, which gives `NA`.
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

# Numbers the clusters of all samples together, from the largest. Returns each cell's cluster in
# `of_cell`, and for each cluster its `novelty`, its size, and in `part` the position of its novel
# population among all the samples' unmerged populations, or 0.
number_clusters <- function(samples, findings, within_sample) {
  novelty <- lapply(findings, `[[`, "cluster_novelty")
  before <- c(0, cumsum(lengths(lapply(findings, `[[`, "populations"))))
  part <- Map(function(finding, before) {
    (finding$cluster_population + before) * (finding$cluster_population > 0)
  }, findings, before[seq_along(findings)])
  position <- c(1L, cumsum(lengths(novelty)) + 1L)[samples] + within_sample
  sizes <- tabulate(position, sum(lengths(novelty)))
  kept <- order(-sizes)[seq_len(sum(sizes > 0))]
  list(
    of_cell = match(position, kept), novelty = as.numeric(unlist(novelty))[kept],
    part = as.numeric(unlist(part))[kept], sizes = sizes[kept]
  )
}

# Merges the novel populations that several samples share, and numbers all from the largest. Returns
# each cluster's population or NA in `of_cluster`, the `changes` from the nearest known types as
# [features, populations], and those `features`.
number_populations <- function(query, findings, clusters, call) {
  lists <- lapply(findings, function(finding) as.list(finding$populations))
  populations <- do.call(c, lists)
  part <- rep(clusters$part, clusters$sizes * (clusters$part > 0))
  sizes <- tabulate(part, length(populations))
  united <- seq_along(populations)
  if (sum(lengths(lists) > 0) > 1) {
    arguments <- list(populations = populations, tuning = trial_tuning())
    same <- run_engine("unite", arguments, query$threads, call = call)
    united[unlist(same) + 1] <- rep(seq_along(same), lengths(same))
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
    of_cluster = c(NA, number)[clusters$part + 1], changes = differences,
    features = features_in(populations)
  )
}

# The features that any of the `parts` has, as sorted indices from 0 into the reference's features.
features_in <- function(parts) {
  sort(unique(as.numeric(unlist(lapply(parts, `[[`, "features")))))
}

feature_names_of <- function(object, features) {
  object$features[features + 1] %||% as.character(features + 1)
}

# Each part's field `name`, as [features, parts], over the features that any part has. Genes'
# changes become log2 folds.
by_feature <- function(object, parts, name) {
  features <- features_in(parts)
  values <- vapply(parts, function(part) part[[name]][match(features, part$features)], features)
  names <- feature_names_of(object, features)
  values <- matrix(values, length(features), length(parts), dimnames = list(names, NULL))
  if (has_rates(object)) values / log(2) else values
}

# Up to `count` rows that are notably high in this column, highest first. The threshold is a quarter
# of the column's largest magnitude, kept between 0.5 and 1.
leading_rows <- function(changes, column, count) {
  values <- changes[, column]
  notable <- which(values >= clamp(max(abs(values), 0, na.rm = TRUE) / 4, 0.5, 1))
  utils::head(notable[order(-values[notable])], count)
}

# For each column, the names of up to ten leading rows, as one string.
leading_features <- function(changes) {
  names_of <- function(column) toString(rownames(changes)[leading_rows(changes, column, 10)])
  vapply(seq_len(ncol(changes)), names_of, "")
}

# The commonest label of each group of `members`.
usual_labels <- function(cells, members, labels) {
  kinds <- known_kinds(cells, labels)
  usual <- function(rows) rows[match(which.max(tabulate(kinds[rows])), kinds[rows])]
  cells$label[vapply(members, usual, 0L)]
}

describe_clusters <- function(cells, novelty, labels) {
  members <- unname(split(seq_len(nrow(cells)), cells$cluster))
  first <- vapply(members, `[`, 0L, 1)
  data.frame(
    cluster = seq_along(members), size = lengths(members),
    label = usual_labels(cells, members, labels), novelty = novelty,
    population = cells$population[first], sample = as.character(cells$sample[first])
  )
}

describe_populations <- function(cells, differences, labels) {
  members <- unname(split(seq_len(nrow(cells)), cells$population))
  data.frame(
    population = seq_along(members), cells = lengths(members),
    label = usual_labels(cells, members, labels),
    # Sorted, so that the cells' order cannot change the rounding.
    novelty = vapply(members, function(rows) mean(sort(cells$novelty[rows])), 0),
    gained = leading_features(differences), lost = leading_features(-differences)
  )
}

describe_samples <- function(query, cells, fits, effects) {
  count <- function(samples) tabulate(samples, length(fits))
  depth <- vapply(fits, `[[`, 0, "depth")
  data.frame(
    sample = levels(cells$sample), cells = count(cells$sample),
    novel = count(cells$sample[cells$novel]), shared = vapply(fits, `[[`, 0L, "shared"),
    depth = if (has_rates(query$object)) depth else NA * depth,
    effect = unname(sqrt(colMeans(effects^2, na.rm = TRUE))),
    raised = leading_features(effects), lowered = leading_features(-effects),
    artefacts = count(cells$sample[is_artefact(cells)])
  )
}
