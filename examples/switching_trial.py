"""The doubly robust analysis of a simulated trial, beside the paper's other methods."""

from eqsolve import models

trial = models.simulate(seed=0)
covariates = ["refractory", "lines", "male", "age"]

fit = models.sncstm(trial, covariates)
print(f"beta {fit.beta:.2e}, 95% interval {fit.ci[0]:.2e} to {fit.ci[1]:.2e}; the truth is {trial.true_beta:.2e}")
print("Survival ratio at day 600:", fit.survival_ratio(600))
print(fit.survival([300, 600])[["experimental", "control", "control_lower", "control_upper"]])
print(models.compare(trial, covariates))
