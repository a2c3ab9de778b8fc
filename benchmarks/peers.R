# Rscript peers.R glmmTMB|lme4 family data.csv. Prints the seconds of the fitting call, and its result.
args <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace(args[1], quietly = TRUE)) quit(status = 3)
suppressMessages(library(args[1], character.only = TRUE))
data <- read.csv(args[3])
groups <- grep("^group", names(data), value = TRUE)
data[groups] <- lapply(data[groups], factor)
terms <- c("0", grep("^x", names(data), value = TRUE), sprintf("(1 | %s)", groups))
if (!is.null(data$shift)) terms <- c(terms, "offset(shift)")
if (!is.null(data$east)) {
  data$site <- numFactor(data$east, data$north)
  data$map <- factor(1)
  terms <- c(terms, "exp(site + 0 | map)")
}
formula <- reformulate(terms, "y")
fitter <- if (args[1] == "lme4") glmer else glmmTMB
family <- if (args[2] == "poisson") poisson else binomial
seconds <- system.time(
  fit <- if (args[2] == "normal") lmer(formula, data) else fitter(formula, data, family = family)
)[["elapsed"]]
cat(sprintf('{"seconds": %f, "loglik": %f}\n', seconds, as.numeric(logLik(fit))))
