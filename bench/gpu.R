# The time to fit, predict and score simulated clusters, on the CPU and on a real GPU.
library(vptsne)

print(vptsne_devices())
set.seed(1)
cluster <- sample(30, 1.2e6, replace = TRUE)
x <- matrix(rnorm(30 * 40, sd = 2), 30)[cluster, ] + rnorm(length(cluster) * 40)
reference <- x[seq_len(2e5), ]

seconds <- function(code) system.time(code)[["elapsed"]]
times <- sapply(c("cpu", "cuda"), function(device) {
  c(
    fit = seconds(fit <- vptsne(reference, seed = 1, device = device)),
    predict = seconds(predict(fit, x, device = device)),
    score = seconds(score_cells(fit, reference, device = device))
  )
})
print(cbind(times, ratio = times[, "cpu"] / times[, "cuda"]), digits = 3)
