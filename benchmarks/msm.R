# Rscript msm.R FOLDER [fit]: write msm's data sets to FOLDER, or time its fits with standard errors.
suppressMessages(library(msm))
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[1], paste0(name, ".csv"))
if (length(arguments) == 1) {
  write.csv(cav, path("cav"), row.names = FALSE)
  write.csv(fev, path("fev"), row.names = FALSE)
  quit()
}

edges <- function(size, rate, ...) replace(matrix(0, size, size), rbind(...), rate)
forward <- edges(4, 0.1, c(1, 2), c(2, 3), c(3, 4), c(1, 4), c(2, 4))
misread <- function(stages, reach) {
  probs <- diag(stages + 1)
  near <- abs(outer(1:stages, 1:stages, "-")) <= reach
  probs[1:stages, 1:stages] <- diag(stages) + 0.1 * near
  (probs / rowSums(probs)) * (1 - diag(stages + 1))
}
fits <- list(
  cav = function() msm(state ~ years, PTNUM, cav, deathexact = 4,
    qmatrix = forward + edges(4, 0.1, c(2, 1), c(3, 2))),
  misread = function() msm(state ~ years, PTNUM, cav, deathexact = 4, qmatrix = forward,
    ematrix = misread(3, 1), obstrue = firstobs),
  fev = function() msm(fev ~ days, ptnum, fev, deathexact = 3,
    qmatrix = edges(3, 1e-3, c(1, 2), c(1, 3), c(2, 3)),
    hmodel = list(hmmNorm(100, 16), hmmNorm(54, 18), hmmIdent(999))),
  pbcseq = function() msm(stage ~ years, id, read.csv(path("pbcseq")), deathexact = 5,
    qmatrix = edges(5, 0.1, c(1, 2), c(2, 3), c(3, 4), c(2, 5), c(3, 5), c(4, 5)),
    ematrix = misread(4, 2), initprobs = c(0.05, 0.2, 0.4, 0.35, 0))
)
took <- system.time(fit <- suppressWarnings(fits[[arguments[2]]]()))
cat(sprintf("%f %f\n", took[["elapsed"]], fit$minus2loglik))
