"""A life table, and the survival that it leads us to expect of a trial's patients."""

import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from ..arrays import Floats, Ints
from ..files.cells import fold, tidy
from ..files.formats.any_format import FilePath, StatedFormat, read_further_table
from ..files.numbers import parse_number
from ..files.table import Table
from ..messages import DataWarning, Message, listed, warn
from ..sentences import Keyword, Sentence
from .columns import Columns

_LAYOUT = "A life table is one table, headed in its first line: age, either qx or mx, and for both sexes sex."
# Deaths per person-year. Even at 110 a table has less, whereas a rate per 1,000 passes this before 70.
_HIGHEST_RATE = 10.0
# The rate that stands for a qx of 1: nobody outlives the first hours of that year.
_CERTAIN_DEATH = 1e4
_SEX_COLUMNS = ("sex", "gender")
_SEXES = {"m": "male", "man": "male", "men": "male", "males": "male"}
_SEXES |= {"f": "female", "woman": "female", "women": "female", "females": "female"}
_EVERYONE = ""  # the one sex of a table that has none
_OLDEST = 200
_LEAST_LAST_AGE = 95
_MOST_OF_A_SCORE = 5  # A column that stays so low is likelier a score or a code than the ages of infants.
_CELLS_AT_ONCE = 2_000_000  # of kinds of patient by times


class _Rates(NamedTuple):
    """One sex's hazard per year, in each year of age from the first on. The last holds for ever."""

    first_age: int
    by_year: Floats
    is_open: bool  # whether the last age is written as 85+, and so stands for all later ones

    def hazard(self, ages: Floats) -> Floats:
        return self.by_year[self._row(ages)]

    def cumulative_hazard(self, ages: Floats) -> Floats:
        row = self._row(ages)
        before = np.cumsum(self.by_year) - self.by_year
        return before[row] + self.by_year[row] * (ages - self.first_age - row)

    def _row(self, ages: Floats) -> Ints:
        return np.minimum(ages - self.first_age, len(self.by_year) - 1).astype(int)


class _Cohort(NamedTuple):
    """The patients of one sex: their distinct ages at randomisation, and the share of all patients with each."""

    rates: _Rates
    ages: Floats
    shares: Floats


@dataclasses.dataclass(frozen=True)
class ExpectedSurvival:
    """The mean of the patients' own curves in the general population, which is Ederer's first method.

    Times and hazards are in the trial's unit, of which `year` make a year.
    """

    cohorts: list[_Cohort]
    year: float

    @property
    def mean_age(self) -> float:
        """The patients' mean age at randomisation."""
        return float(sum(one.ages @ one.shares for one in self.cohorts))

    def cumulative_hazard(self, times: Floats) -> Floats:
        blocks = []
        for years in self._blocks(times):
            log_alive = self._log_alive(years)
            largest = log_alive.max(axis=0)  # is taken out of the sum, which could underflow
            blocks.append(-largest - np.log(np.exp(log_alive - largest).sum(axis=0)))
        return np.concatenate(blocks)

    def hazard(self, times: Floats) -> Floats:
        """Return the mean hazard of those who are expected to be alive."""
        blocks = []
        for years in self._blocks(times):
            own = np.vstack([one.rates.hazard(one.ages[:, None] + years) for one in self.cohorts])
            blocks.append(np.sum(own * special.softmax(self._log_alive(years), axis=0), axis=0))
        return np.concatenate(blocks) / self.year

    def _log_alive(self, years: Floats) -> Floats:
        """Return the logarithm of the share of all patients who are of each kind and alive, as (kinds, times)."""
        by_sex = []
        for rates, ages, shares in self.cohorts:
            since = rates.cumulative_hazard(ages[:, None] + years) - rates.cumulative_hazard(ages[:, None])
            by_sex.append(np.log(shares)[:, None] - since)
        return np.vstack(by_sex)

    def _blocks(self, times: Floats) -> list[Floats]:
        """Return the times in years, in blocks that fit in memory."""
        cells = len(times) * sum(len(one.ages) for one in self.cohorts)
        return np.array_split(times / self.year, min(1 + cells // _CELLS_AT_ONCE, len(times)))


def expected_survival(
    life_table: pd.DataFrame | FilePath,
    patients: Columns,
    weights: Floats,
    age: str | None,
    sex: str | None,
    year: float,
) -> ExpectedSurvival:
    """Read a life table, and match the patients to it by their columns `age` and `sex`."""
    try:
        by_sex = dict(_rates_by_sex(read_further_table(life_table, ["age"], StatedFormat())))
    except eq.DataError as error:
        raise eq.DataError(Message("In the life table:", error.args[0], _LAYOUT)) from None
    age = _column(patients, "age", age)
    ages = patients.values(age)
    if isinstance(ages, pd.Categorical):
        raise eq.DataError(Sentence("Column {!r} holds labels. Name one of ages in years, with {option.age}.", age))
    sexes = _sexes(patients, sex, list(by_sex), len(ages))
    cohorts = []
    for name, rates in by_sex.items():
        counted = (sexes == name) & (weights > 0)
        last_age = rates.first_age + len(rates.by_year) - 1
        outside = counted & ((ages < rates.first_age) | (ages >= (_OLDEST if rates.is_open else last_age + 1)))
        if outside.any():
            cause = (
                f"The life table runs from age {rates.first_age} to {last_age}, and does not reach the patients' ages: "
                f"column {age!r} has {listed(map(tidy, np.unique(ages[outside])))} in {patients.where(outside)}."
            )
            raise eq.DataError(Message(cause, "Give a table of all adult ages, and the patients' ages in years."))
        distinct, kind = np.unique(ages[counted], return_inverse=True)
        cohorts.append(_Cohort(rates, distinct, np.bincount(kind, weights[counted]) / weights.sum()))
        if last_age < _LEAST_LAST_AGE:
            _warn_of_early_end(rates, last_age)
    if ages.max() <= _MOST_OF_A_SCORE:
        cause = f"Column {age!r} is taken as ages in years, and none is above {ages.max():.3g}."
        warn(cause, DataWarning, subject=age, remedy=Sentence("Check {option.age}."), severity="serious")
    return ExpectedSurvival(cohorts, year)


def _warn_of_early_end(rates: _Rates, last_age: int) -> None:
    is_certain = rates.by_year[-1] == _CERTAIN_DEATH
    outcome = "and its qx of 1 lets nobody grow older" if is_certain else "whose hazard is too low for older patients"
    cause = f"The life table ends at age {last_age}, {outcome}."
    warn(cause, DataWarning, subject="life_table", remedy="Give one that reaches 100.")


def _column(patients: Columns, keyword: str, given: str | None) -> str:
    """Return the column that was named, or else the one that has the keyword's own name."""
    if given is None and keyword not in map(fold, patients.labels()):
        raise eq.DataError(
            Sentence("The life table needs each patient's {}. Name its column with {}.", keyword, Keyword(keyword))
        )
    if not isinstance(given, str | None):
        raise eq.DataError(Sentence("{} must be the name of one of the trial's columns.", Keyword(keyword)))
    name = patients.own_name(given or keyword)
    if gaps := patients.where_missing([name]):
        remedy = "The life table needs it. Fill it in, or leave those patients out of the trial."
        raise eq.DataError(Message(gaps[0], remedy))
    return name


def _sexes(patients: Columns, sex: str | None, known: list[str], count: int) -> np.ndarray:
    """Return each patient's sex, as the life table's are spelt."""
    if known == [_EVERYONE]:
        if sex is not None:
            raise eq.DataError(Sentence("The life table has no column sex. Add one, or leave out {option.sex}."))
        return np.full(count, _EVERYONE)
    sex = _column(patients, "sex", sex)
    sexes = np.array([_spelt(tidy(label)) for label in patients.values(sex)])
    if (lacking := ~np.isin(sexes, known)).any():
        cause = (
            f"The life table lacks the sex {listed(map(repr, map(str, np.unique(sexes[lacking]))))}, which column "
            f"{sex!r} has in {patients.where(lacking)}. Its own are {listed(map(repr, known))}."
        )
        raise eq.DataError(Message(cause, "Use the same labels in both."))
    return sexes


def _spelt(label: str) -> str:
    """Spell M and F out. A code such as 1 stays, since its meaning differs from file to file."""
    return _SEXES.get(fold(label), fold(label))


def _rates_by_sex(table: Table) -> Iterator[tuple[str, _Rates]]:
    rates = _rates(table)
    ages = _ages(table)
    is_open = table.convert("age", lambda text: text.endswith("+")) == 1
    sexes = np.full(len(table), _EVERYONE)
    if name := table.first_present(*_SEX_COLUMNS):
        table.require(name, "Fill it in.")
        level, labels = table.labels(name)
        sexes = np.array([_spelt(label) for label in labels])[level]
    for sex in map(str, np.unique(sexes)):
        is_own = sexes == sex
        repeats = is_own & pd.Series(np.where(is_own, ages, -1)).duplicated(keep=False).to_numpy()
        table.refuse("age", repeats, "repeats an age", "Keep one calendar year, with a row for each age and sex.")
        own = ages[is_own]
        if len(gaps := np.setdiff1d(np.arange(own.min(), own.max()), own)):
            whose = f" for the sex {sex!r}" if sex else ""
            raise eq.DataError(f"It has a gap in the ages{whose}, at {listed(gaps)}. Give a row for every year of age.")
        yield (
            sex,
            _Rates(
                first_age=int(own.min()), by_year=rates[is_own][np.argsort(own)], is_open=bool(is_open[is_own].any())
            ),
        )


def _ages(table: Table) -> Ints:
    """Read whole years. One may be written as 64-65, and the last as 110+."""
    table.require("age", "Fill it in.")
    ages = table.maybe_numbers("age")
    if np.isnan(ages).any():
        ages = table.convert("age", _first_year)
    is_age = (ages >= 0) & (ages <= _OLDEST) & (ages == np.round(ages))
    table.refuse("age", ~is_age, "is no age in whole years", "Give a row for every year of age.")
    return ages.astype(int)


def _first_year(text: str) -> float:
    first, *end = (parse_number(part.strip(), ".") for part in re.split("[-–]", text.removesuffix("+")))
    return first if first is not None and end in ([], [first + 1]) else np.nan


def _rates(table: Table) -> Floats:
    """Return each row's hazard per year. A table that has both columns is read by qx."""
    name = table.first_present("qx", "mx")
    if name is None or not table.first_present("age") or not len(table):
        raise eq.DataError(f"It has {len(table)} rows of {listed(map(repr, table.frame.columns), most=12)}.")
    twins = [str(one) for one in table.frame if fold(one) != name and fold(one).startswith(name)]
    if twins and not table.first_present(*_SEX_COLUMNS):
        cause = f"Beside {name!r} it has {listed(map(repr, twins))}."
        raise eq.DataError(Message(cause, "If those are the sexes, put one below the other. Otherwise leave them out."))
    table.require(name, "Fill it in.")
    values = table.numbers(name)
    table.refuse(name, ~(values >= 0), "is negative or missing", "Correct it.")
    highest = 1.0 if name == "qx" else _HIGHEST_RATE
    remedy = "If it is a percentage, or a rate per 1,000 or 100,000, divide it by that."
    table.refuse(name, values > highest, f"is above {highest:g}", remedy)
    if name == "mx":
        return values
    with np.errstate(divide="ignore"):
        return np.asarray(np.minimum(-np.log1p(-values), _CERTAIN_DEATH))
