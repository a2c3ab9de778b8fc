# Rscript families.R family data.csv zero_effect. Prints the seconds of a first fit with its
# standard errors, the median of later ones, and the log-likelihood.
args <- commandArgs(trailingOnly = TRUE)
package <- if (args[1] == "ordinal") "ordinal" else "glmmTMB"
if (!requireNamespace(package, quietly = TRUE)) quit(status = 3)
suppressMessages(library(package, character.only = TRUE))
data <- read.csv(args[2])
data$group <- factor(data$group)
terms <- c(grep("^x", names(data), value = TRUE), "(1 | group)")
zero <- c("0", grep("^z", names(data), value = TRUE), if (args[3] == "True") "(1 | group)")
if (!is.null(data$shift)) terms <- c(terms, "offset(shift)")
response <- switch(args[1], betabinomial = "cbind(y, trials - y)", lognormal = "log(y)", "y")
family <- switch(args[1], ordinal = NULL, lognormal = gaussian(), ziGamma = ziGamma("log"), get(args[1])())
fitter <- function() {
  if (package == "ordinal") return(clmm(reformulate(terms, "factor(y)"), data = data))
  glmmTMB(reformulate(c("0", terms), response), data, family, ziformula = reformulate(zero))
}
first <- system.time(fit <- fitter())[["elapsed"]]
loglik <- as.numeric(logLik(fit)) - if (args[1] == "lognormal") sum(log(data$y)) else 0
seconds <- median(replicate(5, system.time(fitter())[["elapsed"]]))
cat(sprintf('{"seconds": %f, "first": %f, "loglik": %f}\n', seconds, first, loglik))
