# The text and tables of inst/report/report.Rmd. Users' text reaches the page only as escaped
# HTML.

max_report_rows <- 200

page_text <- function(text) {
  replace(plot_text(text, 200), is.na(text) | text == "", "")
}

html_table <- function(columns) {
  tags <- htmltools::tags
  kinds <- ifelse(vapply(columns, is.numeric, TRUE), "number", "text")
  texts <- lapply(columns, function(values) {
    if (is.numeric(values)) replace(big(values), is.na(values), "") else page_text(values)
  })
  row <- function(cell, values) tags$tr(unname(Map(cell, values, class = kinds)))
  count <- max(lengths(texts), 0)
  rows <- lapply(seq_len(min(count, max_report_rows)), function(i) {
    row(tags$td, lapply(texts, `[`, i))
  })
  htmltools::tagList(
    tags$table(tags$thead(row(tags$th, names(columns))), tags$tbody(rows)),
    if (count > max_report_rows) tags$p(paste("And", big(count - max_report_rows), "more rows."))
  )
}

report_heading <- function(mapped, title) {
  novel <- sum(mapped$cells$novel)
  counts <- paste0(
    count_of(nrow(mapped$cells), "cell"), " in ", count_of(nrow(mapped$samples), "sample"),
    ", mapped onto a reference of ", big(nrow(mapped$reference)), ". ",
    if (novel == 0) {
      "None is novel."
    } else {
      populations <- count_of(nrow(mapped$populations), "novel population")
      paste0("Of them, ", big(novel), " are in ", populations, ".")
    },
    paste0(" Set aside as artefacts: ", count_artefacts(mapped$cells), ".", recycle0 = TRUE)
  )
  htmltools::tagList(htmltools::h1(page_text(title)), htmltools::p(counts))
}

report_comparison <- function(comparison) {
  html_table(list(
    Kind = comparison$label, Baseline = comparison$baseline,
    `% there` = signif(100 * comparison$baseline_share, 2), Group = comparison$group,
    `% here` = signif(100 * comparison$group_share, 2), `Log2 fold` = round(comparison$log_fold, 1),
    FDR = ifelse(is.na(comparison$fdr), "not tested", format.pval(comparison$fdr, 1, 1e-4))
  ))
}

report_responses <- function(responses) {
  if (nrow(responses) == 0) {
    return(htmltools::p("No label differs from the controls."))
  }
  html_table(list(
    Sample = responses$sample, Label = as.character(responses$label), Cells = responses$cells,
    Size = round(responses$size, 1), Gained = responses$gained, Lost = responses$lost
  ))
}

report_warnings <- function(mapped) {
  if (length(mapped$warnings) == 0) {
    return(htmltools::p("Mapping gave no warnings."))
  }
  items <- plot_text(utils::head(mapped$warnings, max_report_rows), 2000)
  htmltools::tags$ul(class = "warnings", lapply(items, htmltools::tags$li))
}

report_composition <- function(mapped) {
  kinds <- composition_shares(mapped$composition)
  html_table(list(
    Kind = kinds$kind, Cells = kinds$cells, `% of sample` = round(kinds$sample_share, 1),
    `% of reference` = round(kinds$reference_share, 1)
  ))
}

report_populations <- function(mapped) {
  found <- mapped$populations
  if (nrow(found) == 0) {
    return(htmltools::p("None was found."))
  }
  html_table(c(
    list(Population = population_kinds(mapped), Cells = found$cells),
    if (nrow(mapped$samples) > 1) list(From = population_sources(mapped$cells)),
    list(
      `Nearest type` = as.character(found$label), Novelty = round(found$novelty, 1),
      Gained = found$gained, Lost = found$lost
    )
  ))
}

# For each novel population, the samples that its cells are from, such as "day 2 (40), day 1 (3)".
population_sources <- function(cells) {
  vapply(split(cells$sample, cells$population), function(samples) {
    counts <- sort(c(table(droplevels(samples))), decreasing = TRUE)
    toString(first_of(paste0(names(counts), " (", big(counts), ")"), 4))
  }, "")
}

report_samples <- function(mapped) {
  samples <- mapped$samples
  html_table(Filter(function(column) !all(is.na(column)), list(
    Sample = samples$sample, Role = ifelse(samples$control, "control", NA), Cells = samples$cells,
    Novel = samples$novel, Artefacts = samples$artefacts %||% rep(0, nrow(samples)),
    `Shared features` = samples$shared, Depth = round(samples$depth, 2),
    Confidence = round(c(tapply(mapped$cells$confidence, mapped$cells$sample, mean)), 2),
    Effect = round(samples$effect, 2)
  )))
}

report_effects <- function(mapped) {
  samples <- mapped$samples
  html_table(list(Sample = samples$sample, Raised = samples$raised, Lowered = samples$lowered))
}
