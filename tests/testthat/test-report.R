skip_if_not(rmarkdown::pandoc_available("2.0"))

write_report <- function(mapped, ..., frame = parent.frame()) {
  file <- withr::local_tempfile(fileext = ".html", .local_envir = frame)
  mapping_report(mapped, file, ...)
}

# The page after its scripts have run, without those.
in_browser <- function(file) {
  skip_if_not(nzchar(Sys.which("chromium")))
  folder <- withr::local_tempdir()
  flags <- c(
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update", "--virtual-time-budget=5000",
    if (Sys.info()[["user"]] == "root") "--no-sandbox", paste0("--user-data-dir=", folder)
  )
  html <- system2(
    "chromium", shQuote(c(flags, "--dump-dom", paste0("file://", file))), stdout = TRUE,
    stderr = FALSE, env = paste0(c("HOME=", "TMPDIR="), shQuote(folder)), timeout = 120
  )
  page <- xml2::read_html(paste(html, collapse = "\n"), encoding = "UTF-8", options = "HUGE")
  xml2::xml_remove(xml2::xml_find_all(page, "//script"))
  page
}

texts <- function(page, path) {
  gsub("\u2060", "", xml2::xml_text(xml2::xml_find_all(page, path)))
}

test_that("a browser draws the report, with users' text as text", {
  labels <- c("<script>x()</script>", "<b>b</b> &amp;", "<a href='x'>c</a><br>", "*d* `r 1` \\")
  marked <- function(...) {
    x <- sample_counts(...)
    `colnames<-`(x, paste0("<i>", seq_len(ncol(x)), "</i>"))
  }
  fit <- labelled_fit(marked, labels = labels[groups(600, 4)])
  samples <- rep(c("one", "<u>tiny</u>"), c(296, 4))
  expect_warning(mapped <- five_types(fit, marked, sample = samples), "under 10 cells")
  page <- in_browser(write_report(mapped, title = "<h2>{x}</h2>"))

  expect_identical(texts(page, "//h1"), "<h2>{x}</h2>")
  expect_match(texts(page, "//ul[@class = 'warnings']/li"), "<u>tiny</u>", fixed = TRUE)
  expect_length(texts(page, "//*[@class = 'cartesianlayer']//*[@class = 'point']"), 900)
  key <- texts(page, "//*[contains(@class, 'legendtext')]")
  expect_setequal(key, c("reference", labels, "novel 1"))
  expect_match(texts(page, "//*[@class = 'annotation']"), "^novel 1<i>\\d+</i>, ", all = FALSE)
  expect_true(all(c(labels, mapped$populations$gained) %in% texts(page, "//td")))
  expect_match(texts(page, "//td"), "^one \\(\\d+\\)", all = FALSE)
  expect_length(texts(page, "//b | //u | //i | //em | //code | //a[@href]"), 0)
  expect_length(texts(page, "//img[starts-with(@src, 'data:image/png')]"), 4)
  expect_length(texts(page, "//*[@src and not(starts-with(@src, 'data:'))] | //link"), 0)
})

test_that("a million cells take under 10 MB, and rare kinds are kept whole", {
  mapped <- five_types()
  rows <- c(rep_len(which(!mapped$cells$novel), 1e6), which(mapped$cells$novel))
  mapped$cells <- as.data.frame(lapply(mapped$cells, `[`, rows))
  mapped$embedding <- mapped$reference <- mapped$embedding[rows, ] + golden_sequence(length(rows))
  mapped$reference_labels <- mapped$reference_labels[rep_len(1:600, length(rows))]
  long <- strrep("long", 100)
  rownames(mapped$embedding) <- rep_len(paste0(long, 1:1000, long), length(rows))
  expect_lt(file.size(write_report(mapped)), 1e7)
  kept <- thinned(list(1:1000, 1001:1010, 2001:2500), 210)
  expect_identical(lengths(kept), c(100L, 10L, 100L))
})

test_that("a report of nothing new is written, and the session is left as it was", {
  fit <- labelled_fit(labels = NULL)
  withr::local_dir(withr::local_tempdir())
  withr::local_seed(1)
  before <- .Random.seed
  for (count in c(0, 90)) {
    mapping_report(map_sample(fit, sample_counts(groups(90, 3), 2)[seq_len(count), ]), "a b.html")
    expect_match(readLines("a b.html"), "None was found", all = FALSE)
  }
  expect_identical(dir(all.files = TRUE, no.. = TRUE), "a b.html")
  expect_identical(.Random.seed, before)
})

test_that("bad arguments to a report are named", {
  mapped <- five_types()
  expect_error(mapping_report(list(), tempfile()), "`mapped`")
  expect_error(mapping_report(mapped), "`file`")
  expect_error(mapping_report(mapped, tempdir()), "`file`")
  expect_error(mapping_report(mapped, file.path(tempfile(), "a.html")), "does not exist")
  expect_error(mapping_report(mapped, tempfile(fileext = ".PDF")), "an HTML page")
  expect_error(mapping_report(mapped, tempfile(), title = 1), "`title`")
  expect_error(mapping_report(as_sce(counts()), tempfile()), "how to take it out")
})
