# The peers of surveillance.py, from R's surveillance package.
#
#   Rscript surveillance_peers.R farrington OUT COUNTS PAST
#   Rscript surveillance_peers.R hhh4 OUT COUNTS PAST POPULATION NEIGHBOURS
#
# COUNTS has a row a week and a column a unit, and its first PAST weeks are the history.
# OUT gets a row for each later week of each unit, with the weeks of a unit together.
# The seconds that the fit took are printed.

suppressPackageStartupMessages(library(surveillance))

# The improved method of Noufaily et al. (2013).
farrington <- function(counts, past) {
  control <- list(
    range = (past + 1):nrow(counts),
    b = 5,
    w = 3,
    noPeriods = 10,
    pastWeeksNotIncluded = 26,
    weightsThreshold = 2.58,
    pThresholdTrend = 1,
    thresholdMethod = "nbPlugin",
    alpha = 0.01,
    glmWarnings = FALSE
  )
  time <- system.time(found <- farringtonFlexible(sts(counts), control))
  cat(time[["elapsed"]])
  data.frame(
    alert = c(alarms(found)) %in% TRUE,
    p_value = c(found@control$pvalue)
  )
}

# Each unit passes its cases to its neighbours in equal shares.
neighbour_weights <- function(units, path) {
  pairs <- as.matrix(read.csv(path, colClasses = "character"))
  touching <- matrix(0, length(units), length(units), dimnames = list(units, units))
  touching[pairs] <- 1
  touching[pairs[, 2:1]] <- 1
  touching / rowSums(touching)
}

# The model of Paul and Held (2011), with correlated random effects. It is never refitted.
endemic_epidemic <- function(counts, past, population_path, neighbours_path) {
  people <- read.csv(population_path)$population
  series <- sts(counts, population = people / sum(people))
  weights <- neighbour_weights(colnames(counts), neighbours_path)
  endemic <- ~ -1 + ri(type = "iid", corr = "all") + I((t - 208) / 100)
  control <- list(
    ar = list(f = ~1),
    ne = list(f = ~ -1 + ri(type = "iid", corr = "all"), weights = weights),
    end = list(f = addSeason2formula(endemic, S = 3), offset = population(series)),
    family = "NegBin1",
    subset = 2:past
  )
  set.seed(1) # The random effects start at random values.
  time <- system.time(fit <- hhh4(series, control))
  stopifnot(fit$convergence)
  cat(time[["elapsed"]])
  if (past == nrow(counts)) {
    return(data.frame(log_score = numeric()))
  }
  ahead <- oneStepAhead(fit, tp = c(past, nrow(counts) - 1), type = "final")
  mu <- c(ahead$pred)
  size <- exp(ahead$psi[1])
  data.frame(
    forecast_lower = qnbinom(0.025, size, mu = mu),
    forecast_upper = qnbinom(0.975, size, mu = mu),
    log_score = dnbinom(c(ahead$observed), size, mu = mu, log = TRUE)
  )
}

given <- commandArgs(trailingOnly = TRUE)
counts <- as.matrix(read.csv(given[3], check.names = FALSE))
past <- as.integer(given[4])
found <- switch(given[1],
  farrington = farrington(counts, past),
  hhh4 = endemic_epidemic(counts, past, given[5], given[6]),
  stop("The peers are farrington and hhh4.")
)
write.csv(found, given[2], row.names = FALSE)
