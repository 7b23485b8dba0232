"""The workbook's file, as openpyxl reads it."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from eqsolve.models.report.xlsx import Sheet, as_xlsx
from openpyxl.utils import get_column_letter

pytestmark = pytest.mark.filterwarnings("error")


def read(*sheets):
    return openpyxl.load_workbook(io.BytesIO(as_xlsx(sheets)))


def test_numbers_keep_their_places_and_what_is_not_finite_is_empty():
    table = pd.DataFrame({"name": ["a", "", np.nan], "count": [1, 2, 3], "value": [np.inf, -1.25e-300, np.nan]})
    wide = pd.DataFrame([np.arange(703) / 4]).rename(columns=str)
    book = read(Sheet("One & two", table, labels=2), Sheet("Wide", wide, labels=1))
    assert book.sheetnames == ["One & two", "Wide"]
    assert book.properties.creator == "eqsolve"
    assert list(book["One & two"].values) == [tuple(table), ("a", 1, None), (None, 2, -1.25e-300), (None, 3, None)]
    assert [book["Wide"][f"{get_column_letter(k + 1)}2"].value for k in range(703)] == wide.iloc[0].tolist()
    assert [sheet.freeze_panes for sheet in book] == ["C2", "B2"]


@pytest.mark.parametrize("is_prose", [False, True])
def test_any_text_stays_text(is_prose):
    risky = ["=1+1", " +1", "-1", "@A1"]
    plain = ["#N/A", "12", '</t><f>&"β"', " two\nlines "]
    table = pd.DataFrame({"=text": [*risky, *plain, "a\x00\ud800\uffff", "x" * 40_000]})
    cells = read(Sheet("Text", table, labels=1, is_prose=is_prose))["Text"]["A"]
    assert [cell.value for cell in cells] == ["=text", *risky, *plain, "a\ufffd\ufffd\ufffd", "x" * 32_000]
    assert {cell.data_type for cell in cells} == {"s"}
    assert [cell.value for cell in cells if cell.quotePrefix] == ["=text", *risky]


def test_headings_and_prose_are_wrapped_in_rows_that_fit():
    table = pd.DataFrame({"about": ["word " * 30], "a number with a long name": [1.5]})
    sheet = read(Sheet("Prose", table, labels=1, is_prose=True))["Prose"]
    assert [sheet.column_dimensions[letter].width for letter in "AB"] == [110, 15]
    assert [sheet.row_dimensions[number].height for number in (1, 2)] == [30, 30]
    assert [cell.font.bold for cell in sheet["A"]] == [True, False]
    assert [(cell.alignment.horizontal, cell.alignment.wrap_text) for cell in sheet[2]] == [
        ("left", True),
        ("right", True),
    ]
