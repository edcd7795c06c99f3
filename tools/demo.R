# Maps the Fashion-MNIST photographs (Xiao, Rasul and Vollgraf 2017) without the bags, then
# projects new photographs, bags included, and scores them. Writes demo.png.
library(vptsne)

read_bytes <- function(file, header, n) {
  connection <- gzfile(file.path("/usr/share/datasets/fashion-mnist", file), "rb")
  on.exit(close(connection))
  as.integer(readBin(connection, "raw", header + n)[-seq_len(header)])
}

read_photographs <- function(part, n) {
  kinds <- c(
    "T-shirt", "Trousers", "Pullover", "Dress", "Coat", "Sandal", "Shirt", "Sneaker", "Bag", "Boot"
  )
  pixels <- read_bytes(paste0(part, "-images-idx3-ubyte.gz"), 16, n * 784)
  labels <- read_bytes(paste0(part, "-labels-idx1-ubyte.gz"), 8, n)
  list(x = matrix(pixels, n, byrow = TRUE), label = kinds[labels + 1])
}

reference <- read_photographs("train", 60000)
new <- read_photographs("t10k", 10000)
known <- reference$label != "Bag"

fit <- vptsne(reference$x[known, ], seed = 1, verbose = TRUE)
cat("\nShare of new photographs flagged as unlike the reference:\n")
print(round(c(tapply(score_cells(fit, new$x)$outlier, new$label, mean)), 2))

png("demo.png", width = 2000, height = 900, res = 130)
par(mfrow = c(1, 2))
plot(fit, colour = reference$label[known], main = "Reference, without bags")
plot(fit, colour = "p_value", newdata = new$x, main = "New photographs, with bags")
invisible(dev.off())
cat("\nWrote demo.png\n")
