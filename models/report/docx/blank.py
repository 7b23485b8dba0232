"""An empty document with our styles, our page and our properties, in place of those of python-docx."""

import datetime

import docx
from docx.document import Document
from docx.oxml import parse_xml
from docx.oxml.ns import qn
from docx.shared import Mm

import eqsolve as eq

from ..content import TEMPLATES
from .text import add_field

# A4, with margins within which the text of a Letter sheet is as wide.
_PAGE_WIDTH = Mm(210)
_PAGE_HEIGHT = Mm(297)
_MARGIN = Mm(22)
TEXT_WIDTH = (_PAGE_WIDTH - 2 * _MARGIN) / docx.shared.Pt(1)  # in points
_TODAYS_WORD = "15"  # an earlier version opens in "compatibility mode"
_LONGEST_PROPERTY = 255
# The kinds of part that describe python-docx's own template.
_STALE_PARTS = ("thumbnail", "extended-properties", "stylesWithEffects", "customXml")


def blank_document(title: str) -> Document:
    """Return the document, whose footer has the page's number."""
    document = docx.Document()
    document.styles.element[:] = parse_xml((TEMPLATES / "docx" / "styles.xml").read_bytes())
    document.part.numbering_part.element[:] = parse_xml((TEMPLATES / "docx" / "numbering.xml").read_bytes())
    for relations in (document.part.rels, document.part.package.rels):
        for key in [key for key, relation in relations.items() if relation.reltype.endswith(_STALE_PARTS)]:
            del relations[key]
    (mode,) = document.settings.element.xpath(".//w:compatSetting[@w:name='compatibilityMode']")
    mode.set(qn("w:val"), _TODAYS_WORD)

    page = document.sections[0]
    page.page_width = _PAGE_WIDTH
    page.page_height = _PAGE_HEIGHT
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = _MARGIN
    add_field(page.footer.paragraphs[0], "PAGE", "1")

    properties = document.core_properties
    properties.title = title[:_LONGEST_PROPERTY]
    properties.author = properties.last_modified_by = f"eqsolve {eq.__version__}"
    properties.comments = ""
    properties.created = properties.modified = datetime.datetime.now(datetime.UTC)
    return document
