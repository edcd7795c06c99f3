# Chooses the numbers in src/engine/src/mapping/tuning.rs. Each is tried a third lower and a half
# higher, and a step is taken if it lowers the loss over the studies by more than `worthwhile`. The
# choice is then made again without each study, which is scored with the numbers so chosen.
source("bench/common.R")
options(vptsne.threads = 1)

seeds <- 1:2
worthwhile <- 0.01
steps <- c(2 / 3, 3 / 2)
current <- vptsne:::run_engine("tuning", list(), 1L)
# The numbers that act only on markers, on both markers and genes, and on the fit itself.
of_markers <- c("slope_prior", "max_state_growth", grep("^marker", names(current), value = TRUE))
of_both <- c("same_population", "label_balance")
of_fit <- c("label_decay", "label_balance")

# Tasks that share cells are one study.
studies <- list(
  cytof = c("cytof_same_instrument", "cytof_other_instrument"), flow = c("flow_yale", "flow_miami"),
  marrow = c("same_marrow", "rare"), merfish = "merfish", cortex = c("nuclei", "fine_types"),
  pancreas = c("tumour", "pancreas_enge", "pancreas_lawlor"), chemistry = "chemistry",
  blood = c("blood_donors", "blood", "interferon", "same_pbmc3k"), cell_lines = "cell_lines"
)
tasks <- c(real_tasks(), mapping_tasks(), if (file.exists(data_path("marrow"))) list(
  rare = rare_task(1)
))
studies <- Filter(function(names) all(names %in% names(tasks)), studies)
is_panel <- function(name) ncol(tasks[[name]]$reference) < 50

# A function that scores the task with given numbers. Fits are kept, since few numbers change them.
scorer_of <- function(name) {
  fits <- list()
  method <- function(seed) {
    function(reference, label) {
      key <- toString(c(seed, unique(label), getOption("vptsne.tuning")[of_fit]))
      if (is.null(fits[[key]])) {
        batch <- tasks[[name]]$reference_batch[tasks[[name]]$reference_label %in% label]
        fits[[key]] <<- fit_without_map(reference, seed, labels = label, batch = batch, vae = NULL)
      }
      function(query) suppressWarnings(map_sample(fits[[key]], query))$cells
    }
  }
  function(numbers) {
    withr::local_options(vptsne.tuning = numbers)
    scores <- sapply(seeds, function(seed) scorer$score_real(tasks[[name]], method(seed)))
    replace(rowMeans(scores, na.rm = TRUE), "found_first", min(scores["found_first", ]))
  }
}

# A false alarm costs four times as much as a miss, except where the query really has populations
# that the reference lacks. Missing the cancer in `tumour` has a term of its own.
loss <- function(name, scores) {
  scores <- as.list(replace(scores, is.na(scores), 1))
  caution <- if (isTRUE(scorer$REAL_TASKS[[name]]$differs)) 1 else 4
  caution * (scores$false_alarms + scores$false_populations / 50) + (1 - scores$found) +
    (name == "tumour") * (1 - scores$found_first) + (1 - scores$auroc) + (scores$pieces - 1) / 10 +
    scores$unsteady / 2 + (2 - scores$accuracy - scores$balanced) + scores$miscalibration
}

trials <- expand.grid(step = steps, number = names(current), stringsAsFactors = FALSE)
with_steps <- function(chosen) {
  numbers <- trials$number[chosen]
  replace(current, numbers, Map(`*`, current[numbers], trials$step[chosen]))
}

# [trials, tasks]: how much each trial adds to each task's loss.
changes <- do.call(cbind, for_each_in_parallel(unlist(studies, use.names = FALSE), function(name) {
  score <- scorer_of(name)
  before <- loss(name, score(current))
  matters <- trials$number %in% of_both | (trials$number %in% of_markers) == is_panel(name)
  vapply(seq_len(nrow(trials)), function(trial) {
    if (matters[trial]) loss(name, score(with_steps(trial))) - before else 0
  }, 0)
}))

# The numbers for genes trade off against each other, as do those for markers. So only the best step
# for each is taken, and the script is run again until it takes none.
best_steps <- function(names) {
  matters <- changes[, names, drop = FALSE]
  kinds <- split(seq_len(nrow(trials)), trials$number %in% of_markers)
  unlist(Map(function(own, panel) {
    mean <- rowSums(matters[own, , drop = FALSE]) / sum(vapply(names, is_panel, TRUE) == panel)
    own[which.min(mean)][min(mean) < -worthwhile]
  }, kinds, as.logical(names(kinds))))
}
in_words <- function(chosen) {
  numbers <- unlist(with_steps(chosen)[trials$number[chosen]])
  if (length(chosen) == 0) "none" else toString(paste(names(numbers), "=", signif(numbers, 2)))
}

report(for_each(names(current), function(number) {
  change <- rowSums(changes[trials$number == number, ])
  c(value = current[[number]], `loss if lower` = change[1], `loss if higher` = change[2])
}), "number")
cat("\nSteps to take:", in_words(best_steps(colnames(changes))), "\n")

left_out <- for_each_in_parallel(colnames(changes), function(name) {
  chosen <- best_steps(setdiff(colnames(changes), Find(function(own) name %in% own, studies)))
  scores <- scorer_of(name)(with_steps(chosen))
  shown <- scores[c("accuracy", "false_alarms", "false_populations", "auroc", "found")]
  c(`steps chosen without its study` = in_words(chosen), vapply(shown, sprintf, "", fmt = "%.3f"))
})
report(left_out, "task")
