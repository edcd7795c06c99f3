# Fits one donor's pancreas without its delta cells, and maps another donor's onto it. The picture
# goes to demo.png, or to the path that is given.
library(vptsne)
file <- c(commandArgs(trailingOnly = TRUE), "demo.png")[1]

known <- pancreas$donor_1$type != "delta"
fit <- vptsne(pancreas$donor_1$counts[known, ], labels = pancreas$donor_1$type[known], seed = 1)
mapped <- map_sample(fit, pancreas$donor_2$counts)
print(mapped)
cat("\nThe study's own labels for donor 2, against the novel populations found:\n")
found <- ifelse(mapped$cells$novel, paste("novel", mapped$cells$population), "known")
print(table(pancreas$donor_2$type, found, dnn = NULL))

png(file, width = 1700, height = 760, res = 125)
par(mfrow = c(1, 2))
plot(mapped, main = "Donor 2, on a map without delta cells")
plot(mapped, type = "genes", main = "What sets the novel cells apart")
invisible(dev.off())
cat("\nWrote", file, "\n")
