# Run in this folder: Rscript make.R. Needs Debian's r-cran-timereg, r-cran-jsonlite and r-cran-haven.
suppressMessages(library(timereg))
trial <- read.csv("crossover.csv")
trial$Z <- as.numeric(trial$arm == "control")
# timereg jitters tied times. Only the censoring at day 900 is tied, so it is spread out. The fits end
# at day 900, before the last few patients make the risk set rank deficient.
trial$time <- trial$time + ifelse(trial$time == 900, trial$id * 1e-3, 0)

at_some_times <- function(fit) {
  events <- which(fit$cum[, 1] %in% trial$time[trial$event == 1])
  rows <- events[round(length(events) * (1:4) / 4)]
  list(time = fit$cum[rows, 1], cumulative = fit$cum[rows, -1], se = sqrt(fit$robvar.cum[rows, -1]))
}
varying <- aalen(Surv(time, event) ~ Z + refractory + age, trial, n.sim = 0, max.clust = NULL, max.time = 900)
both <- aalen(Surv(time, event) ~ Z + const(refractory) + const(age), trial, n.sim = 0, max.clust = NULL, max.time = 900)
constant <- aalen(Surv(time, event) ~ const(Z) + const(refractory) + const(age), trial, n.sim = 0, max.clust = NULL, max.time = 900)
effects <- function(fit) list(coef = c(fit$gamma), coef_se = sqrt(diag(fit$robvar.gamma)))
values <- list(varying = at_some_times(varying), both = c(at_some_times(both), effects(both)), constant = effects(constant))
jsonlite::write_json(values, "timereg.json", digits = NA, pretty = TRUE)

haven::write_sas(head(read.csv("crossover_days.csv"), 60), "small.sas7bdat")
