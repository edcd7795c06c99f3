# Holds in _snaps/ what a user reads from each call in the block: its printed output, and the text
# of its errors, warnings and messages. `expect_snapshot()` lays conditions out differently in each
# version of testthat. With `mask_numbers`, numbers that depend on the processor's rounding are "#".
expect_text <- function(block, mask_numbers = FALSE) {
  calls <- as.list(substitute(block))[-1]
  frame <- parent.frame()
  transcript <- function() {
    withr::local_options(cli.width = 10000, cli.condition_width = Inf, width = 100)
    for (call in calls) {
      text <- gsub(tempdir(), "<tempdir>", text_of(call, frame), fixed = TRUE)
      text <- gsub("<tempdir>/file[0-9a-f]+", "<tempdir>", text)
      if (mask_numbers) text <- gsub("[0-9]+([.,][0-9]+)*", "#", text)
      writeLines(c(paste(">", gsub(" +", " ", deparse1(call))), text, ""))
    }
  }
  expect_snapshot_output(transcript(), cran = TRUE)
}

text_of <- function(call, frame) {
  show <- function(condition, heading) {
    writeLines(c(heading, gsub("\n +", " ", trimws(conditionMessage(condition)))))
  }
  show_error <- function(error) {
    blamed <- conditionCall(error)[[1]]
    show(error, if (is.name(blamed)) paste0("Error in `", blamed, "()`:") else "Error:")
  }
  utils::capture.output(invisible(tryCatch(error = show_error, withCallingHandlers(
    eval(call, frame),
    warning = function(warning) {
      show(warning, "Warning:")
      invokeRestart("muffleWarning")
    },
    message = function(message) {
      show(message, "Message:")
      invokeRestart("muffleMessage")
    }
  ))))
}
