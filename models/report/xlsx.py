"""Tables as an Excel file, in which every cell is a number or inert text.

The libraries for this build objects for each cell, and a workbook has half a million. So the little that is needed of
the format, which is ECMA-376's, is written here.
"""

import functools
import io
import math
import textwrap
import zipfile
from collections.abc import Iterator, Sequence
from html import escape
from typing import NamedTuple, TypeAlias

import pandas as pd

from ..messages import for_xml

CellValue: TypeAlias = str | float

_LONGEST_TEXT = 32_000  # a cell's limit
_NARROWEST_COLUMN = 15  # in characters, which a number needs
_WIDEST_COLUMN = 110  # in characters, at which prose is wrapped
_LINE_HEIGHT = 15  # in points
_ROWS_AT_ONCE = 1000
_COMPRESSION = 1  # digits hardly shrink at the slower levels

_DECLARATION = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
_SCHEMAS = "http://schemas.openxmlformats.org"
_SPREADSHEET = f"{_SCHEMAS}/spreadsheetml/2006/main"
_RELATIONS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_TYPE = "application/vnd.openxmlformats"


class Sheet(NamedTuple):
    """One sheet of a workbook."""

    title: str
    table: pd.DataFrame  # whose index is not written
    labels: int  # how many of the first columns stay in view, as the first row does
    is_prose: bool = False  # whether its text is wrapped


class _Style(NamedTuple):
    """How a cell looks."""

    side: str | None = None  # to which wrapped text keeps. None is not wrapped
    is_bold: bool = False
    is_quoted: bool = False  # text that editing the cell would otherwise run


# A cell names its style by its place here, and the first is the default.
_STYLES = [
    _Style(side=side, is_bold=is_bold, is_quoted=is_quoted)
    for side in (None, "left", "right")
    for is_bold in (False, True)
    for is_quoted in (False, True)
]


def as_xlsx(sheets: Sequence[Sheet]) -> bytes:
    """Return the file's content."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=_COMPRESSION) as archive:
        for name, text in _fixed_parts([sheet.title for sheet in sheets]).items():
            archive.writestr(name, _DECLARATION + text)
        for number, sheet in enumerate(sheets, 1):
            with io.TextIOWrapper(archive.open(f"xl/{_sheet_part(number)}", "w"), "utf-8", newline="") as part:
                part.writelines(_worksheet(sheet))
    return content.getvalue()


def flat(index: pd.Index) -> list[str]:
    """Join the levels of each label, since a sheet has one row of headings."""
    return [" ".join(label) for label in index]


def _sheet_part(number: int) -> str:
    return f"worksheets/sheet{number}.xml"


def _fixed_parts(titles: list[str]) -> dict[str, str]:
    """Return all the archive's parts but the sheets, by name."""
    numbers = range(1, len(titles) + 1)
    # The sheets come first, so that the number of each is also that of its relationship.
    of_the_workbook = {_sheet_part(number): "worksheet" for number in numbers} | {"styles.xml": "styles"}
    types = {f"xl/{part}": f"officedocument.spreadsheetml.{kind}" for part, kind in of_the_workbook.items()}
    types["xl/workbook.xml"] = "officedocument.spreadsheetml.sheet.main"
    types["docProps/core.xml"] = "package.core-properties"
    overrides = "".join(
        f'<Override PartName="/{part}" ContentType="{_TYPE}-{kind}+xml"/>' for part, kind in types.items()
    )
    sheets = "".join(
        f'<sheet name="{escape(title)}" sheetId="{number}" r:id="rId{number}"/>'
        for number, title in enumerate(titles, 1)
    )
    return {
        "[Content_Types].xml": (
            f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
            f'<Default Extension="rels" ContentType="{_TYPE}-package.relationships+xml"/>'
            f'<Default Extension="xml" ContentType="application/xml"/>{overrides}</Types>'
        ),
        "_rels/.rels": _relationships(
            {
                "xl/workbook.xml": f"{_RELATIONS}/officeDocument",
                "docProps/core.xml": f"{_SCHEMAS}/package/2006/relationships/metadata/core-properties",
            }
        ),
        "docProps/core.xml": (
            f'<cp:coreProperties xmlns:cp="{_SCHEMAS}/package/2006/metadata/core-properties" '
            'xmlns:dc="http://purl.org/dc/elements/1.1/"><dc:creator>eqsolve</dc:creator></cp:coreProperties>'
        ),
        "xl/workbook.xml": (
            f'<workbook xmlns="{_SPREADSHEET}" xmlns:r="{_RELATIONS}">'
            f"<bookViews><workbookView/></bookViews><sheets>{sheets}</sheets></workbook>"
        ),
        "xl/_rels/workbook.xml.rels": _relationships(
            {part: f"{_RELATIONS}/{kind}" for part, kind in of_the_workbook.items()}
        ),
        "xl/styles.xml": _style_sheet(),
    }


def _relationships(kinds: dict[str, str]) -> str:
    """Return the list of the parts that one part refers to, from each one's kind."""
    entries = "".join(
        f'<Relationship Id="rId{number}" Type="{kind}" Target="{part}"/>'
        for number, (part, kind) in enumerate(kinds.items(), 1)
    )
    return f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">{entries}</Relationships>'


def _style_sheet() -> str:
    """Return the styles. Excel needs the two fills and the border, though no cell shows them."""
    font = '<sz val="11"/><name val="Calibri"/><family val="2"/>'
    return (
        f'<styleSheet xmlns="{_SPREADSHEET}">'
        f'<fonts count="2"><font>{font}</font><font><b/>{font}</font></fonts>'
        '<fills count="2"><fill><patternFill patternType="none"/></fill>'
        '<fill><patternFill patternType="gray125"/></fill></fills>'
        '<borders count="1"><border><left/><right/><top/><bottom/><diagonal/></border></borders>'
        '<cellStyleXfs count="1"><xf numFmtId="0" fontId="0" fillId="0" borderId="0"/></cellStyleXfs>'
        f'<cellXfs count="{len(_STYLES)}">{"".join(map(_cell_format, _STYLES))}</cellXfs>'
        '<cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles>'
        "</styleSheet>"
    )


def _cell_format(style: _Style) -> str:
    alignment = f'<alignment horizontal="{style.side}" vertical="top" wrapText="1"/>' if style.side else ""
    return (
        f'<xf numFmtId="0" fontId="{style.is_bold:d}" fillId="0" borderId="0" xfId="0" '
        f'quotePrefix="{style.is_quoted:d}" applyFont="1" applyAlignment="1">{alignment}</xf>'
    )


def _worksheet(sheet: Sheet) -> Iterator[str]:
    """Yield a sheet's XML in pieces, so that the whole is never held in memory."""
    table = sheet.table
    letters = [_letters(column) for column in range(table.shape[1])]
    widths = [_width(name, column) for name, column in table.items()]
    sides = ["right" if dtype.kind in "if" else "left" for dtype in table.dtypes]

    def wrapped_row(number: int, values: Sequence[CellValue], is_bold: bool) -> str:
        """Return a row with its height, which a spreadsheet does not always fit to the text."""
        height = _LINE_HEIGHT * max(map(_line_count, values, widths))
        cells = "".join(
            _cell(f"{letter}{number}", value, _Style(side=side, is_bold=is_bold))
            for letter, value, side in zip(letters, values, sides, strict=True)
        )
        return f'<row r="{number}" ht="{height}" customHeight="1">{cells}</row>'

    yield (
        f'{_DECLARATION}<worksheet xmlns="{_SPREADSHEET}"><dimension ref="A1:{letters[-1]}{len(table) + 1}"/>'
        f'<sheetViews><sheetView workbookViewId="0"><pane xSplit="{sheet.labels}" ySplit="1" '
        f'topLeftCell="{_letters(sheet.labels)}2" activePane="bottomRight" state="frozen"/></sheetView></sheetViews>'
        f'<sheetFormatPr defaultRowHeight="{_LINE_HEIGHT}"/><cols>'
    )
    for number, width in enumerate(widths, 1):
        yield f'<col min="{number}" max="{number}" width="{width}" customWidth="1"/>'
    yield "</cols><sheetData>"
    yield wrapped_row(1, list(table.columns), is_bold=True)
    if sheet.is_prose:
        for number, values in enumerate(table.itertuples(index=False, name=None), 2):
            yield wrapped_row(number, values, is_bold=False)
    else:
        for first in range(0, len(table), _ROWS_AT_ONCE):
            yield _plain_rows(table.iloc[first : first + _ROWS_AT_ONCE], first + 2, letters)
    yield "</sheetData></worksheet>"


def _plain_rows(table: pd.DataFrame, first: int, letters: list[str]) -> str:
    """Return rows from the number `first` on. They are made by column, since that is quicker."""
    rows = [str(number) for number in range(first, first + len(table))]
    columns = []
    for letter, (_, column) in zip(letters, table.items(), strict=True):
        pairs = zip(rows, column.tolist(), strict=True)
        if column.dtype.kind in "if":
            columns.append(
                [f'<c r="{letter}{row}"><v>{x:.16g}</v></c>' if math.isfinite(x) else "" for row, x in pairs]
            )
        else:
            columns.append([_cell(letter + row, value) for row, value in pairs])
    return "".join(f'<row r="{row}">{"".join(cells)}</row>' for row, *cells in zip(rows, *columns, strict=True))


def _cell(address: str, value: CellValue, style: _Style | None = None) -> str:
    """Return a cell, or nothing for empty text and for a number that a spreadsheet lacks."""
    if isinstance(value, str):
        return _text_cell(address, value, style or _Style()) if value else ""
    if not math.isfinite(value):
        return ""
    styled = f' s="{_STYLES.index(style)}"' if style else ""
    return f'<c r="{address}"{styled}><v>{value:.16g}</v></c>'


def _text_cell(address: str, text: str, style: _Style) -> str:
    """Return a cell of text, without the characters that XML forbids."""
    return f'<c r="{address}" {_rest_of_text_cell(text, style)}'


@functools.lru_cache(maxsize=256)  # A label fills many rows.
def _rest_of_text_cell(text: str, style: _Style) -> str:
    if text.lstrip().startswith(("=", "+", "-", "@")):
        style = style._replace(is_quoted=True)
    shown = escape(for_xml(text)[:_LONGEST_TEXT], quote=False)
    return f's="{_STYLES.index(style)}" t="inlineStr"><is><t xml:space="preserve">{shown}</t></is></c>'


def _letters(column: int) -> str:
    """Return A for column 0, and AA for column 26."""
    earlier, last = divmod(column, 26)
    return (_letters(earlier - 1) if earlier else "") + chr(ord("A") + last)


def _width(name: str, column: pd.Series) -> int:
    """Return a column's width: a little more than its longest text, or than the longest word of its heading."""
    cells = [] if column.dtype.kind in "if" else column.unique()
    texts = [*name.split(), *(cell for cell in cells if isinstance(cell, str))]
    wanted = max(map(len, texts)) + 3
    return min(max(wanted, _NARROWEST_COLUMN), _WIDEST_COLUMN)


def _line_count(value: CellValue, width: int) -> int:
    """Estimate how many lines a value takes when it is wrapped in a column of this width."""
    return sum(len(textwrap.wrap(line, width - 2)) for line in str(value).splitlines()) or 1
