# Why a cell has its label: the features that set each label apart, in the reference and the query.

markers_per_label <- c(genes = 5, markers = 3)
# The least margin by which a marker must exceed the other kinds, since less may be noise. It is a
# log fold for genes, and for markers a multiple of the spread within a type.
least_lead <- c(genes = 0.1, markers = 0.5)

# The reference's `means` as [kinds, features], in counts per 10,000 or standardised markers, and
# the `features` as indices from 0. A kind is a label, or without labels a type that the model
# found.
reference_means <- function(query, call) {
  states <- query$object$parameters$states
  means <- run_engine("reference_means", list(states = states), 1, call = call)
  list(means = means, features = states$features)
}

# For each kind, the columns of its markers: the `usable` features with the greatest lead. The lead
# is measured from halfway between the median kind and the highest other kind, so that close
# relatives may share a marker.
marker_columns <- function(reference, usable, object) {
  genes <- has_rates(object)
  kind_of_feature <- if (genes) "genes" else "markers"
  units <- object$parameters$states$units
  levels <- if (genes) log1p(reference$means) else t(t(reference$means) / units)
  by_rank <- matrix(levels[order(col(levels), -levels)], nrow(levels))
  middle <- by_rank[nrow(levels) %/% 2 + 1, ]
  lapply(seq_len(nrow(levels)), function(kind) {
    level <- levels[kind, ]
    rival <- ifelse(level == by_rank[1, ], by_rank[min(2, nrow(levels)), ], by_rank[1, ])
    lead <- ifelse(usable & level > middle, level - (middle + rival) / 2, -Inf)
    best <- utils::head(order(-lead), markers_per_label[[kind_of_feature]])
    # A label with no marker above its relatives' still shows its best one.
    best[lead[best] > least_lead[[kind_of_feature]] | seq_along(best) == 1 & is.finite(lead[best])]
  })
}

describe_markers <- function(query, fits, reference) {
  object <- query$object
  labels <- object$labels[[1]]
  profiles <- lapply(fits, `[[`, "profiles")
  usable <- reference$features %in% features_in(profiles)
  columns <- marker_columns(reference, usable, object)[seq_along(labels)]
  kind <- rep(seq_along(columns), lengths(columns))
  column <- as.integer(unlist(columns))
  feature <- reference$features[column]
  totals <- cells <- numeric(length(kind))
  for (profile in profiles) {
    means <- profile$means[cbind(kind, match(feature, profile$features))]
    cells <- cells + profile$sizes[kind] * !is.na(means)
    totals <- totals + profile$sizes[kind] * replace(means, is.na(means), 0)
  }
  data.frame(
    label = labels[kind] %||% character(), feature = feature_names_of(object, feature),
    reference = as_measured(reference$means[cbind(kind, column)], feature, object),
    query = as_measured(ifelse(cells > 0, totals / cells, NA), feature, object)
  )
}

# Undoes the engine's standardisation of markers. Genes' rates are returned as they are.
as_measured <- function(means, features, object) {
  if (has_rates(object)) {
    return(as.numeric(means))
  }
  preprocessor <- object$parameters$preprocessor
  at <- match(features, preprocessor$selected)
  preprocessor$centre[at] + preprocessor$spread[at] * means
}
