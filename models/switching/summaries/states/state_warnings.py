"""The warnings about a lifetime model's own curves."""

import numpy as np

from ....arrays import Floats
from ....data.arms import ARMS, ByArm
from ....messages import ExtrapolationWarning, warn
from ....sentences import Keyword, Sentence, Time, joined
from ...core.result import PAST_THE_DATA
from .hazard_steps import HazardSteps

TO_THE_HORIZON = "curves to the horizon"  # the subject of the warnings that depend on it
_VISIBLE_GAIN = 1e-3  # as a share of a mean
_VISIBLE_GAP = 1e-4  # between two curves, as a share of the patients
_LARGE_GAP = 0.05
_EARLY_SHARE = 0.05  # of the follow-up. Hardly any scenario starts so soon.


def warn_of_early_steps(steps: HazardSteps, data_end: float, unit: str | None) -> None:
    """Warn of a time that is so early that it was probably meant in another unit."""
    times = {"waning": steps.waning and steps.waning[1], "cure": steps.cure}
    for keyword, time in times.items():
        if time and time < _EARLY_SHARE * data_end:
            cause = Sentence(
                "{} is in {}, as the data are, so its {:g} comes at the very start of the follow-up.",
                Keyword(keyword),
                unit or "the trial's unit",
                time,
            )
            warn(cause, subject=keyword, remedy="If you meant a longer unit, convert it.")


def warn_of_late_steps(steps: HazardSteps, horizon: float) -> None:
    """Warn of a step that never acts."""
    for keyword, time in {"waning": steps.waning and steps.waning[0], "cure": steps.cure}.items():
        if time and time >= horizon:
            cause = Sentence(
                "{} starts at {}, which is past the horizon, so it changes nothing.", Keyword(keyword), Time(time)
            )
            warn(cause, subject=TO_THE_HORIZON, remedy="Give it in the data's unit.")


def warn_if_waning_helps(waned: float, lasting: float) -> None:
    """Say so if the experimental arm's mean time alive is longer with the waning than without."""
    if waned > lasting * (1 + _VISIBLE_GAIN):
        warn(
            "The waning lengthens life in the experimental arm, whose fitted hazard is by then above the control "
            "arm's. So it is no cautious scenario.",
            subject=TO_THE_HORIZON,
            severity="note",
        )


def warn_if_data_are_overruled(fitted: Floats, alive: Floats, times: Floats, data_end: ByArm[float]) -> None:
    """Warn where the steps move an arm's survival while the trial still follows it. The curves are (arms, times)."""
    for arm, end, gaps in zip(ARMS, data_end, abs(alive - fitted), strict=True):
        widest = np.argmax(gaps * (times <= end))
        if gaps[widest] > _LARGE_GAP:
            cause = Sentence(
                "The waning, cure or life table moves the {} arm's survival by {:.0f} points at {}, which is within "
                "the trial's own data.",
                arm,
                100 * gaps[widest],
                _rounded(times[widest]),
            )
            warn(cause, subject="lifetime model", remedy="Check their times and rates, and look at the hazards.")


def warn_of_crossing(alive: Floats, progression_free: Floats, times: Floats) -> None:
    """Say from when the curve without progression lies above that of the living. The curves are (arms, times)."""
    for arm, gaps in zip(ARMS, progression_free - alive, strict=True):
        widest = np.argmax(gaps)
        if gaps[widest] < _VISIBLE_GAP:
            continue
        crossing = np.flatnonzero(gaps[:widest] <= 0)[-1]
        back = widest + np.flatnonzero(gaps[widest:] < 0)
        period = Sentence("from {}", _rounded(times[crossing]))
        if len(back):
            period = Sentence("{} to {}", period, _rounded(times[back[0]]))
        cause = Sentence(
            "In the {} arm the curves cross: {}, more would be free of progression than alive, by up to {:.2g}% of the "
            "patients. The curve without progression is held down to that of the living.",
            arm,
            period,
            100 * gaps[widest],
        )
        is_large = gaps[widest] > _LARGE_GAP
        remedy = "Try other distributions." if is_large else ""
        warn(cause, subject=TO_THE_HORIZON, remedy=remedy, severity="caution" if is_large else "note")


def warn_of_extrapolation(horizon: float, shares: Floats, data_end: ByArm[float]) -> None:
    """Say how much of each arm's time alive lies past its data."""
    if horizon <= min(data_end):
        return
    sentences: list[str] = [Sentence("The means to {} rest on the model, and not on the data.", Time(horizon))]
    for arm, end, share in zip(ARMS, data_end, shares, strict=True):
        if horizon > end:
            template = "The {} arm's data end at {}, and {:.0f}% of its time alive lies past that."
            sentences.append(Sentence(template, arm, Time(end), 100 * share))
    remedy = "Choose the distributions by outside evidence, and show other scenarios."
    warn(joined(sentences), ExtrapolationWarning, subject=PAST_THE_DATA, remedy=remedy)


def _rounded(time: float) -> Time:
    """Keep the digits that a time on the grid has."""
    return Time(float(f"{time:.3g}"))
