# Times three cv.glmnet calls. Arguments: a file of doubles (y, t, then X by column), and n.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
values <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
values <- matrix(values, nrow = as.integer(arguments[2]))
y <- values[, 1]
treated <- values[, 2] == 1

initial_fits <- function(X) {
  set.seed(0)
  cv.glmnet(X, as.numeric(treated), family = "binomial", alpha = 0.9, nfolds = 10)
  for (arm in list(treated, !treated)) cv.glmnet(X[arm, ], y[arm], alpha = 0.9, nfolds = 10)
}

invisible(initial_fits(values[, 3:4]))
X <- values[, -(1:2)]
cpu <- wall <- c()
while (length(cpu) < 3 && sum(cpu) < 3) {
  taken <- system.time(initial_fits(X))
  cpu <- c(cpu, taken[["user.self"]] + taken[["sys.self"]])
  wall <- c(wall, taken[["elapsed"]])
}
cat(median(cpu), median(wall), as.character(packageVersion("glmnet")))
