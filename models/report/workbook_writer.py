"""The workbook for an economic model. Every cell is a number or inert text, and none is a formula."""

from collections.abc import Callable, Iterator

import pandas as pd

import eqsolve as eq

from ..data.arms import ARMS
from ..dossier.extrapolation import Extrapolation, Extrapolations
from ..dossier.scenarios import Scenarios
from ..options.level import percent
from ..sentences import Reader
from .lifetime_sheets import about_lifetime, lifetime_sheets
from .words import rounding, tails_section
from .words.trial_terms import Times
from .xlsx import CellValue, Sheet, as_xlsx, flat

# A gap of this share of an interval's width is notable: chance moves an end of 1,000 draws by about a fiftieth.
_NOTABLE_GAP = 0.1
_ABOUT_SHEETS = {
    "Results": (
        "Survival and restricted means with their intervals. beyond_data is the share of a mean past the data. "
        "draws_lower and draws_upper are the percentiles that your probabilistic analysis will give."
    ),
    "Fits": f"Each fit's log likelihood, AIC and BIC, and its failed replicates. {tails_section.ABOUT_AIC}",
    "Parameters": "value goes into the formula. estimate and se are on the scale of the covariance.",
    "Formulas": (
        "Each distribution's survival at time t. In the spreadsheet's formula, put a cell for t and for each "
        "parameter, and = in front. It needs t above 0, and Q and Gompertz's shape other than 0."
    ),
    "Covariance": "Of each method's parameters, jointly for both arms and all distributions.",
    "Draws": (
        "Parameter values for a probabilistic analysis, which are normal on the scale of the covariance. Take both "
        "arms from the same row: the adjustment makes them correlated."
    ),
    "Curves": "Survival at the start of each cycle, from the estimates.",
}


def _spline_formulas(inner_knots: int) -> tuple[str, str]:
    """Return a spline model's survival, in mathematics and for a spreadsheet. Its knots are numbered from 0."""
    last = f"knot{inner_knots + 1}"
    inner = range(1, inner_knots + 1)

    def cube(knot: str) -> str:
        return f"MAX(LN(t)-{knot},0)^3"

    def basis(knot: str) -> str:
        return f"({cube(knot)}-(({last}-{knot})*{cube('knot0')}+({knot}-knot0)*{cube(last)})/({last}-knot0))"

    terms = "".join(f"+gamma{j + 1}*{basis(f'knot{j}')}" for j in inner)
    in_words = "".join(f" + gamma{j + 1} v{j}(x)" for j in inner)
    mathematics = (
        f"exp(−exp(gamma0 + gamma1 x{in_words})), where x = log t, vj(x) = c(knotj) − λ c(knot0) − (1 − λ) c({last}), "
        f"c(k) = max(x − k, 0)³ and λ = ({last} − knotj) / ({last} − knot0)"
    )
    return mathematics, f"EXP(-EXP(gamma0+gamma1*LN(t){terms}))"


_GAMMA_BELOW = "GAMMADIST(EXP(Q*(LN(t)-mu)/sigma)/Q^2,1/Q^2,1,TRUE)"
# Wilson and Hilferty's approximation, since a spreadsheet's gamma function fails for a Q near 0.
_NEARLY_NORMAL = "NORMSDIST(3*(EXP(Q*(LN(t)-mu)/sigma/3)-1)/Q+Q/3)"
# Each distribution's survival at time t: in mathematics, and as a spreadsheet takes it.
_FORMULAS = {
    "exponential": ("exp(−rate t)", "EXP(-rate*t)"),
    "weibull": ("exp(−(t / scale)^shape)", "EXP(-((t/scale)^shape))"),
    "gompertz": ("exp(−rate (exp(shape t) − 1) / shape)", "EXP(-rate*(EXP(shape*t)-1)/shape)"),
    "log-normal": ("1 − Φ((log t − meanlog) / sdlog)", "1-NORMSDIST((LN(t)-meanlog)/sdlog)"),
    "log-logistic": ("1 / (1 + (t / scale)^shape)", "1/(1+(t/scale)^shape)"),
    "gamma": (
        "1 − P(shape, rate t), where P is the regularised lower incomplete gamma function",
        "1-GAMMADIST(rate*t,shape,1,TRUE)",
    ),
    "generalised-gamma": (
        "1 − P(1 / Q², u) if Q > 0, and P(1 / Q², u) if Q < 0, where u = exp(Q (log t − mu) / sigma) / Q² and P is the "
        "regularised lower incomplete gamma function",
        f"IF(ABS(Q)<0.01,1-{_NEARLY_NORMAL},IF(Q>0,1-{_GAMMA_BELOW},{_GAMMA_BELOW}))",
    ),
    "spline-1": _spline_formulas(inner_knots=1),
    "spline-2": _spline_formulas(inner_knots=2),
}


def to_workbook(
    extrapolations: Extrapolations, scenarios: Scenarios | None, reader: Reader, command: str | None = None
) -> bytes:
    """Return the content of the .xlsx file. `command` is the one that made it, if one did."""
    if not extrapolations.found:
        reasons = [f"{name}: {reader.words(reason)}" for name, reason in extrapolations.missing.items()]
        raise eq.DataError(" ".join(["There is no workbook, since no method could be extrapolated.", *reasons]))
    return as_xlsx(_sheets(extrapolations, scenarios, reader, command))


def _sheets(
    extrapolations: Extrapolations, scenarios: Scenarios | None, reader: Reader, command: str | None
) -> list[Sheet]:
    def stacked(part: Callable[[Extrapolation], pd.DataFrame]) -> pd.DataFrame:
        by_method = {one.method: part(one) for one in extrapolations.found}
        return pd.concat(by_method, names=["method"]).reset_index()

    read_me = pd.DataFrame(_read_me(extrapolations, scenarios, reader, command), columns=["about", "this workbook"])
    return [
        Sheet("Read me", read_me, labels=1, is_prose=True),
        Sheet("Results", stacked(_results), labels=5),
        Sheet("Fits", stacked(lambda one: one.fits), labels=3),
        Sheet("Parameters", stacked(lambda one: one.parameters), labels=4),
        Sheet("Formulas", _formulas(extrapolations, scenarios), labels=1, is_prose=True),
        Sheet("Covariance", stacked(_covariance), labels=2),
        Sheet("Draws", stacked(_draws), labels=2),
        Sheet("Curves", stacked(_curves), labels=3),
        *(lifetime_sheets(scenarios) if scenarios else []),
    ]


def _read_me(
    extrapolations: Extrapolations, scenarios: Scenarios | None, reader: Reader, command: str | None
) -> Iterator[tuple[str, CellValue]]:
    """Yield the rows of the first sheet: the trial, what each sheet holds, and each method's warnings."""
    trial = extrapolations.trial
    contents = "Distributions fitted to each arm's follow-up, adjusted for switching."
    yield "What it holds", f"{contents} {tails_section.WARNING}"
    for arm, label in zip(ARMS, trial.arms, strict=True):
        yield f"{arm.capitalize()} arm", label
    yield "Patients", trial.n
    yield "Unit of time", trial.time_unit or "That of the data"
    yield "Horizon", extrapolations.time
    yield "Cycle", extrapolations.cycle
    yield "Intervals", percent(extrapolations.found[0].level)  # every method has the same
    yield from _ABOUT_SHEETS.items()
    for one in extrapolations.found:
        yield one.method, f"{tails_section.basis(one, extrapolations, Times(trial.time_unit))} The seed is {one.seed}."
        for text in _where_draws_differ(one, extrapolations.time):
            yield one.method, text
        warnings = [reader.words(text) for text in [*one.method_warnings, *one.warnings]]
        for text in dict.fromkeys([*warnings, *tails_section.notes(one, reader)]):
            yield one.method, text
    for name, reason in extrapolations.missing.items():
        yield name, reader.words(reason)
    if scenarios:
        yield from about_lifetime(scenarios, reader)
    yield "Made by", f"eqsolve {eq.__version__}"
    if command:
        yield "Command", command


def _where_draws_differ(one: Extrapolation, horizon: float) -> list[str]:
    """Name the means for which a probabilistic analysis will not give the interval in Results."""
    means = _results(one).xs(("restricted_mean", horizon), level=("quantity", "time"))
    gaps = abs(means[["draws_lower", "draws_upper"]].to_numpy() - means[["lower", "upper"]])
    differing = means[gaps.max(axis=1) > _NOTABLE_GAP * (means["upper"] - means["lower"])]
    if differing.empty:
        return []
    places = rounding.decimals(means["se"].median())
    parts = [
        f"{name}, {treatment}: {rounding.interval((row['draws_lower'], row['draws_upper']), places)} against "
        f"{rounding.interval((row['lower'], row['upper']), places)}"
        for (name, treatment), row in differing.iterrows()
    ]
    return [
        f"For these means the Draws give intervals that differ from those in Results. {'; '.join(parts)}. Such a mean "
        "is far from linear in parameters that the data fix only loosely, so neither interval is exact. Quote the one "
        "in Results, and say that the probabilistic analysis has the other."
    ]


def _results(one: Extrapolation) -> pd.DataFrame:
    return pd.concat([one.table, one.of_draws], axis=1)


def _formulas(extrapolations: Extrapolations, scenarios: Scenarios | None) -> pd.DataFrame:
    """Return the formulas of the distributions that some method or scenario has fitted."""
    fitted = {name for one in extrapolations.found for name in one.distributions}
    if scenarios:
        fitted |= {endpoint.name for one in scenarios.found for endpoint in one.model.endpoints}
    rows = [(name, *formulas) for name, formulas in _FORMULAS.items() if name in fitted]
    return pd.DataFrame(rows, columns=["distribution", "survival", "in a spreadsheet"])


def _covariance(one: Extrapolation) -> pd.DataFrame:
    names = flat(one.covariance.index)
    return pd.DataFrame(one.covariance.to_numpy(), pd.Index(names, name="parameter"), names)


def _draws(one: Extrapolation) -> pd.DataFrame:
    assert one.draws is not None
    return one.draws.set_axis(flat(one.draws.columns), axis=1)


def _curves(one: Extrapolation) -> pd.DataFrame:
    assert one.by_cycle is not None
    survival = one.by_cycle["survival"]
    table = pd.DataFrame({f"{name} {arm}": survival.loc[name, arm] for name in one.distributions for arm in ARMS})
    return table.reset_index().rename_axis("cycle")
