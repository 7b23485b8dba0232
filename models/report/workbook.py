"""The workbook for an economic model. Every cell is a number or inert text, and none is a formula."""

import contextlib
import io
import math
import re
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

import openpyxl
import pandas as pd
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter

import eqsolve as eq

from ..data.arms import ARMS
from ..sentences import Reader
from ..switching.answer import Extrapolation, Extrapolations
from ..switching.level import percent
from . import rounding, tails
from .workbook_formulas import FORMULAS, HOW_TO_USE

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_LONGEST_TEXT = 32_000  # a cell's limit
_NOTABLE_GAP = 0.1  # of an interval's width. Chance moves an end of 1,000 draws by about a fiftieth
_PROSE, _NUMBER = 110, 15  # widths of columns
_FONT, _LINE = "Calibri", 15  # and the height of a line, in points
_SHEETS = {
    "Results": (
        "Survival and restricted means with their intervals. beyond_data is the share of a mean past the data. "
        "draws_lower and draws_upper are the percentiles that your probabilistic analysis will give."
    ),
    "Fits": f"Each fit's log likelihood, AIC and BIC, and its failed replicates. {tails.ABOUT_AIC}",
    "Parameters": "value goes into the formula. estimate and se are on the scale of the covariance.",
    "Formulas": f"Each distribution's survival at time t. {HOW_TO_USE}",
    "Covariance": "Of each method's parameters, jointly for both arms and all distributions.",
    "Draws": (
        "Parameter values for a probabilistic analysis, which are normal on the scale of the covariance. Take both "
        "arms from the same row: the adjustment makes them correlated."
    ),
    "Curves": "Survival at the start of each cycle, from the estimates.",
}


def workbook(found: Extrapolations, reader: Reader, command: str | None = None) -> bytes:
    if not found.found:
        reasons = [f"{name}: {reader.words(reason)}" for name, reason in found.missing.items()]
        raise eq.DataError(" ".join(["There is no workbook, since no method could be extrapolated.", *reasons]))
    book = openpyxl.Workbook(write_only=True)
    book.properties.creator = "eqsolve"
    content = io.BytesIO()
    try:
        _add_sheets(book, found, reader, command)
        book.save(content)
    except OSError:
        # Each sheet has a temporary file. Left open, it would print a traceback when Python clears it away.
        for sheet in book.worksheets:
            with contextlib.suppress(Exception):
                sheet.close()
        raise
    return content.getvalue()


def _add_sheets(book: openpyxl.Workbook, found: Extrapolations, reader: Reader, command: str | None) -> None:
    _add(
        book,
        "Read me",
        pd.DataFrame(_read_me(found, reader, command), columns=["about", "this workbook"]),
        1,
        is_prose=True,
    )
    joined = tails.joined_tables(found)
    _add(book, "Results", _stacked(found, _results), 5)
    _add(book, "Fits", joined["extrapolation_fits"].reset_index(), 3)
    _add(book, "Parameters", joined["extrapolation_parameters"].reset_index(), 4)
    formulas = [
        (name, *both) for name, both in FORMULAS.items() if any(name in one.distributions for one in found.found)
    ]
    _add(
        book,
        "Formulas",
        pd.DataFrame(formulas, columns=["distribution", "survival", "in a spreadsheet"]),
        1,
        is_prose=True,
    )
    _add(book, "Covariance", _stacked(found, _covariance), 2)
    _add(book, "Draws", _stacked(found, _draws), 2)
    _add(book, "Curves", _stacked(found, _curves), 3)


def _read_me(found: Extrapolations, reader: Reader, command: str | None) -> Iterator[tuple[str, Any]]:
    trial = found.trial
    yield "What it holds", f"Distributions fitted to each arm's follow-up, adjusted for switching. {tails.WARNING}"
    yield from ((f"{arm.capitalize()} arm", label) for arm, label in zip(ARMS, trial.arms, strict=True))
    yield "Patients", trial.n
    yield "Unit of time", trial.time_unit or "That of the data"
    yield "Horizon", found.time
    yield "Cycle", found.cycle
    yield "Intervals", percent(found.found[0].level)  # one for all
    yield from _SHEETS.items()
    for one in found.found:
        yield one.method, f"{tails.about(one, found)} The seed is {one.seed}."
        yield from ((one.method, text) for text in _where_draws_differ(one, found.time))
        for text in dict.fromkeys([*map(reader.words, [*one.of_the_method, *one.warnings]), *tails.notes(one, reader)]):
            yield one.method, text
    yield from ((name, reader.words(reason)) for name, reason in found.missing.items())
    yield "Made by", f"eqsolve {eq.__version__}"
    if command:
        yield "Command", command


def _results(one: Extrapolation) -> pd.DataFrame:
    return pd.concat([one.table, one.of_draws], axis=1)


def _where_draws_differ(one: Extrapolation, horizon: float) -> list[str]:
    """Name the means for which a probabilistic analysis will not give the interval that a dossier quotes."""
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


def _stacked(found: Extrapolations, part: Any) -> pd.DataFrame:
    return pd.concat({one.method: part(one) for one in found.found}, names=["method"]).reset_index()


def _flat(index: pd.Index) -> list[str]:
    return [" ".join(label) for label in index]


def _covariance(one: Extrapolation) -> pd.DataFrame:
    names = _flat(one.covariance.index)
    return pd.DataFrame(one.covariance.to_numpy(), pd.Index(names, name="parameter"), names)


def _draws(one: Extrapolation) -> pd.DataFrame:
    assert one.draws is not None
    return one.draws.set_axis(_flat(one.draws.columns), axis=1)


def _curves(one: Extrapolation) -> pd.DataFrame:
    assert one.by_cycle is not None
    survival = one.by_cycle["survival"]
    table = pd.DataFrame({f"{name} {arm}": survival.loc[name, arm] for name in one.distributions for arm in ARMS})
    return table.reset_index().rename_axis("cycle")


def _add(book: openpyxl.Workbook, title: str, table: pd.DataFrame, labels: int, is_prose: bool = False) -> None:
    """Its first row and its first `labels` columns stay in view."""
    sheet = book.create_sheet(title)
    sheet.freeze_panes = f"{get_column_letter(labels + 1)}2"
    widths = [_width(name, column) for name, column in table.items()]
    for k, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(k)].width = width

    def add_wrapped(number: int, values: Iterable[Any], sides: list[str], font: Font) -> None:
        """A spreadsheet does not always fit a row's height to its text."""
        cells = [_cell(sheet, value) if isinstance(value, str) else WriteOnlyCell(sheet, value) for value in values]
        for cell, side in zip(cells, sides, strict=True):
            cell.alignment, cell.font = Alignment(wrap_text=True, vertical="top", horizontal=side), font
        sheet.row_dimensions[number].height = _LINE * max(map(_lines, values, widths))
        sheet.append(cells)

    sides = ["right" if column.dtype.kind in "if" else "left" for _, column in table.items()]
    add_wrapped(1, table.columns, sides, Font(name=_FONT, bold=True))
    for number, values in enumerate(table.itertuples(index=False), 2):
        if is_prose:
            add_wrapped(number, values, sides, Font(name=_FONT))
        else:
            sheet.append([_cell(sheet, value) for value in values])


def _width(name: str, column: pd.Series) -> int:
    texts = [*name.split(), *(cell for cell in column.unique() if isinstance(cell, str))]
    return min(max(max(map(len, texts)) + 3, _NUMBER), _PROSE)


def _lines(value: Any, width: int) -> int:
    return sum(len(textwrap.wrap(line, width - 2)) for line in str(value).splitlines()) or 1


def _cell(sheet: Any, value: Any) -> Any:
    """openpyxl would take text that starts with = for a formula, and #N/A for an error."""
    if not isinstance(value, str):
        return value if math.isfinite(value) else None
    if not value:
        return None
    cell = WriteOnlyCell(sheet, _NOT_IN_XML.sub("\ufffd", value)[:_LONGEST_TEXT])
    cell.data_type = "s"
    if value.lstrip().startswith(tuple("=+-@")):
        cell.quotePrefix = True  # or editing the cell would run it
    return cell
