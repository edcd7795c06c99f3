stored <- cbind(A = c(0, 1, 200, 255), B = c(7, 0, 13, 99), C = c(3, 250, 1, 2))
read_all <- function(path, ...) read_fcs(path, "all", ...)[, , drop = FALSE]

test_that("every version, type, width and byte order gives the stored values", {
  for (endian in c("little", "big")) {
    for (bytes in c(as.list(1:8), list(c(1, 3, 4)))) {
      x <- t(t(stored) * 256^(pmin(rep_len(bytes, 3), 6) - 1))
      expect_identical(read_all(fcs_file(x, type = "I", bytes = bytes, endian = endian)), x)
    }
    for (version in c("2.0", "3.0", "3.1")) {
      x <- (stored - 100) * 2^20
      expect_identical(read_all(fcs_file(x, endian = endian, version = version)), x)
    }
    expect_identical(read_all(fcs_file(stored / 7, type = "D", endian = endian)), stored / 7)
    mixed <- fcs_file(stored, type = c("F", "I", "D"), endian = endian, version = "3.2")
    expect_identical(read_all(mixed), stored)
  }
  expect_identical(read_all(fcs_file(stored[0, ])), stored[0, ])
})

test_that("integers are masked by their range, and scaled by their amplifier", {
  keywords <- c(
    `$P1R` = "100", `$P2E` = " 4,0", `$P2R` = "128", `$P2G` = "9", `$P3G` = "2.5", `$P1G` = "0"
  )
  x <- read_all(fcs_file(stored, keywords = keywords, type = "I", bytes = 2))
  expect_equal(unname(x), cbind(stored[, 1] %% 128, 10^(4 * stored[, 2] / 128), stored[, 3] / 2.5))
  offset <- fcs_file(stored, keywords = c(`$P1E` = "2,0.5"), type = "I", bytes = 1)
  expect_equal(read_all(offset)[, 1], 0.5 * 10^(2 * stored[, 1] / 256))
})

test_that("offsets may be off by one, or only in TEXT, and $TOT absent", {
  for (off in c(-1, 1)) {
    expect_identical(read_all(fcs_file(stored, edit = function(span) span + c(0, off))), stored)
  }
  expect_identical(read_all(fcs_file(stored, in_header = FALSE)), stored)
  expect_identical(read_all(fcs_file(stored, keywords = c(`$TOT` = NA), version = "2.0")), stored)
  fewer <- fcs_file(stored, keywords = c(`$TOT` = 3))
  expect_identical(with_one_warning(read_all(fewer), "room for 1 event"), stored[1:3, ])
})

test_that("keywords may have doubled delimiters, empty values and other encodings", {
  keywords <- c(FILTER = "530/30", PATH = "/a//b/", `$COM` = "", NOTE = "caf\xe9", `$op` = "\u00b5")
  for (delimiter in c("/", "\f")) {
    x <- read_fcs(fcs_file(stored, c("CD3", "", " "), keywords, delimiter = delimiter))
    expect_equal(colnames(x), c("CD3", "B", "C"))
    expect_equal(
      unlist(attr(x, "keywords")[c("FILTER", "PATH", "$COM", "NOTE", "$OP")], use.names = FALSE),
      c("530/30", "/a//b/", "", "caf\u00e9", "\u00b5")
    )
  }
})

test_that("of several data sets the first is read, and another can be picked", {
  first <- function(size) fcs_bytes(stored, keywords = c(`$NEXTDATA` = sprintf("%8d", size)))
  path <- as_file(c(first(length(first(0))), fcs_bytes(2 * stored)))
  expect_message(expect_identical(read_all(path), stored), "first of 2 data sets.*dataset")
  expect_identical(expect_silent(read_all(path, dataset = 2)), 2 * stored)
  expect_error(read_all(path, dataset = 3), "no data set 3, but only 2")
})

test_that("a damaged file gets an error that names it and the cause", {
  whole <- fcs_bytes(stored)
  with_keyword <- function(...) fcs_bytes(stored, keywords = c(...))
  cases <- list(
    "ends after 3 of its 4 events" = utils::head(whole, -1),
    "ends before its keywords" = whole[1:100],
    "FCS header" = raw(),
    "declares 90000000000 events" = with_keyword(`$TOT` = "90000000000"),
    "ends after 4 of its 8000000" = fcs_bytes(
      stored, keywords = c(`$TOT` = "8000000"), edit = function(span) span[1] + c(0, 96e6 - 1)
    ),
    "lacks the keyword \\$P4B" = with_keyword(`$PAR` = "999999999999"),
    "histograms" = with_keyword(`$MODE` = "U"),
    "\\$DATATYPE is A" = with_keyword(`$DATATYPE` = "A"),
    "\\$P1B is 10" = with_keyword(`$DATATYPE` = "I", `$P1B` = 10),
    "\\$BYTEORD is 3,4,1,2" = with_keyword(`$BYTEORD` = "3,4,1,2")
  )
  withr::local_options(cli.width = 1000, cli.condition_width = 1000)
  for (cause in names(cases)) {
    expect_error(read_fcs(as_file(cases[[cause]], "{odd}")), paste0("[{]odd[}].fcs.*", cause))
  }
  expect_error(read_fcs("absent.fcs"), "absent.fcs.*does not exist")
  expect_error(read_fcs(as_file(whole), compensate = "yes"), "`compensate` must be")
})

test_that("no mutation of a file does worse than a clear error", {
  spill <- c(SPILL = "2,A,B,1,0.1,0,1", `$P3E` = "4,0", `$BEGINSTEXT` = 58, `$ENDSTEXT` = 90)
  files <- list(
    fcs_bytes(stored, keywords = spill), fcs_bytes(stored, NULL, spill, "I", 1:3, version = "2.0")
  )
  path <- tempfile(fileext = ".fcs")
  outcomes <- withr::with_seed(1, vapply(seq_len(as.numeric(Sys.getenv("FUZZ", 400))), function(i) {
    bytes <- files[[1 + i %% 2]]
    places <- sample(length(bytes), sample(4, 1))
    bytes[places] <- sample(c(charToRaw("0019/,-e "), as.raw(sample(0:255, 3))), length(places))
    writeBin(if (i %% 10 == 0) bytes[seq_len(places[1])] else bytes, path)
    tryCatch(
      if (is.matrix(suppressMessages(suppressWarnings(read_fcs(path))))) "read",
      rlang_error = function(error) {
        if (grepl("engine failed", conditionMessage(error))) "failed" else "refused"
      }
    )
  }, ""))
  expect_setequal(outcomes, c("read", "refused"))
  expect_gt(min(table(outcomes)), length(outcomes) / 5)
})

types <- rep(names(blood_types), 100)
dyes <- blood(types)
mixed <- dyes %*% blood_spillover
colnames(mixed) <- colnames(dyes)
spilled <- function(x, name = "$SPILLOVER", spillover = blood_spillover) {
  fcs_file(x, keywords = stats::setNames(spillover_text(spillover), name), type = "D")
}

test_that("a file's own spillover is undone, unless it is turned off or replaced", {
  for (name in c("$SPILLOVER", "SPILL", "$SPILL")) {
    expect_equal(read_all(spilled(mixed[, 8:1], name)), dyes[, 8:1])
  }
  expect_equal(read_all(spilled(mixed, spillover = `colnames<-`(blood_spillover, 1:8))), dyes)
  path <- spilled(mixed)
  expect_equal(read_fcs(path, "PerCP-A")[, 1], dyes[, 3])
  expect_equal(read_all(path, compensate = FALSE), mixed)
  own <- matrix(c(1, 0, 0.5, 1), 2, dimnames = list(NULL, c("PE-A", "FITC-A")))
  expect_equal(read_all(path, compensate = own)[, 1], mixed[, 1] - 0.5 * mixed[, 2])
  expect_error(read_all(path, compensate = `colnames<-`(own, c("PE-A", "GFP"))), "GFP.*FITC-A")
  expect_error(read_all(path, compensate = own * 0), "no inverse")
  expect_error(read_all(spilled(mixed[, -2])), 'tube.fcs.*"PE-A".*FITC-A')
  for (none in c("0", "2,a,b", "2,a,b,1,0,0,1")) {
    expect_identical(read_all(fcs_file(stored, keywords = c(SPILL = none))), stored)
  }
  expect_error(read_all(fcs_file(mixed, keywords = c(SPILL = "2,a,b,1"))), "as many entries")
})

test_that("compensation is never applied twice", {
  exported <- `colnames<-`(dyes, paste0("Comp-", colnames(dyes)))
  expect_equal(expect_silent(read_all(spilled(exported))), exported)
  both <- suppressMessages(read_fcs(spilled(cbind(mixed, exported))))
  expect_equal(both[, ], exported)
  expect_equal(with_one_warning(read_all(spilled(dyes)), "compensated already"), dyes)
  expect_equal(expect_silent(read_all(spilled(asinh(dyes / 150)))), asinh(dyes / 150))
})

test_that("markers are told from an instrument's other channels", {
  kept <- function(...) {
    names <- c(...)
    x <- matrix(1, 1, length(names), dimnames = list(NULL, names(names)))
    expect_message(found <- colnames(read_fcs(fcs_file(x, names))), "Leaving out")
    found
  }
  expect_equal(kept(
    Time = NA, Event_length = NA, Pd102Di = "102Pd_BC1", Rh103Di = "103Rh", Ce140Di = "EQ_beads",
    Cd111Di = "111Cd_CD111", Nd146Di = "146Nd_BCL2", Ir191Di = "191Ir", Gd157Di = NA, Width = NA,
    Pt195Di = "195Pt_Cisplatin", Yb171Di = "171Yb_DNAM-1"
  ), c("111Cd_CD111", "146Nd_BCL2", "171Yb_DNAM-1"))
  expect_equal(kept(
    `FSC-A` = NA, `SSC-B-H` = NA, `B530-A` = "CD4", `B530-H` = "CD4", `V450-A` = NA, `GFP-A` = NA,
    `APC-A` = "B220", `PE-A` = "HLA-A", `FL9-A` = "PE-Cy7-A", `HDR-T` = NA
  ), c("CD4", "GFP-A", "B220", "HLA-A"))
  expect_equal(kept(`FS INT` = NA, `FL1 INT` = NA, `FL2 INT` = NA), c("FL1 INT", "FL2 INT"))
  expect_equal(kept(`FL1-H` = "CD4", `FL2-H` = "CD8", `FL2-A` = NA), c("CD4", "CD8"))
  expect_error(read_fcs(fcs_file(cbind(FSC = 1, Time = 2))), "no markers")
})

test_that("a channel is found by any spelling of its marker, or by its detector", {
  names <- c("146Nd_CD8", "CD4 PerCP-Cy5.5-A", "Ki67 Alexa Fluor 647", "HLA-DR(Yb174)Dd", "CD45RA")
  path <- fcs_file(`colnames<-`(t(1:5), c("Nd146Di", "FL2-A", "FL3-A", "Yb174Dd", "FL5-A")), names)
  asked <- c("FL5-A", "cd4", "Ki-67", "CD8 FITC-A", "HLA_DR BV785")
  expect_equal(c(read_fcs(path, asked)), c(5, 2, 3, 1, 4))
  expect_error(read_fcs(path, "CD45"), '"CD45".*146Nd_CD8')
})
