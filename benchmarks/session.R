# Reads one job from each line of its input, and answers with the seconds and the log-likelihood of
# one fit with its standard errors. A job names a package, a CSV file, its factors and an R call.
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  job <- jsonlite::fromJSON(line)
  if (!suppressMessages(suppressWarnings(require(job$package, character.only = TRUE)))) {
    cat("null\n")
  } else {
    data <- read.csv(job$file, stringsAsFactors = TRUE)
    for (name in job$factors) data[[name]] <- factor(data[[name]])
    start <- Sys.time()
    fit <- suppressMessages(suppressWarnings(eval(str2lang(job$call))))
    errors <- suppressWarnings(vcov(fit))
    seconds <- as.numeric(Sys.time() - start, units = "secs")
    cat(sprintf('{"seconds": %f, "loglik": %f}\n', seconds, as.numeric(logLik(fit))))
  }
  flush(stdout())
}
