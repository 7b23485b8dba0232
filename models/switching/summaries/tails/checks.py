"""What a reader of parametric fits must be told."""

import numpy as np
import pandas as pd

import eqsolve as eq

from ....arrays import Floats
from ....data.arms import ARMS, ByArm
from ....messages import ExtrapolationWarning, listed, warn
from ....sentences import Duration, Sentence, Time, joined
from ...core.adjustment import Adjustment
from ...core.bootstrap import severity_of_failures
from ...core.result import NO_FIT, PAST_THE_DATA
from .fitting import Fitted
from .spread import failures, has_too_few

_FEW_DEATHS = 20
_VISIBLE_PLATEAU = 0.005


def notes_on(fitted: Fitted, arm: int) -> list[str]:
    """For its row of the summary."""
    if reason := fitted.reasons[arm]:
        return [reason]
    notes = []
    if (failed := failures(fitted)[arm]) > 0 and fitted.replicates is not None:
        outcome = "so it has no interval" if has_too_few(fitted)[arm] else "which can make its intervals too narrow"
        notes.append(f"{failed:.0f} of {len(fitted.replicates)} replicates have no fit and are left out, {outcome}.")
    if (plateau := _plateau(fitted, arm)) is not None:
        share = f"{plateau:.0%}" if plateau > _VISIBLE_PLATEAU else "some"
        notes.append(f"Its shape is negative, so {share} would never die: it has no mean, but only a restricted one.")
    return notes


def _plateau(fitted: Fitted, arm: int) -> float | None:
    if fitted.distribution.name != "gompertz" or fitted.theta[arm, 0] >= 0:
        return None
    shape, log_rate = fitted.theta[arm]
    return float(np.exp(np.exp(log_rate) / shape))


def warn_of_fits(fits: dict[str, Fitted], adjustment: Adjustment, failed_before: int) -> None:
    """`failed_before` replicates had no adjustment, which has its own warning."""
    for k, arm in enumerate(ARMS):
        if (deaths := int(adjustment.followed[k].event.sum())) < _FEW_DEATHS:
            cause = (
                f"The {arm} arm's adjusted follow-up has only {deaths} deaths, too few to show a distribution's shape."
            )
            warn(cause, eq.InferenceWarning, subject="extrapolation", remedy="Take the tail from outside evidence.")
        if lost := [name for name, one in fits.items() if not one.is_found[k]]:
            warn(f"In the {arm} arm there is no fit for {listed(lost, 9)}.", subject=NO_FIT, severity="note")
        for name, fitted in fits.items():
            if fitted.replicates is not None and failures(fitted)[k] > failed_before:
                warn(
                    f"In the {arm} arm, {name}: {notes_on(fitted, k)[0]}",
                    eq.InferenceWarning,
                    subject="extrapolation",
                    severity=severity_of_failures(int(failures(fitted)[k]), len(fitted.replicates)),
                )
            if (_plateau(fitted, k) or 0) > _VISIBLE_PLATEAU:
                warn(f"In the {arm} arm, {name}: {notes_on(fitted, k)[-1]}", subject="extrapolation", severity="note")


def warn_of_extrapolation(table: pd.DataFrame, time: float, ends: ByArm[float]) -> None:
    """`table` has the figures at `time`."""
    means = table.xs(("restricted_mean", time), level=("quantity", "time")).dropna(subset="estimate")
    if time <= min(ends) or means.empty:
        return
    sentences: list[str] = [Sentence("The figures at {} rest on the distributions, and not on the data.", Time(time))]
    by_treatment = dict(list(means.groupby(level="treatment")))
    for arm, end in zip(ARMS, ends, strict=True):
        if time > end and arm in by_treatment:
            shares = _range(100 * by_treatment[arm]["beyond_data"].to_numpy())
            template = "The {} arm's data end at {}, and {}% of its restricted mean lies past that."
            sentences.append(Sentence(template, arm, Time(end), shares))
    if len(differences := by_treatment.get("difference", means[:0])["estimate"]) > 1:
        template = "The distributions put the difference in means at {} to {}."
        sentences.append(Sentence(template, Duration(differences.min()), Duration(differences.max())))
    remedy = "Choose among them by outside evidence: a good fit to the data says little about the tail."
    warn(joined(sentences), ExtrapolationWarning, subject=PAST_THE_DATA, remedy=remedy)


def _range(values: Floats) -> str:
    return "% to ".join(dict.fromkeys(f"{one:.0f}" for one in (values.min(), values.max())))
