# Why a cell has its label: the features that set each label apart, in the reference and the query.

markers_per_label <- c(genes = 5, markers = 3)
# A smaller lead may be noise. It is a log fold, or a multiple of the spread within a type.
least_lead <- c(genes = 0.1, markers = 0.5)

# [kinds, features]: the reference's mean rates or standardised markers, with the `features` from 0.
# A kind is a label, or without labels a type that the model found.
reference_means <- function(query, call) {
  states <- query$object$parameters$states
  means <- run_engine("reference_means", list(states = states), 1, call = call)
  list(means = means, features = states$features)
}

# For each kind, the columns of the features that stand furthest above the other kinds'. That is
# halfway between their median and their highest, so that close relatives may share a marker.
marker_columns <- function(reference, usable, object) {
  genes <- has_rates(object)
  kind_of_feature <- if (genes) "genes" else "markers"
  units <- object$parameters$states$units
  levels <- if (genes) log1p(reference$means) else t(t(reference$means) / units)
  by_rank <- matrix(levels[order(col(levels), -levels)], nrow(levels))
  middle <- by_rank[nrow(levels) %/% 2 + 1, ]
  lapply(seq_len(nrow(levels)), function(kind) {
    own <- levels[kind, ]
    rival <- ifelse(own == by_rank[1, ], by_rank[min(2, nrow(levels)), ], by_rank[1, ])
    lead <- ifelse(usable & own > middle, own - (middle + rival) / 2, -Inf)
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
  for (own in profiles) {
    means <- own$means[cbind(kind, match(feature, own$features))]
    cells <- cells + own$sizes[kind] * !is.na(means)
    totals <- totals + own$sizes[kind] * replace(means, is.na(means), 0)
  }
  data.frame(
    label = labels[kind] %||% character(), feature = feature_names_of(object, feature),
    reference = as_measured(reference$means[cbind(kind, column)], feature, object),
    query = as_measured(ifelse(cells > 0, totals / cells, NA), feature, object)
  )
}

# Markers are standardised in the engine. Genes' rates need nothing.
as_measured <- function(means, features, object) {
  if (has_rates(object)) {
    return(as.numeric(means))
  }
  preprocessor <- object$parameters$preprocessor
  at <- match(features, preprocessor$selected)
  preprocessor$centre[at] + preprocessor$spread[at] * means
}
