"""Values from independent programs; see tests/reference/README.md."""

import json
import os

import numpy as np
import pytest
from support import COVARIATES, ROOT, TRIALS, close, expected, python, reference_trial

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
PLUG_IN = {"variance": "plug-in"}
ENTRIES = {
    "full": {},
    "full_without_covariates": {"covariates": None},
    "no_hazard_plug_in": PLUG_IN | {"hazard": None},
    "aalen_plug_in": PLUG_IN,
    "monotone_aalen_plug_in": PLUG_IN | {"hazard": "monotone-aalen"},
}
UNTIED = ["crossover.csv", "michiels_example.txt"]
CASES = [(name, entry) for name in TRIALS for entry in list(ENTRIES)[: 5 if name in UNTIED else 3]]


def past(times):
    """The stored times are rounded to ten digits, and must not fall short of their event."""
    return np.array(times) * (1 + 1e-9)


def check_sncstm(trial, wanted, tolerance, **options):
    root = models.sncstm(trial, **options)
    one_step = models.sncstm(trial, solver=eq.OneStep(), **options)
    close(
        [root.beta, root.one_step, root.p, *root.ci],
        [wanted["newton"], wanted["one_step"], wanted["p"], *wanted["ci"]],
        tolerance,
    )
    close(
        [one_step.beta, one_step.se, one_step.root],
        [wanted["one_step"], wanted["se_at_one_step"], wanted["newton"]],
        tolerance,
    )
    close([one_step.p, *one_step.ci], [wanted["p"], *wanted["ci"]], tolerance)
    if "se_at_newton" in wanted:
        close(root.se, wanted["se_at_newton"], tolerance)
    return root


@pytest.mark.parametrize(("name", "entry"), CASES)
def test_sncstm(name, entry):
    wanted = expected(name)
    options = {"covariates": wanted["covariates"], "horizon": wanted.get("horizon")} | ENTRIES[entry]
    close(check_sncstm(reference_trial(name), wanted[entry], 1e-6, **options).start, wanted["ying"]["beta"])


def test_shiva_with_separated_late_risk_sets():
    wanted = expected("shiva.csv")["whole_follow_up"]
    fit = check_sncstm(reference_trial("shiva.csv"), wanted["full"], 1e-4, covariates=wanted["covariates"])
    close(fit.start, wanted["ying_beta"])
    assert len(fit.limit_times)
    assert f"At {len(fit.limit_times)} of 118 event times" in " ".join(fit.warnings)


@pytest.mark.parametrize("name", TRIALS)
def test_recursion(name):
    wanted = expected(name)["ying"]
    fit = models.ying(reference_trial(name), horizon=expected(name).get("horizon"))
    curve = fit.cumulative_effect(past(wanted["t"]).clip(max=fit.horizon))
    close([fit.beta, fit.se], [wanted["beta"], wanted["se"]])
    close([curve["B"], curve["se"]], [wanted["B"], wanted["B_se"]])


@pytest.mark.slow
@pytest.mark.parametrize("name", UNTIED)
def test_survival_without_switching(name):
    wanted = expected(name)["always_control_survival"]
    fit = models.sncstm(
        reference_trial(name),
        expected(name)["covariates"],
        solver=eq.OneStep(),
        **ENTRIES["monotone_aalen_plug_in"],
    )
    close(fit.survival(past(wanted["t"]), raw=True)["control"], wanted["aalen"])
    close(fit.survival(past(wanted["t"]), raw=True, hazard="cox")["control"], wanted["cox"])


@pytest.mark.parametrize("name", TRIALS)
def test_treatment_policy_p(name):
    close(
        models.additive(reference_trial(name), horizon=expected(name).get("horizon")).p,
        expected(name)["treatment_policy_p"],
    )


@pytest.mark.parametrize("method", ["treatment-policy", "per-protocol", "censor-at-switch", "as-treated"])
@pytest.mark.parametrize("name", UNTIED)
def test_additive_rows(name, method):
    wanted = expected(name)[method.replace("-", "_")]
    fit = models.additive(reference_trial(name), method)
    close([fit.beta, fit.se * np.sqrt(1 - 1 / fit.estimates.n)], [wanted["beta"], wanted["robust_se"]])


@pytest.mark.parametrize("predictors", ["baseline", "progression", "time-since-progression"])
def test_ipcw(predictors):
    trial = reference_trial("crossover.csv")
    wanted = expected("crossover.csv")["ipcw_" + predictors.replace("-", "_")]
    fit = models.compare(trial, COVARIATES, methods=[f"ipcw-{predictors}"], as_published=True)[f"ipcw-{predictors}"]
    close([fit.beta, fit.se * np.sqrt(577 / 578)], [wanted["beta"], wanted["robust_se"]])
    close(fit.weight_summary.loc["control", "max"], wanted["max_weight"])
    close(models.ipcw(trial, COVARIATES, predictors, adjust=False).se, wanted["weight_aware_se"], 1e-3)
    table = fit.switch_models.xs(("control", "denominator")).rename({"time since progression": "since_pd"})
    finite = [term for term in wanted["switch_model"]["coef"] if term != "pd"]
    for column in ("coef", "se"):
        close(table.loc[finite, column], [wanted["switch_model"][column][term] for term in finite])
    if predictors != "baseline":
        assert table.loc["progression", "coef"] == np.inf
        assert "diverging" in " ".join(fit.warnings)
        assert "Positivity" in " ".join(fit.warnings)


def test_piecewise():
    wanted = expected("crossover.csv")["piecewise_full"]
    fit = models.sncstm(reference_trial("crossover.csv"), COVARIATES, effect=models.Piecewise(wanted["knots"]))
    close([fit.beta, fit.se], [wanted["newton"], wanted["se"]])
    assert np.abs((fit.one_step - fit.root) / fit.se).max() < 0.01


def test_rpsftm():
    wanted = expected("immdef.csv")["rpsftm"]
    fit = models.rpsftm(reference_trial("immdef.csv"))
    close([fit.psi, *fit.ci], [wanted["psi"], *wanted["ci"]], 0, 0.003)


def test_as_published_is_the_papers_sncstm():
    fit = models.compare(reference_trial("crossover.csv"), COVARIATES, methods=["sncstm"], as_published=True)["sncstm"]
    wanted = expected("crossover.csv")["monotone_aalen_plug_in"]
    close([fit.beta, fit.se, fit.p], [wanted["one_step"], wanted["se_at_one_step"], wanted["p"]])


IN_THE_FULL_TIER = """
import json, warnings
from eqsolve import models
from eqsolve._runtime import programs, tiers
from support import expected, reference_trial

used, compile_with = [], programs.compile_with
programs.compile_with = lambda lowered, options: used.append(options) or compile_with(lowered, options)
tiers.CELLS_PER_STEP, tiers._MOST_STEPS_IN_FULL = 0, 10**9
warnings.simplefilter("ignore")
fit = models.sncstm(reference_trial("crossover.csv"), expected("crossover.csv")["covariates"])
print(json.dumps([[fit.beta, fit.one_step, fit.p, *fit.ci], used]))
"""


@pytest.mark.slow
def test_sncstm_in_the_full_tier_with_xlas_own_settings():
    """Only a new process can do without the flags that make the other tests compile quickly."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    run = python("-c", IN_THE_FULL_TIER, cwd=ROOT / "tests", env=environment | {"EQSOLVE_NO_CACHE": "1"})
    assert run.returncode == 0, run.stderr
    figures, options = json.loads(run.stdout)
    wanted = expected("crossover.csv")["full"]
    close(figures, [wanted["newton"], wanted["one_step"], wanted["p"], *wanted["ci"]])
    assert {name for one in options for name in one} == {"xla_cpu_parallel_codegen_split_count"}
