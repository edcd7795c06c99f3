# Matches one list of feature names to another, allowing for differences of spelling. All matching
# of features by name is done here.

# The functions that normalise names, in the order in which they are tried. If one that has a `note`
# finds a match, the note is shown to the user.
spellings <- function(is_panel) {
  c(list(
    list(spell = enc2utf8),
    list(spell = loose_spelling),
    list(spell = without_version, note = "without their Ensembl versions"),
    list(spell = without_genome, note = "without their genome's prefix"),
    list(
      spell = function(names) loose_spelling(without_version(without_genome(names))),
      note = "without their Ensembl versions or genome's prefix"
    ),
    list(spell = as_column_name, note = "as `read.csv()` spells them")
  ), if (is_panel) list(list(spell = marker_spelling, note = "without their metals or dyes")))
}

loose_spelling <- function(names) {
  lower <- gsub("([A-Z]+)", "\\L\\1", enc2utf8(names), perl = TRUE, useBytes = TRUE)
  gsub("[-_. ]", "-", lower, useBytes = TRUE)
}

without_version <- function(names) {
  sub("^(ENS[A-Z]*[0-9]{6,})[-_.][0-9]+$", "\\1", enc2utf8(names), useBytes = TRUE)
}

without_genome <- function(names) {
  genome <- "^(GRC[hmz][0-9]+|hg[0-9]+|mm[0-9]+|rn[0-9]+|dm[0-9]+)([-_.]20[0-9]{2}[-_.]A)?[-_.]+"
  sub(genome, "", enc2utf8(names), useBytes = TRUE)
}

# Normalises away what `read.csv()` does to column names: it turns punctuation into dots, puts an X
# before a leading digit, and joins a byte-order mark to the first name.
as_column_name <- function(names) {
  marks <- "^(X\\.U\\.FEFF\\.|X\\.\\.\\.|\u00ef\\.\\.|\ufeff)"
  bare <- sub(marks, "", enc2utf8(names), useBytes = TRUE)
  dotted <- gsub("[ -/:-@[-`{-~]+", "-", bare, perl = TRUE, useBytes = TRUE)
  loose_spelling(gsub("^X(?=[-0-9])-?|^-|-$", "", dotted, perl = TRUE, useBytes = TRUE))
}

# Finds the `known` names among the `given` ones. Returns a list of:
#
# * `columns`: for each known name, its position in `given`, or NA;
# * `ambiguous`: the positions in `known` of the names left NA because they match more than once;
# * `notes`: phrases that tell the user which inexact spellings were used.
match_names <- function(known, given) {
  found <- list(columns = rep(NA_integer_, length(known)), ambiguous = integer(), notes = NULL)
  unclaimed <- seq_along(given)
  for (spelling in spellings(max(length(known), length(given)) <= max_channels)) {
    unmatched <- setdiff(which(is.na(found$columns)), found$ambiguous)
    if (length(unmatched) == 0 || length(unclaimed) == 0) break
    wanted <- spelling$spell(known[unmatched])
    offered <- spelling$spell(given[unclaimed])
    hits <- match(wanted, offered)
    repeats <- c(wanted[duplicated(wanted)], offered[duplicated(offered)])
    repeated <- !is.na(hits) & wanted %in% repeats
    found$columns[unmatched[!repeated]] <- unclaimed[hits[!repeated]]
    found$ambiguous <- c(found$ambiguous, unmatched[repeated])
    if (any(!is.na(hits) & !repeated)) found$notes <- c(found$notes, spelling$note)
    unclaimed <- unclaimed[!offered %in% wanted]
  }
  pair_repeats(found, known, given)
}

# A repeated name pairs up in order if both sides have it equally often, and the features that are
# not repeated are in the same order. Either side may have numbered its repeats, as Seurat does.
pair_repeats <- function(found, known, given) {
  if (length(found$ambiguous) == 0 || is.unsorted(found$columns, na.rm = TRUE)) {
    return(found)
  }
  unmatched <- which(is.na(found$columns))
  unclaimed <- setdiff(seq_along(given), found$columns)
  stems <- unique(loose_spelling(known[found$ambiguous]))
  members <- function(names, positions) {
    loose <- loose_spelling(names[positions])
    stem <- ifelse(loose %in% stems, loose, sub("-[0-9]+$", "", loose, useBytes = TRUE))
    split(positions, factor(match(stem, stems), seq_along(stems)))
  }
  wanted <- members(known, unmatched)
  offered <- members(given, unclaimed)
  same_count <- lengths(wanted) == lengths(offered)
  found$columns[unlist(wanted[same_count])] <- unlist(offered[same_count])
  found$ambiguous <- setdiff(found$ambiguous, unlist(wanted[same_count]))
  if (any(same_count)) found$notes <- c(found$notes, "in order where they are repeated")
  found
}

# As `match_names()`, but if the main names match no more than half, uses the pair of namings that
# matches most. A naming is a side's main names, or one of its aliases (a column of its features'
# annotations).
match_namings <- function(known, known_aliases, given, given_aliases) {
  best <- match_names(known, given)
  count <- function(found) sum(!is.na(found$columns))
  if (count(best) > min(length(known), length(given)) / 2) {
    return(best)
  }
  ours <- c(list(known), known_aliases)
  theirs <- c(list(given), given_aliases)
  for (i in seq_along(ours)) {
    for (j in setdiff(seq_along(theirs), if (i == 1) 1)) {
      found <- match_names(ours[[i]], theirs[[j]])
      columns <- c(
        if (i > 1) paste("by the reference's column", examples(names(ours)[i])),
        if (j > 1) paste("by its column", examples(names(theirs)[j]))
      )
      if (count(found) > count(best)) best <- replace(found, "notes", list(c(columns, found$notes)))
    }
  }
  best
}

# The columns of a table of feature annotations that could be alternative `names`: text, mostly
# distinct, and not the names themselves.
as_aliases <- function(annotations, names) {
  texts <- Filter(function(x) is.character(x) || is.factor(x), as.list(annotations))
  aliases <- lapply(texts, function(x) {
    x <- unname(as.character(x))
    # A blank is replaced by the feature's main name, so that blanks never match each other.
    ifelse(is.na(x) | !nzchar(x), names %||% NA, x)
  })
  Filter(function(x) {
    length(unique(x)) > length(x) / 2 && !identical(x, names)
  }, aliases)
}

# The aliases that a model keeps: at most two, whose column names suggest identifiers. Other columns
# could be long free text.
stored_aliases <- function(aliases) {
  named <- grepl("symbol|name|ensembl|(^|[._])ids?$|marker|channel", names(aliases), TRUE)
  if (any(named)) utils::head(aliases[named], 2)
}

abort_ambiguous <- function(names, arg, call) {
  cli::cli_abort(c(
    "{.arg {arg}} cannot be matched by name: {examples(unique(names))} could mean more than one
     feature.",
    i = "Give features unique names, or exactly the reference's names in the same order."
  ), call = call)
}

# The positions, ascending, of the features that `preprocess_spec()` asked for.
select_features <- function(features, cells, call) {
  sort(unique(feature_positions(features, cells, call)))
}

# The position among the cells' features of each of `features`, which are names or indices. Indices
# refer to the input before any features were dropped (see `kept`).
feature_positions <- function(features, cells, call) {
  positions <- if (is.character(features) && !is.character(cells$kept)) {
    names <- unique(features)
    found <- match_namings(names, NULL, as.character(cells$feature_names), cells$aliases)
    if (length(found$ambiguous) > 0) abort_ambiguous(names[found$ambiguous], "features", call)
    found$columns[match(features, names)]
  } else {
    match(features, cells$kept %||% seq_len(cells$n_features))
  }
  if (anyNA(positions)) {
    cli::cli_abort(c(
      "{.arg features} asks for {examples(features[is.na(positions)])}, which {.arg {cells$arg}}
       does not have.",
      i = "Choose among its {big(cells$n_features)} features."
    ), call = call)
  }
  positions
}
