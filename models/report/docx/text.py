"""What goes inside a paragraph: runs of text, links, bookmarks and fields."""

import re
from typing import NamedTuple

from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.oxml.xmlchemy import BaseOxmlElement
from docx.text.paragraph import Paragraph
from lxml.html import HtmlElement

# The character style of each element that may stand within a line. None keeps the style around it.
INLINE_STYLES = {"a": "Hyperlink", "b": "Strong", "code": "HTML Code", "span": None, "br": None}
# A line may end after a hyphen, and a negative number would then be read as a positive one.
_MINUS = re.compile(r"(?<=[ (\[])-(?=\d)")
_SPACES = re.compile(r"[ \t\r\n]+")


class Piece(NamedTuple):
    """Some text of one style."""

    text: str
    style: str | None = None
    link: str | None = None  # the id to which it leads
    is_code: bool = False  # whether it is to be copied letter for letter


def xml(tag: str, *children: BaseOxmlElement, **attributes: object) -> BaseOxmlElement:
    """Return an element of WordprocessingML for which python-docx has no method."""
    element = OxmlElement(f"w:{tag}", {qn(f"w:{name}"): str(value) for name, value in attributes.items()})
    element.extend(children)
    return element


def plain(text: str | None, like: Piece | None = None) -> list[Piece]:
    """Return text as pieces, with each stretch of white space as one space."""
    return [(like or Piece(""))._replace(text=_SPACES.sub(" ", text))] if text else []


def pieces_of(element: HtmlElement, around: Piece | None = None) -> list[Piece]:
    """Return the text within an element, all of whose children stand within a line."""
    if element.tag == "br":
        return [Piece("\n")]
    own = around or Piece("")
    own = own._replace(style=INLINE_STYLES.get(element.tag) or own.style, is_code=own.is_code or element.tag == "code")
    if element.tag == "a":
        own = own._replace(link=element.get("href").removeprefix("#"))
    pieces = plain(element.text, own)
    for child in element:
        if child.tag not in INLINE_STYLES:
            raise NotImplementedError(f"Word has no layout for <{child.tag}> within <{element.tag}>.")
        pieces += pieces_of(child, own)
        pieces += plain(child.tail, own)
    return pieces


def trimmed(pieces: list[Piece]) -> list[Piece]:
    """Drop the spaces that a browser would not show: at both ends, and after another."""
    kept: list[Piece] = []
    for piece in pieces:
        follows_space = not kept or kept[-1].text.endswith((" ", "\n"))
        text = piece.text.lstrip(" ") if follows_space else piece.text
        if text:
            kept.append(piece._replace(text=text))
    if kept:
        kept[-1] = kept[-1]._replace(text=kept[-1].text.rstrip(" "))
    return kept


class Bookmarks:
    """The places to which links lead. Word allows only short, plain names, so each id gets a number."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def name(self, target: str) -> str:
        """Return the name of an id's bookmark. Its underscore keeps it out of the reader's list."""
        return f"_eqsolve{self._numbers.setdefault(target, len(self._numbers))}"

    def put(self, paragraph: Paragraph, target: str) -> None:
        """Make a paragraph the place of an id."""
        name = self.name(target)
        number = self._numbers[target]
        element_of(paragraph).extend([xml("bookmarkStart", id=number, name=name), xml("bookmarkEnd", id=number)])


def write(paragraph: Paragraph, pieces: list[Piece], bookmarks: Bookmarks) -> None:
    """Add the pieces to a paragraph, each as a run of plain text."""
    for piece in pieces:
        first, *after_signs = [piece.text] if piece.is_code else _MINUS.split(piece.text)
        run = paragraph.add_run(first, piece.style)
        for text in after_signs:
            run.element.append(xml("noBreakHyphen"))
            run.add_text(text)
        if piece.link:
            element_of(paragraph).append(xml("hyperlink", run.element, anchor=bookmarks.name(piece.link)))


def start_field(paragraph: Paragraph, instruction: str) -> None:
    """Start a field. What follows, up to `end_field`, is its value until Word updates it."""
    code = xml("instrText")
    code.text = instruction
    for part in (xml("fldChar", fldCharType="begin"), code, xml("fldChar", fldCharType="separate")):
        paragraph.add_run().element.append(part)


def end_field(paragraph: Paragraph) -> None:
    """End the field that was started last."""
    paragraph.add_run().element.append(xml("fldChar", fldCharType="end"))


def add_field(paragraph: Paragraph, instruction: str, value: str) -> None:
    """Add a field, with its present value."""
    start_field(paragraph, instruction)
    paragraph.add_run(value)
    end_field(paragraph)


def element_of(paragraph: Paragraph) -> BaseOxmlElement:
    """Return a paragraph's own XML."""
    return paragraph.paragraph_format.element
