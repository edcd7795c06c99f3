# Writes FCS files in plain R, so that the reader is tested against code that it shares nothing
# with.

# `x` has the stored values, with detectors as its column names. `type` and `bytes` may be per
# channel. `keywords` replace the usual ones, and NA drops one. `edit` changes the DATA offsets.
fcs_bytes <- function(x, markers = NULL, keywords = NULL, type = "F", bytes = 4, endian = "little",
                      version = "3.1", delimiter = "/", in_header = TRUE, edit = identity) {
  type <- rep_len(type, ncol(x))
  bytes <- ifelse(type == "D", 8, rep_len(bytes, ncol(x)))
  field <- function(at) {
    own <- if (type[at] == "I") {
      as.raw(outer(256^(seq_len(bytes[at]) - 1), x[, at], function(unit, x) x %/% unit %% 256))
    } else {
      writeBin(as.double(x[, at]), raw(), bytes[at], "little")
    }
    own <- matrix(own, bytes[at])
    if (endian == "big") own[bytes[at]:1, , drop = FALSE] else own
  }
  data <- c(do.call(rbind, lapply(seq_len(ncol(x)), field)))
  each <- function(suffix, values) {
    names <- paste0("$P", seq_len(ncol(x)), suffix)
    if (!is.null(values)) stats::setNames(rep_len(values, ncol(x)), names)
  }
  all <- c(
    `$TOT` = nrow(x), `$PAR` = ncol(x), `$MODE` = "L", `$DATATYPE` = type[1], `$NEXTDATA` = 0,
    `$BYTEORD` = if (endian == "big") "4,3,2,1" else "1,2,3,4", each("N", colnames(x)),
    each("S", markers), each("B", 8 * bytes), each("E", "0,0"),
    each("R", ifelse(type == "I", 256^bytes, 262144)), each("DATATYPE", if (version == "3.2") type)
  )
  all[names(keywords)] <- keywords
  text <- function(span) {
    own <- c(`$BEGINDATA` = sprintf("%10d", span[1]), `$ENDDATA` = sprintf("%10d", span[2]))
    own <- c(if (version != "2.0") own, all[!is.na(all)])
    fields <- rbind(names(own), own)
    fields <- gsub(delimiter, strrep(delimiter, 2), fields, fixed = TRUE, useBytes = TRUE)
    mark <- charToRaw(delimiter)
    c(unlist(lapply(fields, function(field) c(mark, charToRaw(field)))), mark)
  }
  first <- 58 + length(text(c(0, 0)))
  span <- edit(c(first, first + length(data) - 1))
  offsets <- sprintf("%8d", c(58, first - 1, span * in_header, 0, 0))
  c(charToRaw(paste0("FCS", version, "    ", paste(offsets, collapse = ""))), text(span), data)
}

as_file <- function(bytes, name = "tube") {
  path <- file.path(tempfile(), paste0(name, ".fcs"))
  dir.create(dirname(path))
  writeBin(bytes, path)
  path
}

fcs_file <- function(x, ..., name = "tube") {
  as_file(fcs_bytes(x, ...), name)
}

spillover_text <- function(spillover) {
  paste(c(nrow(spillover), colnames(spillover), t(spillover)), collapse = ",")
}

blood_panel <- c(
  `FITC-A` = "CD3", `PE-A` = "CD4", `PerCP-A` = "CD8", `PE-Cy7-A` = "CD19", `APC-A` = "CD56",
  `APC-Cy7-A` = "CD14", `BV421-A` = "CD34", `BV510-A` = "HLA-DR"
)
blood_types <- list(
  `CD4 T` = c("CD3", "CD4"), `CD8 T` = c("CD3", "CD8"), B = c("CD19", "HLA-DR"), NK = "CD56",
  Monocyte = c("CD14", "HLA-DR"), Blast = c("CD34", "CD19", "HLA-DR")
)
# Each dye spills into the next two detectors.
blood_spillover <- local({
  step <- outer(1:8, 1:8, function(dye, detector) detector - dye)
  `colnames<-`((step == 0) + 0.2 * (step == 1) + 0.05 * (step == 2), names(blood_panel))
})

# Simulated intensities of each dye, for cells of these types. `changes` has for some types the
# factors by which some markers are changed.
blood <- function(types, seed = 1, gain = 1, changes = list()) {
  withr::with_seed(seed, {
    positive <- t(vapply(blood_types[types], function(own) blood_panel %in% own, logical(8)))
    signal <- exp(stats::rnorm(length(positive), ifelse(positive, 9, 3.5), 0.4))
    signal <- matrix(signal, length(types), dimnames = list(NULL, blood_panel))
    for (type in names(changes)) {
      own <- changes[[type]]
      signal[types == type, names(own)] <- t(t(signal[types == type, names(own)]) * own)
    }
    noise <- stats::rnorm(length(positive), sd = 60)
    matrix(gain * signal + noise, length(types), dimnames = list(NULL, names(blood_panel)))
  })
}

# Writes blood() to an FCS file as a flow cytometer would: with spillover, scatter and time.
blood_file <- function(types, name = "tube", ..., markers = blood_panel, order = 1:8) {
  x <- blood(types, ...) %*% blood_spillover
  scatter <- 5e4 + 1e4 * sin(outer(seq_along(types), 1:2))
  x <- cbind(`FSC-A` = scatter[, 1], `SSC-A` = scatter[, 2], x[, order], Time = seq_along(types))
  keywords <- c(`$CYT` = "Simulated", `$SPILLOVER` = spillover_text(blood_spillover))
  fcs_file(x, c(NA, NA, markers[order], NA), keywords, name = name)
}
