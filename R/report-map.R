# The report's map, as a plotly widget.

# The most cells to draw. Points are SVG, since not every reader has WebGL, and browsers are slow
# with more.
max_report_cells <- c(sample = 15000, reference = 5000)
# The map's width and height in pixels: about the room that the key leaves on the page.
report_frame <- c(700, 620)
report_font <- 11

report_map <- function(mapped) {
  components <- seq_len(min(2, ncol(mapped$embedding)))
  scene <- mapping_scene(mapped, NULL, components, NULL, NULL, annotate = TRUE)
  groups <- thinned(split(seq_len(nrow(scene$points)), scene$scale$values), max_report_cells[[1]])
  buttons <- list("zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d", "toImage")
  widget <- plotly::as_widget(list(
    data = report_traces(mapped, scene, groups), layout = report_layout(scene),
    # None of these buttons uploads the data, as one of plotly's own does.
    config = list(displaylogo = FALSE, displayModeBar = TRUE, modeBarButtons = list(buttons))
  ))
  # The typedarray polyfill is only for obsolete browsers, and some builds of it raise an error.
  widget$dependencies <- Filter(function(part) part$name != "typedarray", widget$dependencies)
  left_out <- nrow(scene$points) - sum(lengths(groups))
  htmltools::tagList(widget, if (left_out > 0) {
    htmltools::p(paste(big(left_out), "cells of the commonest kinds are not drawn."))
  })
}

# Thins the `groups` to at most `most` cells in all. Small groups are kept whole, and the rest are
# cut to one common size.
thinned <- function(groups, most) {
  sizes <- sort(lengths(groups))
  caps <- (most - cumsum(sizes) + sizes) / rev(seq_along(sizes))
  cap <- floor(c(caps[caps < sizes], Inf)[1])
  lapply(groups, function(rows) sort(rows[utils::head(order(golden_sequence(length(rows))), cap)]))
}

# Plotly's traces: one for the reference, and then one for each kind of cell, the rarest last.
report_traces <- function(mapped, scene, groups) {
  backdrop <- thinned(list(seq_len(nrow(scene$backdrop))), max_report_cells[[2]])[[1]]
  count <- sum(lengths(groups)) + length(backdrop)
  trace <- function(points, rows, name, colour, ...) {
    list(
      type = "scatter", mode = "markers", name = name,
      x = I(signif(unname(points[rows, 1]), 5)), y = I(signif(unname(points[rows, 2]), 5)),
      marker = list(color = css_colour(colour), size = clamp(300 / sqrt(count), 4, 7)), ...
    )
  }
  kinds <- Map(function(rows, name, colour) {
    text <- I(hover_text(mapped, rows, name))
    trace(scene$points, rows, plotly_text(name), colour, text = text, hoverinfo = "text")
  }, unname(groups), plot_text(names(groups)), scene$scale$swatches)
  grey <- trace(scene$backdrop, backdrop, "reference", backdrop_colour, hoverinfo = "skip")
  c(list(grey), kinds[order(-lengths(groups))])
}

# Plotly has a markup of its own. Its older versions decode entities before they look for tags, so
# an invisible word joiner also breaks whatever would begin a tag or an entity.
plotly_text <- function(text) {
  htmltools::htmlEscape(gsub("([<&])(?=[[:alpha:]/#])", "\\1\u2060", enc2utf8(text), perl = TRUE))
}

# The page holds this text for every cell, so long names are cut even if that makes two equal.
hover_text <- function(mapped, rows, kind) {
  cells <- mapped$cells[rows, , drop = FALSE]
  brief <- function(text) plotly_text(without_middle(printable(as.character(text)), 40))
  labelled <- !is.na(cells$confidence) & !cells$novel
  paste0(
    "<b>", brief(kind), "</b><br>",
    brief(rownames(mapped$embedding)[rows] %||% paste("cell", rows)),
    if (nrow(mapped$samples) > 1) paste0(" in ", brief(cells$sample)),
    ifelse(labelled, sprintf(", confidence %.2f", cells$confidence), ""),
    sprintf(", novelty %.2f", cells$novelty)
  )
}

report_layout <- function(scene) {
  outline <- function(points) {
    corners <- paste(signif(points[, 1], 5), signif(points[, 2], 5), sep = ",", collapse = "L")
    line <- list(color = flag_colours[2], width = 1.2)
    list(type = "path", path = paste0("M", corners, "Z"), line = line)
  }
  hidden <- list(visible = FALSE)
  list(
    xaxis = hidden, yaxis = c(hidden, if (!is_flat(scene)) list(scaleanchor = "x")),
    shapes = lapply(scene$outlines, outline), annotations = report_names(scene),
    legend = list(itemsizing = "constant", y = 0.5), showlegend = TRUE, hovermode = "closest",
    hoverlabel = list(bgcolor = "white"), height = report_frame[2],
    margin = list(l = 0, r = 0, t = 30, b = 0)
  )
}

# The clusters' names as annotations. They are placed for the initial view, and keep their offsets
# in pixels under zoom.
report_names <- function(scene) {
  if (is.null(scene$names)) {
    return(list())
  }
  names <- estimated_names(scene, report_frame / report_font)
  lapply(which(!is.na(names$centre[, 1])), function(i) {
    offset <- report_font * (names$centre[i, ] - names$tip[i, ]) / attr(names, "em")
    list(
      x = names$tip[i, 1], y = names$tip[i, 2], ax = offset[[1]], ay = -offset[[2]], arrowhead = 0,
      arrowwidth = 1, arrowcolor = if (is.na(names$to[i, 1])) "rgba(0, 0, 0, 0)" else "grey",
      bgcolor = "rgba(255, 255, 255, 0.7)",
      text = gsub("\n", "<br>", plotly_text(names$text[i])),
      font = list(size = report_font, color = css_colour(names$colour[i]))
    )
  })
}

css_colour <- function(colour) {
  grDevices::rgb(t(grDevices::col2rgb(colour)), maxColorValue = 255)
}
