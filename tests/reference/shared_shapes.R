# Writes shared_shapes.json: Rscript tests/reference/shared_shapes.R > tests/reference/shared_shapes.json
library(flexsurv)
trial <- read.csv("tests/reference/illness_death.csv")
trial$treated <- as.numeric(trial$arm == "experimental")
model <- Surv(time, event) ~ treated
tight <- list(reltol = 1e-14, maxit = 5000)
names_in_flexsurv <- c(
  exponential = "exp", weibull = "weibull", gompertz = "gompertz", `log-normal` = "lnorm", `log-logistic` = "llogis",
  gamma = "gamma", `generalised-gamma` = "gengamma"
)
# In years, since the optimiser stops early on a Gompertz shape per day. The figures are turned back into days.
year <- 365.25
trial$time <- trial$time / year
fits <- lapply(names_in_flexsurv, function(name) flexsurvreg(model, data = trial, dist = name, control = tight))
# Adjusted data have weights, and flexsurv then puts a knot on a death, and not between two.
trial$weight <- 1
for (k in 1:2) {
  fits[[paste0("spline-", k)]] <- flexsurvspline(model, data = trial, weights = weight, k = k, control = tight)
}

listed <- function(x) paste0("[", paste(format(x, digits = 10, trim = TRUE), collapse = ", "), "]")
entry <- function(name) {
  fit <- fits[[name]]
  figure <- function(type, days) {
    summary(fit, data.frame(treated = 0:1), type = type, t = days / year, ci = FALSE, tidy = TRUE)$est
  }
  sprintf(
    ' "%s": {"log_likelihood": %.7f, "parameters": %d, "survival": %s, "restricted_mean": %s}',
    name, fit$loglik - sum(trial$event) * log(year), fit$npars,
    listed(figure("survival", 730)), listed(year * figure("rmst", 3650))
  )
}
cat("{\n", paste(sapply(names(fits), entry), collapse = ",\n"), "\n}\n", sep = "")
