"""Each method's figures as cells of text, and what the quantities mean."""

from ...switching.core.result import Estimate, Quantity
from ...switching.core.result_table import ResultTable
from . import rounding
from .wording import Times, follow_up_of, treatments


def ratio_cells(estimate: Estimate) -> list[str]:
    return [*rounding.ratio(estimate.ratio, estimate.ci), rounding.p_value(estimate.p)]


def beta_scale(table: ResultTable) -> int:
    estimates = table.estimates(Quantity.SURVIVAL_RATIO).values()
    return rounding.hazard_scale(one.parameter.se for one in estimates if one.parameter)


def parameter_cells(estimate: Estimate | None, scale: int) -> list[str]:
    """β times `scale`, or ψ; its standard error; and its interval."""
    if estimate is None or estimate.parameter is None:
        return ["", "", ""]
    value, se, (lower, upper) = estimate.parameter
    if estimate.quantity is Quantity.TIME_RATIO:
        places = rounding.decimals((upper - lower) / 4)
        return [rounding.fixed(value, places), "", rounding.interval((lower, upper), places)]
    places = rounding.decimals(se * scale)
    ends = rounding.interval((lower * scale, upper * scale), places)
    return [rounding.fixed(value * scale, places), rounding.fixed(se * scale, places), ends]


def ratio_meanings(table: ResultTable) -> list[str]:
    """Of those ratios that some method gave."""
    control, experimental = treatments(table.trial)
    sentences = []
    if table.estimates(Quantity.SURVIVAL_RATIO):
        sentences.append(
            f"A survival ratio is the chance of being alive (event-free) on {experimental}, divided by that on "
            f"{control}. Above 1 favours {experimental}. It is not a hazard ratio."
        )
    if table.estimates(Quantity.TIME_RATIO):
        sentences.append(f"RPSFTM's time ratio is the factor by which {experimental} stretches lifetime.")
    return sentences


def parameter_meanings(table: ResultTable, beta: str, psi: str) -> list[str]:
    """Of those parameters that some method gave, under these spellings."""
    scale, sentences = beta_scale(table), []
    if table.estimates(Quantity.SURVIVAL_RATIO):
        per = Times(table.trial.time_unit).per(scale)
        sentences.append(f"{beta} is the hazard that {treatments(table.trial).control} adds, {per}.")
    if (row := table.rows.get("sncstm")) and row.keys:
        places = rounding.decimals(row.keys["se"] * scale)
        found = (row.keys["root"], row.keys["one_step"])
        root, step = ("none" if value is None else rounding.fixed(value * scale, places) for value in found)
        sentences.append(f"The SNCSTM's root is {root}, and its one-step estimate {step}, from {follow_up_of(table)}.")
    if table.estimates(Quantity.TIME_RATIO):
        sentences.append(f"The time ratio is exp(-{psi}).")
    return sentences
