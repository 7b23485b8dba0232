"""Every hazard ratio against a program on R's survival package, which agrees with trtswitch."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from support import COLUMNS, OUTSIDE, OWN, close, days_frame, path_of, reference_trial

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
CASES = json.loads((OWN / "hazard_ratios.json").read_text())
if (OUTSIDE / "hazard_ratios.json").exists():
    outside = json.loads((OUTSIDE / "hazard_ratios.json").read_text())
    CASES |= {name.removeprefix("public/"): cases for name, cases in outside.items() if name.startswith("public/")}
CONFOUNDERS = ["ps", "ttc", "tran"]


@functools.cache
def trial_for(file):
    if file == "crossover_days.csv":
        return models.Trial(days_frame().assign(cut_off=900), censor_time="cut_off", **COLUMNS)
    if file == "immdef.csv":
        return reference_trial(file)
    frame = pd.read_csv(path_of(file))
    frame["female"] = frame["sex.f"] == "Female"
    frame["path_hr"], frame["path_pi3k"] = frame["pathway.f"] == "HR", frame["pathway.f"] == "PI3K/AKT/mTOR"
    return models.Trial(frame, "bras.f", "CT", switch_time="dco", progression_time="dpd", censor_time="dcut")


def fit_for(file, call):
    """Fit what the reference program's `call`, a text of "key=value" pairs, asks for."""
    call = dict(part.split("=") for part in call.split(", "))
    terms = {key: call[key].split("+") if key in call else [] for key in ("cov", "cov2", "den", "strata")}
    method = call["kind"].replace("itt", "treatment-policy").replace("_", "-")
    options = {"ties": call["ties"]}
    if "recensor" in call:
        options["recensor"] = call["recensor"] == "TRUE"
    if "k" in call:
        options |= {"switcher_gain": float(call["k"]), "exposure": call["form"].replace("_", "-")}
    if "ps" in terms["cov2"] + terms["den"]:
        options["confounders"] = CONFOUNDERS
    if method.startswith("two-stage"):
        options |= {"time_to_progression": "p_time" in terms["cov2"], "from_switch": call.get("from") == "switch"}
    if "stabilised" in call:
        depth = ("pd" in terms["den"]) + ("since" in terms["den"])
        options |= {"stabilised": call["stabilised"] == "TRUE", "truncate": float(call["truncate"])}
        options |= {"predictors": ["baseline", "progression", "time-since-progression"][depth], "variance": "plug-in"}
    return models.hazard_ratio(trial_for(file), method, terms["cov"], terms["strata"], bootstrap=0, **options)


@pytest.mark.parametrize(("file", "name"), [(file, name) for file, cases in CASES.items() for name in cases])
def test_reference(file, name):
    wanted = CASES[file][name]
    if "hr" not in wanted:
        with pytest.raises(eq.NoRootError, match="control arm's ψ between -2 and 2"):
            fit_for(file, wanted["call"])
        return
    fit = fit_for(file, wanted["call"])
    close([fit.hr, *fit.ci], [wanted["hr"], *wanted["hr_ci"]])
    close(fit.p, wanted["p"], 1e-6, 1e-12)
    assert list(fit.events) == wanted["events"]
    found = {"se": fit.record.model_se, "cox_se": fit.record.model_se, "robust_se": np.ravel(fit.estimates.se)[0]}
    found |= {"hr_other_side": fit.hr_other_side, "switch_coef": [v for k, v in fit.checks.items() if "log_hr" in k]}
    for key in found.keys() & wanted.keys():
        close(found[key], wanted[key])
    for arm, psi in fit.psi.items():
        suffix = "_experimental" if arm == "experimental" else ""
        lower, upper = wanted["psi_ci" + suffix]
        ends = [-np.inf if lower is None else lower, np.inf if upper is None else upper]
        close([psi, *fit.psi_ci[arm]], [wanted["psi" + suffix], *ends], 1e-6, 1e-6)
        close(fit.roots[arm], wanted.get("roots" + suffix, psi), 0, 1e-6)
    if fixed := wanted.get("fixed"):
        close(
            fit.statistic(fixed["psi"]).iloc[0],
            fixed["z"] if "z" in fixed else fixed["next_psi"] - fixed["psi"],
            1e-6,
            1e-7,
        )
    if "log_rank_z" in wanted:
        strata = fit.record.setting.strata
        test = models.log_rank(fit.adjusted().assign(on=fit.record.setting.experimental), "on", strata=strata)
        close([test.z, test.p], [wanted["log_rank_z"], wanted["log_rank_p"]])
