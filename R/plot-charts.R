# A mapping's two charts: its novel populations' genes, and its composition.

# A dot plot with a panel for each population, stacked vertically. The panels share one colour
# scale.
draw_evidence <- function(x, populations, ...) {
  if (length(populations) == 0) {
    return(draw_notice("The sample has no novel population.", ...))
  }
  dots <- x$evidence[x$evidence$population %in% populations, ]
  genes <- !all(is.na(dots$share))
  nearest <- plot_text(x$populations$label[dots$population], 24)
  nearest[is.na(x$populations$label[dots$population])] <- "nearest type"
  novel <- dots$group == "novel"
  population_name <- population_kinds(x)[dots$population]
  dots$row <- ifelse(novel, population_name, paste0(nearest, ", ", dots$group))
  dots$column <- stats::ave(as.numeric(novel), dots$population, FUN = cumsum)
  # A panel takes one unit of height for its features' names and each group, and 0.3 for a gap.
  starts <- cumsum(!duplicated(dots$population))
  dots$y <- match(paste(dots$population, dots$group), unique(paste(dots$population, dots$group)))
  dots$y <- dots$y + 1.3 * starts
  scale <- evidence_scale(dots$mean, genes)

  size <- min(key_size, 0.9 * graphics::par("fin")[2] / max(dots$y + 2) / graphics::par("csi"))
  left <- max(graphics::strwidth(dots$row, "inches", cex = size)) + 0.2
  old <- graphics::par(mai = c(if (genes) 0.55 else 0.2, left, 0.45, 0.15 + key_width(scale)))
  on.exit(graphics::par(old))
  blank_frame(c(0.5, max(dots$column, 6) + 0.5), c(max(dots$y) + 0.5, 0.8), ...)
  radius <- 0.42 * min(abs(1 / graphics::xyinch()), 0.45)
  has_share <- !is.na(dots$share)
  if (genes) {
    radii <- radius * sqrt(dots$share[has_share])
    draw_dots(dots$column[has_share], dots$y[has_share], radii, scale$colours[has_share])
  }
  draw_tiles(dots$column[!has_share], dots$y[!has_share], 0.75 * radius, scale$colours[!has_share])
  rows <- dots[dots$column == 1, ]
  graphics::text(
    0.5, rows$y, rows$row, pos = 2, cex = size, xpd = NA, font = 1 + (rows$group == "novel")
  )
  names <- plot_text(dots$feature[novel], 16)
  name_cex <- min(size, 0.92 / max(graphics::strwidth(names, font = 3)))
  graphics::text(dots$column[novel], dots$y[novel] - 0.8, names, cex = name_cex, font = 3, xpd = NA)
  draw_key(scale)
  if (genes) draw_share_key(radius, size)
}

evidence_scale <- function(means, genes) {
  shades <- c("#F3F0EC", "#F2B880", flag_colours)
  if (!genes) {
    # The scale includes zero, or a marker that is a little less bright would look absent.
    return(number_scale(means, shades, "mean", range(means, 0)))
  }
  scale <- number_scale(log1p(means), shades, "per 10,000", c(0, max(log1p(means), 1)))
  with_ticks(scale, c(0, if (max(means) < 30) c(1, 3), 10^(1:4)), log1p)
}

# The radius is in inches.
draw_dots <- function(x, y, radius, colours) {
  radius <- pmax(rep_len(radius, length(x)), 0.008)
  graphics::symbols(
    x, y, circles = radius, inches = max(radius), add = TRUE, bg = colours, fg = "grey45",
    lwd = 0.6, xpd = NA
  )
}

# Squares, for means that have no share of cells to size a dot by. `half_side` is in inches.
draw_tiles <- function(x, y, half_side, colours) {
  half <- graphics::xyinch(half_side)
  graphics::rect(
    x - half[1], y - half[2], x + half[1], y + half[2], col = colours, border = "grey45", lwd = 0.6
  )
}

draw_share_key <- function(radius, size) {
  shares <- c(0.1, 0.5, 1)
  x <- graphics::grconvertX(graphics::grconvertX(0, "npc", "inches") + 0.75 * 1:3 - 0.5, "inches")
  y <- graphics::grconvertY(graphics::grconvertY(0, "npc", "inches") - 0.28, "inches")
  draw_dots(x, rep(y, 3), radius * sqrt(shares), "white")
  graphics::text(0.5, y, "Cells with any", pos = 2, cex = size, xpd = NA)
  ends <- x + graphics::xinch(radius * sqrt(shares) + 0.04)
  graphics::text(ends, y, paste0(100 * shares, "%"), adj = 0, cex = size, xpd = NA)
}

# The composition with percentages of the sample and of the reference. Novel populations are sorted
# first, and then the labels by size.
composition_shares <- function(composition) {
  percent <- function(counts) 100 * counts / max(sum(counts), 1)
  composition$sample_share <- percent(composition$cells)
  composition$reference_share <- percent(composition$reference)
  largest <- pmax(composition$sample_share, composition$reference_share)
  composition[order(is.na(composition$population), -largest), ]
}

draw_composition <- function(composition, n_samples, ...) {
  kinds <- utils::head(composition_shares(composition), max_key_labels)
  rows <- seq_len(nrow(kinds))
  names <- plot_text(kinds$kind)
  size <- fitting_size(nrow(kinds))
  left <- max(graphics::strwidth(names, "inches", cex = size)) + 0.25
  old <- graphics::par(mai = c(0.65, left, 0.45, 0.3), mgp = c(1.8, 0.5, 0), tcl = -0.3)
  on.exit(graphics::par(old))
  left_out <- nrow(composition) - nrow(kinds)
  label <- paste0("Percent of cells", if (left_out > 0) paste0(" (", left_out, " rarer left out)"))
  widest <- max(kinds$sample_share, kinds$reference_share, 1)
  # The key has a band of its own above the bars.
  band <- max(rows, 4) * 0.3 / max(graphics::par("pin")[2] - 0.3, 0.3)
  blank_frame(c(0, 1.05 * widest), c(max(rows, 4) + 0.6, 0.4 - band), xlab = label, ...)
  graphics::segments(graphics::axTicks(1), 0.4, y1 = graphics::par("usr")[3], col = "grey92")
  graphics::axis(1, cex.axis = key_size, col = "grey70")
  colours <- c(sample = plain_colour, novel = flag_colours[2], reference = "grey75")
  fills <- colours[1 + !is.na(kinds$population)]
  graphics::rect(0, rows - 0.38, kinds$sample_share, rows, col = fills, border = NA)
  graphics::rect(0, rows, kinds$reference_share, rows + 0.38, col = colours[3], border = NA)
  graphics::text(0, rows, names, pos = 2, cex = size, xpd = NA)
  if (n_samples > 1) names(colours)[1] <- paste(n_samples, "samples, pooled")
  shown <- colours[c(TRUE, any(!is.na(kinds$population)), TRUE)]
  graphics::legend(
    "topright", names(shown), fill = shown, border = NA, bty = "n", cex = size, horiz = TRUE,
    text.width = NA, xpd = NA
  )
}

# The size of text at which this many lines fit between a chart's margins.
fitting_size <- function(lines) {
  min(key_size, (graphics::par("fin")[2] - 1.1) / lines / graphics::par("csi"))
}

draw_notice <- function(text, ...) {
  old <- graphics::par(mai = rep(0.45, 4))
  on.exit(graphics::par(old))
  blank_frame(0:1, 0:1, ...)
  graphics::text(0.5, 0.5, text, col = "grey35")
}

blank_frame <- function(across, down, ...) {
  frame <- list(
    x = across, y = down, xlim = across, ylim = down, type = "n", axes = FALSE, xaxs = "i",
    yaxs = "i", xlab = "", ylab = "", cex.lab = key_size
  )
  changes <- list(...)
  changes <- changes[!duplicated(names(changes), fromLast = TRUE)]
  do.call(graphics::plot.default, utils::modifyList(frame, changes))
}
