"""Results in words and rounded figures, for the terminal and the report alike."""

import math

from ..data.trial import Trial
from ..messages import collected
from ..switching.analysis import Analysis, Interval
from ..switching.comparison import Comparison, Row
from ..switching.lifetime.rpsftm import RpsftmFit
from ..switching.methods import ESTIMANDS, LIFETIME, METHODS


def number(value: float, form: str = ".3g") -> str:
    return "" if math.isnan(value) else f"{value:{form}}"


def label(value: object) -> object:
    """A row's label, rounded if it is a number."""
    return f"{value:.4g}" if isinstance(value, float) else value


def ratio(value: float) -> str:
    return number(value, ".3f" if 0.01 <= value < 100 else ".2g")


def p_value(p: float) -> str:
    return "<0.0001" if p < 1e-4 else number(p, ".4f")


def interval(ends: Interval, form: str | None = None) -> str:
    if math.isnan(ends[0]):
        return "empty"
    return " to ".join(ratio(end) if form is None else number(end, form) for end in ends)


def cells(row: Row) -> list[str]:
    """β (or ψ), its standard error and interval, the ratio with its interval, and the p-value."""
    fit = row.fit
    if isinstance(fit, RpsftmFit):
        stretch = (math.exp(-fit.ci[1]), math.exp(-fit.ci[0]))
        return [
            f"{fit.psi:.3f}",
            "",
            interval(fit.ci, ".3f"),
            ratio(math.exp(-fit.psi)),
            interval(stretch),
            p_value(fit.p),
        ]
    with collected([], show=False):
        found = fit.survival_ratio()
    return [
        f"{fit.beta:.3e}",
        f"{fit.se:.2e}",
        interval(fit.ci, ".2e"),
        ratio(found),
        interval(found.ci),
        p_value(fit.p),
    ]


def header(estimand: str) -> list[str]:
    parameter, contrast = ("psi", "time ratio") if estimand == LIFETIME else ("beta", "surv. ratio")
    return [parameter, "" if estimand == LIFETIME else "s.e.", "95% interval", contrast, "95% interval", "p"]


def control_only(trial: Trial) -> bool:
    """Whether the experimental arm's switches were left as part of its treatment."""
    return bool(trial.source.options.get("switch_control_only"))


def supposition(trial: Trial) -> str:
    return "had no control patient switched" if control_only(trial) else "had nobody switched"


def estimands(trial: Trial) -> dict[str, str]:
    return {name: title.format(supposition=supposition(trial)) for name, title in ESTIMANDS.items()}


def grouped_rows(comparison: Comparison) -> dict[str, list[Row]]:
    """The rows by estimand, without the estimands that have none."""
    groups = {
        name: [row for row in comparison.record.rows.values() if METHODS[row.method].estimand == name]
        for name in ESTIMANDS
    }
    return {name: rows for name, rows in groups.items() if rows}


def meaning(comparison: Comparison) -> list[str]:
    """What the figures mean, in sentences."""
    control, experimental = comparison.trial.arms
    sentences = [
        f"The survival ratio is the chance of being alive (event-free) at time {comparison.horizon:g} on "
        f"{experimental!r}, divided by that chance on {control!r}. Above 1 favours {experimental!r}. It is not a "
        f"hazard ratio. beta is the hazard that {control!r} adds, per unit of time."
    ]
    if isinstance(
        fit := comparison.record.fit_or_none("sncstm") or comparison.record.fit_or_none("sncstm-unadjusted"), Analysis
    ):
        with collected([], show=False):
            found = fit.survival_ratio()
        sentences.append(
            f"By the SNCSTM, {supposition(comparison.trial)}, a patient on {experimental!r} would be {ratio(found)} "
            f"times as likely to survive to time {comparison.horizon:g} as one on {control!r} (95% interval "
            f"{interval(found.ci)})."
        )
    if comparison.record.fit_or_none("rpsftm"):
        sentences.append(f"RPSFTM's time ratio, exp(-psi), is the factor by which {experimental!r} stretches lifetime.")
    if (truth := comparison.trial.true_beta) is not None:
        sentences.append(
            f"This trial is simulated. The true beta is {truth:.3e}, and the true survival ratio without switching is "
            f"{ratio(math.exp(truth * comparison.horizon))}."
        )
    return sentences
