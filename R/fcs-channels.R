# A cytometer's channels: which of them are markers, and how they are matched between files.

# Patterns for the parts of a channel's name that say how a marker was measured. The case of a metal
# matters, since Cd111 is one and CD111 is not.
metal_pattern <- local({
  element <- paste0(
    "(?:Y|Ru|Rh|Pd|Ag|Cd|In|Sn|Sb|Te|I|Xe|Cs|Ba|La|Ce|Pr|Nd|Sm|Eu|Gd|Tb|Dy|Ho|Er|Tm|Yb|Lu|Hf|Ta|W|",
    "Re|Os|Ir|Pt|Au|Hg|Tl|Pb|Bi|BCKG)"
  )
  mass <- "(?:89|9[69]|1[0-9]{2}|20[0-9])"
  paste0("(?:", mass, element, "|", element, mass, "|1[0-9]{2}:1[0-9]{2})\\)?(?:D[id])?")
})
dye_pattern <- paste0("(?i:", paste(collapse = "|", c(
  "FITC", "(?:R-)?PE", "APC", "PerCP", "ECD", "AmCyan", "H7", "PI", "PB", "PO", "KO", "KrO",
  "(?:Cy|Cyanine|PC)[-. ]?[357](?:[-._]?5)?", "PECy[57]", "APCCy7", "(?:Texas|Tx)[-_. ]?Red",
  "Pac(?:ific)?[-_. ]?(?:Blue|Orange)", "Krome[-_. ]?Orange", "Vio(?:Blue|Green|Bright)",
  paste0(
    "(?:BU?V|BB|R[BY]|AF|Ax|Alexa(?:[-_. ]?Fluor)?|eF(?:luor)?|Q(?:dot|D)|CF|Dazzle|Fire|Vio|SB|",
    "Super[-_. ]?Bright|(?:Spark|Nova(?:Fluor)?)[-_. ]?[a-z]*|cFluor[-_. ]?[a-z]*|[AVR])",
    "[-_. ]?[3-8][0-9]{2}"
  ),
  "(?:FJ)?Comp", "anti"
)), ")")
# A filter such as B530-A, or a numbered detector such as FL1 INT LOG or YG3-A.
detector_pattern <- paste0(
  "^(?:(?:FJ)?Comp-)?(?:FL[-_. ]?[0-9]+(?:[-_. ].*)?|",
  "(?!B220)(?:UV|YG|[VBYGR]L?|Red|Blue|Violet)[-_. ]?[0-9]+(?:[/_][0-9]+)?[-_. ][AHW])$"
)

# A name without its metal or dye, so that 146Nd_CD8, CD8 FITC-A and cd8 are equal. A name with no
# marker in it becomes "".
bare_marker <- function(names) {
  tags <- paste0("(?<![A-Za-z0-9])(?:", metal_pattern, "|", dye_pattern, ")(?![A-Za-z0-9])")
  strip <- function(pattern, text) gsub(pattern, "", text, perl = TRUE, useBytes = TRUE)
  names <- strip(detector_pattern, enc2utf8(names))
  # HLA-A is a marker, but after a dye the letter is the pulse's area, height or width.
  names <- strip("(?<!HLA)[-_.][AHW]>?$", names)
  strip("[-_.,:/()<> ]", loose_spelling(strip(tags, names)))
}

# Like `bare_marker()`, but a name with no marker is kept, less any sign of compensation.
marker_spelling <- function(names) {
  bare <- bare_marker(names)
  ifelse(nzchar(bare), bare, loose_spelling(uncompensated_name(names)))
}

# FlowJo exports compensated channels as Comp-FITC-A, FJComp-FITC-A or <FITC-A>.
uncompensated_name <- function(names) {
  sub("^(?:(?:FJ)?Comp[-_.](.+)|<(.+)>)$", "\\1\\2", names, perl = TRUE, useBytes = TRUE)
}

# The roles of channels that are not markers. Each pattern is tried on the marker's name and the
# detector's.
channel_roles <- c(
  time = "^(time|hdr[-_.].*)([-_. ]|$)",
  scatter = "^([a-z]{0,2}[fs]sc|bsc|[fs]s)[0-9]?([-_. (]|$)|scatter|^light[-_. ]?loss",
  `pulse shape` = paste0(
    "^((event|cell)[-_. ]*length|center|offset|residual|amplitude|doublet)$|",
    "^((pulse|trigger pulse)[-_. ]?)?width$"
  ),
  barcode = "(^|[-_. ])(bc[-_. ]?[0-9]*|mcb[0-9]*)($|[-_. (])|barcod",
  beads = "bead|(^|[-_. ])eq[0-9]?($|[-_. ])",
  DNA = "(^|[-_. ])dna[-_. ]?[0-9]?($|[-_. (])|iridium|intercalat|^ir19[13]d|hoechst",
  viability = "cisplatin|viab|live|dead|zombie|7[-_. ]?aad|(^|[-_. ])(l/d|dapi)($|[-_. ])",
  empty = "(^|[-_. ])(empty|blank|unused|background|environ)($|[-_. ])",
  `earlier result` = "^(vptsne_|(opt|fi)?[-_]?t[-_]?sne|umap|flowsom|cluster|sample[-_. ]?id)"
)

# A row per channel: its `detector`, a unique `name`, and a `role` that is NA for a marker.
describe_channels <- function(detectors, markers, logarithmic = logical(length(detectors))) {
  is_blank <- function(text) is.na(text) | trimws(text) %in% c("", "-", "NA", "N/A")
  detectors <- ifelse(is_blank(detectors), paste0("P", seq_along(detectors)), trimws(detectors))
  names <- ifelse(is_blank(markers), detectors, trimws(markers))
  role <- rep(NA_character_, length(names))
  for (kind in names(channel_roles)) {
    matches <- function(text) grepl(channel_roles[[kind]], text, ignore.case = TRUE)
    role[is.na(role) & (matches(names) | matches(detectors))] <- kind
  }
  role[is.na(role) & is_counter(names)] <- "time"
  is_named <- nzchar(bare_marker(names))
  role[is.na(role) & is_pulse_twin(detectors, is_named, logarithmic)] <- "pulse shape"
  raw <- uncompensated_name(detectors)
  role[is.na(role) & detectors %in% raw[raw != detectors]] <- "uncompensated"
  # A channel with no marker name is taken as empty only if at least two others have one.
  if (sum(is_named & is.na(role)) >= 2) role[is.na(role) & !is_named] <- "empty"

  markers <- names[is.na(role)]
  repeated <- names %in% names[duplicated(names)] &
    (!is.na(role) | names %in% markers[duplicated(markers)])
  names[repeated] <- paste0(names, " (", detectors, ")")[repeated]
  data.frame(detector = unname(detectors), name = make.unique(names), role = role)
}

# Whether each channel is a secondary measure of a pulse that another channel records. A detector
# may record area, height and width. The area is the main measure, except on older instruments,
# where only the height has a marker or a logarithmic amplifier.
is_pulse_twin <- function(detectors, is_named, logarithmic) {
  stem <- sub("[-_. ][AHW]$", "", detectors)
  shape <- match(substring(detectors, nchar(stem) + 2), c("A", "H", "W"))
  best_first <- order(shape %in% 3, !is_named, !logarithmic, shape)
  !is.na(shape) & duplicated(replace(stem, is.na(shape), NA)[best_first])[order(best_first)]
}

# The positions of a tube's markers, with a message about the rest.
default_channels <- function(tube, call) {
  channels <- tube$channels
  others <- channels[!is.na(channels$role), ]
  cure <- "To use any, name the channels in {.code preprocess_spec(features)} or
           {.code read_fcs(channels)}."
  if (nrow(others) == nrow(channels)) {
    cli::cli_abort(c(
      "{examples(tube$name)} has no markers, but only {examples(others$name, 12)}.", i = cure
    ), call = call)
  }
  if (nrow(others) > 0) {
    by_role <- split(others$name, factor(others$role, unique(others$role)))
    by_role <- paste0(names(by_role), ": ", vapply(by_role, examples, "", Inf))
    cli::cli_inform(c(
      "Leaving out {nrow(others)} channel{?s} that {?is not a marker/are not markers}
       ({paste(by_role, collapse = '; ')}).",
      i = cure
    ), class = "vptsne_other_types")
  }
  which(is.na(channels$role))
}

# The positions of the channels that a user asked for in `arg`, by marker, detector or position.
named_channels <- function(tube, wanted, arg, call) {
  channels <- tube$channels
  found <- if (is.character(wanted)) {
    match_channels(wanted, wanted, channels)
  } else {
    match(wanted, seq_len(nrow(channels)))
  }
  if (anyNA(found)) {
    cli::cli_abort(c(
      "{.arg {arg}} asks for {examples(wanted[is.na(found)])}, which {examples(tube$name)} does not
       have, or has more than once.",
      i = "Its channels are {examples(channels$name, 80)}."
    ), call = call)
  }
  found
}

# The position among `channels` of each marker with these `names` and `detectors`, or NA. A detector
# measures different markers in different panels, so detectors are matched only where either side
# has no marker name.
match_channels <- function(names, detectors, channels) {
  found <- match(names, channels$name)
  # One file's height or uncompensated channel may have the name of another file's marker.
  found[channels$role[found] %in% "uncompensated"] <- NA
  # Matches the `open` markers that are still unmatched to the `free` channels that are still
  # unused.
  among <- function(wanted, open, offered, free) {
    open <- which(open & is.na(found))
    free <- setdiff(which(free), found)
    replace(found, open, free[match_names(wanted[open], offered[free])$columns])
  }
  is_marker <- is.na(channels$role)
  found <- among(names, TRUE, channels$name, is_marker)
  found <- among(names, TRUE, channels$name, !is_marker)
  is_unnamed <- channels$name == channels$detector
  for (free in list(is_marker, !is_marker)) {
    found <- among(names, names == detectors, channels$detector, free)
    found <- among(detectors, TRUE, channels$detector, free & is_unnamed)
  }
  found
}

# The instrument's `name`, and the `cofactor` that suits these channels, or NULL if the keywords do
# not tell what kind of instrument it is.
describe_instrument <- function(tube, columns) {
  name <- keyword(tube, "$CYT")
  detectors <- tube$channels$detector
  is_mass <- isTRUE(grepl("cytof|helios|dvs|fluidigm", name, ignore.case = TRUE)) ||
    mean(grepl(metal_pattern, paste(detectors, tube$channels$name), perl = TRUE)) > 0.5
  is_flow <- "scatter" %in% tube$channels$role || mean(grepl("-[AHW]$", detectors)) > 0.5
  top <- stats::median(tube$channels$tops[columns])
  if (is_mass) {
    list(name = name, kind = "mass", cofactor = 5)
  } else if (is_flow) {
    # The customary 150 is for a range of 2^18, and a detector's noise grows with its range.
    list(name = name, kind = "flow", cofactor = if (isTRUE(top > 0)) signif(150 * top / 2^18, 2))
  }
}
