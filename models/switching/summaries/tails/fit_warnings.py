"""The notes and warnings that go with parametric fits, and with the figures extrapolated from them."""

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
from .distribution_fit import DistributionFit
from .uncertainty import failures, has_too_few

_FEW_DEATHS = 20
_VISIBLE_PLATEAU = 0.005  # A smaller share would be printed as 0%.
_MOST_LISTED = 9  # That is all the distributions.


def notes_on(fitted: DistributionFit, arm: int) -> list[str]:
    """Return the notes for an arm's row of the summary: why it has no fit, or what limits the fit."""
    if reason := fitted.reasons[arm]:
        return [reason]
    notes = [_note_on_replicates(fitted, arm), _note_on_plateau(fitted, arm)]
    return [note for note in notes if note]


def _note_on_replicates(fitted: DistributionFit, arm: int) -> str | None:
    failed = failures(fitted)[arm]
    if fitted.replicates is None or not failed > 0:
        return None
    outcome = "so it has no interval" if has_too_few(fitted)[arm] else "which can make its intervals too narrow"
    return f"{failed:.0f} of {len(fitted.replicates)} replicates have no fit and are left out, {outcome}."


def _note_on_plateau(fitted: DistributionFit, arm: int) -> str | None:
    plateau = _plateau(fitted, arm)
    if plateau is None:
        return None
    share = f"{plateau:.0%}" if plateau > _VISIBLE_PLATEAU else "some"
    return f"Its shape is negative, so {share} would never die: it has no mean, but only a restricted one."


def _plateau(fitted: DistributionFit, arm: int) -> float | None:
    """Return the share who never die under a Gompertz fit with a negative shape, or None for any other fit."""
    if fitted.distribution.name != "gompertz":
        return None
    shape, log_rate = fitted.theta[arm]
    if shape >= 0:
        return None
    return float(np.exp(np.exp(log_rate) / shape))


def warn_of_fits(fits: dict[str, DistributionFit], adjustment: Adjustment, failed_before: int) -> None:
    """Warn of few deaths, failed fits and replicates, and plateaus.

    `failed_before` replicates had no adjustment. They have their own warning, so only further failures get one here.
    """
    for arm, arm_name in enumerate(ARMS):
        deaths = int(adjustment.followed[arm].event.sum())
        if deaths < _FEW_DEATHS:
            warn(
                f"The {arm_name} arm's adjusted follow-up has only {deaths} deaths, too few to show a distribution's "
                "shape.",
                eq.InferenceWarning,
                subject="extrapolation",
                remedy="Take the tail from outside evidence.",
            )
        if unfitted := [name for name, fitted in fits.items() if not fitted.is_found[arm]]:
            cause = f"In the {arm_name} arm there is no fit for {listed(unfitted, _MOST_LISTED)}."
            warn(cause, subject=NO_FIT, severity="note")
        for name, fitted in fits.items():
            where = f"In the {arm_name} arm, {name}"
            failed = failures(fitted)[arm]
            if fitted.replicates is not None and failed > failed_before:
                warn(
                    f"{where}: {_note_on_replicates(fitted, arm)}",
                    eq.InferenceWarning,
                    subject="extrapolation",
                    severity=severity_of_failures(int(failed), len(fitted.replicates)),
                )
            if (_plateau(fitted, arm) or 0) > _VISIBLE_PLATEAU:
                warn(f"{where}: {_note_on_plateau(fitted, arm)}", subject="extrapolation", severity="note")


def warn_of_extrapolation(table: pd.DataFrame, time: float, ends: ByArm[float]) -> None:
    """Warn if the figures of `table` at `time` lie past the end of an arm's data, and say by how much."""
    means = table.xs(("restricted_mean", time), level=("quantity", "time")).dropna(subset="estimate")
    if time <= min(ends) or means.empty:
        return
    sentences: list[str] = [Sentence("The figures at {} rest on the distributions, and not on the data.", Time(time))]
    by_treatment = dict(list(means.groupby(level="treatment")))
    for arm, end in zip(ARMS, ends, strict=True):
        if time > end and arm in by_treatment:
            shares = _range_of_percentages(100 * by_treatment[arm]["beyond_data"].to_numpy())
            template = "The {} arm's data end at {}, and {}% of its restricted mean lies past that."
            sentences.append(Sentence(template, arm, Time(end), shares))
    if len(by_treatment.get("difference", ())) > 1:
        differences = by_treatment["difference"]["estimate"]
        template = "The distributions put the difference in means at {} to {}."
        sentences.append(Sentence(template, Duration(differences.min()), Duration(differences.max())))
    remedy = "Choose among them by outside evidence: a good fit to the data says little about the tail."
    warn(joined(sentences), ExtrapolationWarning, subject=PAST_THE_DATA, remedy=remedy)


def _range_of_percentages(values: Floats) -> str:
    """Return "12% to 30", or just "12" if both ends round to that. The sentence adds the last sign."""
    least = f"{values.min():.0f}"
    most = f"{values.max():.0f}"
    return least if least == most else f"{least}% to {most}"
