# The report's opening: a sentence for each change in share, novel population and label that
# responds.

report_findings <- function(mapped, comparison) {
  sentences <- c(
    if (any(!is.na(comparison$fdr))) first_of(share_findings(comparison)),
    first_of(population_findings(mapped)),
    if (NROW(mapped$responses) > 0) first_of(response_findings(mapped$responses))
  )
  items <- lapply(plot_text(sentences, 600), htmltools::tags$li)
  if (length(items) > 0) htmltools::tags$ul(items)
}

share_findings <- function(comparison) {
  changed <- comparison[which(comparison$fdr < 0.05), ]
  if (nrow(changed) == 0) {
    return("No share differs clearly between the groups.")
  }
  percent <- function(share) paste0(signif(100 * share, 2), "%")
  paste0(
    changed$label, " is ", percent(changed$group_share), " of the cells in ", changed$group,
    " and ", percent(changed$baseline_share), " in ", changed$baseline, " (FDR ",
    signif(changed$fdr, 1), ")."
  )
}

population_findings <- function(mapped) {
  found <- mapped$populations
  sources <- if (nrow(mapped$samples) > 1) paste(" from", population_sources(mapped$cells)) else ""
  shared <- ifelse((found$in_controls %||% FALSE) %in% TRUE, "; the controls have it too", "")
  paste0(
    "The reference lacks ", population_kinds(mapped), ": ", count_of(found$cells, "cell"), sources,
    clause("nearest to", found$label), leading_changes(found), shared, ".",
    recycle0 = TRUE
  )
}

response_findings <- function(responses) {
  responses <- responses[order(-responses$size), ]
  largest <- responses[!duplicated(responses$label), ]
  counts <- tabulate(match(responses$label, largest$label))
  paste0(
    largest$label, " differs from the controls in ", count_of(counts, "sample"), ", most in ",
    largest$sample, leading_changes(largest), "."
  )
}

# The first three of the features that each row `gained` and `lost`.
leading_changes <- function(rows) {
  first <- function(features) sub("^(([^,]*,){2}[^,]*),.*", "\\1", page_text(features))
  paste0(clause("gained", first(rows$gained)), clause("lost", first(rows$lost)))
}
