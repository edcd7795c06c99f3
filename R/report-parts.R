# The text and tables of inst/report/report.Rmd. Users' text reaches the page only as escaped
# HTML.

max_report_rows <- 200

page_text <- function(text) {
  replace(plot_text(text, 200), is.na(text), "")
}

html_table <- function(columns) {
  tags <- htmltools::tags
  kinds <- ifelse(vapply(columns, is.numeric, TRUE), "number", "text")
  texts <- lapply(columns, function(values) {
    if (is.numeric(values)) replace(big(values), is.na(values), "") else page_text(values)
  })
  row <- function(cell, values) tags$tr(unname(Map(cell, values, class = kinds)))
  count <- length(texts[[1]])
  rows <- lapply(seq_len(min(count, max_report_rows)), function(i) {
    row(tags$td, lapply(texts, `[`, i))
  })
  htmltools::tagList(
    tags$table(tags$thead(row(tags$th, names(columns))), tags$tbody(rows)),
    if (count > max_report_rows) tags$p(paste("And", big(count - max_report_rows), "more rows."))
  )
}

report_heading <- function(mapped, title) {
  counts <- cli::pluralize(
    "{big(nrow(mapped$cells))} cells in {nrow(mapped$samples)} sample{?s}, mapped onto a ",
    "reference of {big(nrow(mapped$reference))}. Of them, {big(sum(mapped$cells$novel))} are in ",
    "{nrow(mapped$populations)} novel population{?s}."
  )
  htmltools::tagList(htmltools::h1(page_text(title)), htmltools::p(as.character(counts)))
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
  html_table(list(
    Population = paste("novel", found$population), Cells = found$cells,
    `Nearest type` = as.character(found$label), Novelty = round(found$novelty, 1),
    Gained = found$gained, Lost = found$lost
  ))
}

report_samples <- function(mapped) {
  samples <- mapped$samples
  html_table(list(
    Sample = samples$sample, Cells = samples$cells, Novel = samples$novel,
    `Shared features` = samples$shared, Depth = round(samples$depth, 2),
    Effect = round(samples$effect, 2), Raised = samples$raised, Lowered = samples$lowered
  ))
}
