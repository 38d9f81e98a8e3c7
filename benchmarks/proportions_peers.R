# lme4's normal random intercept, on each table of a CSV file: Rscript proportions_peers.R IN OUT
suppressMessages(library(lme4))
paths <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(paths[1])

estimates <- function(table) {
  fit <- suppressMessages(glmer(cbind(y, n - y) ~ 1 + (1 | id), table, binomial))
  own <- ranef(fit, condVar = TRUE)$id
  log_odds <- fixef(fit) + own[, 1]
  error <- sqrt(attr(own, "postVar")[1, 1, ] + vcov(fit)[1, 1])
  data.frame(
    rate = plogis(log_odds),
    rate_lower = plogis(log_odds - 1.96 * error),
    rate_upper = plogis(log_odds + 1.96 * error)
  )
}

write.csv(do.call(rbind, lapply(split(rows, rows$table), estimates)), paths[2], row.names = FALSE)
