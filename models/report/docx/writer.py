"""The report's sections, block by block, as a Word document. All its text takes its look from named styles."""

import collections
import io

import lxml.html
from docx.shared import Inches
from docx.text.paragraph import Paragraph
from lxml.html import HtmlElement

from ...messages import for_xml
from ..content import Content, Section
from .blank import TEXT_WIDTH, blank_document
from .tables import add_table
from .text import (
    INLINE_STYLES,
    Bookmarks,
    Piece,
    add_field,
    end_field,
    pieces_of,
    plain,
    start_field,
    trimmed,
    write,
)

_CONTAINERS = ("section", "div", "dl", "dd", "details", "ul")
_HEADINGS = ("h3", "dt", "summary")
_CONTENTS = r'TOC \o "1-1" \h \n'  # without the pages' numbers, which only Word can know


def to_docx(content: Content) -> bytes:
    """Return the file's content."""
    layout = _Layout(content)
    answer, *others = content.sections
    layout.add_paragraph(plain(for_xml(content.title)), "Title")
    layout.add_section(answer)
    layout.add_contents()
    for section in others:
        layout.add_section(section)
    file = io.BytesIO()
    layout.document.save(file)
    return file.getvalue()


class _Layout:
    """A document to whose end the blocks are added."""

    def __init__(self, content: Content) -> None:
        self.document = blank_document(for_xml(content.title))
        self._content = content
        self._bookmarks = Bookmarks()
        self._captions: collections.Counter[str] = collections.Counter()  # how many figures and tables there are
        self._ids: list[str] = []  # of the elements that start with the next paragraph

    def add_section(self, section: Section) -> None:
        self._ids.append(section.name)
        self.add_paragraph(plain(section.title), "Heading 1")
        self._add_children(lxml.html.fragment_fromstring(for_xml(section.body), create_parent="section"))

    def add_contents(self) -> None:
        self.add_paragraph(plain("Contents"), "TOC Heading")
        for number, section in enumerate(self._content.sections, 1):
            entry = self.add_paragraph([], "toc 1")
            if number == 1:
                start_field(entry, _CONTENTS)
            write(entry, [Piece(f"{number}\t{section.title}", link=section.name)], self._bookmarks)
        end_field(entry)

    def add_paragraph(self, pieces: list[Piece], style: str) -> Paragraph:
        paragraph = self.document.add_paragraph(style=style)
        while self._ids:
            self._bookmarks.put(paragraph, self._ids.pop())
        write(paragraph, pieces, self._bookmarks)
        return paragraph

    def _add_children(self, container: HtmlElement) -> None:
        """Add each block. Text that stands between blocks makes a paragraph of its own."""
        loose = plain(container.text)
        for child in container:
            if child.tag in INLINE_STYLES:
                loose += pieces_of(child)
            else:
                self._add_text(loose, "Body Text")
                loose = []
                self._add_block(child)
            loose += plain(child.tail)
        self._add_text(loose, "Body Text")

    def _add_block(self, block: HtmlElement) -> None:
        if block.get("id"):
            self._ids.append(block.get("id"))
        if block.tag in _CONTAINERS:
            self._add_children(block)
        elif block.tag in (*_HEADINGS, "p", "li"):
            self._add_text(pieces_of(block), _style_of(block), keep_with_next=_introduces(block))
        elif block.tag == "pre":
            for line in block.text_content().splitlines():
                self.add_paragraph([Piece(line, is_code=True)], "HTML Preformatted")
        elif block.tag == "table":
            self._add_caption("Table", block.attrib["aria-label"]).paragraph_format.keep_with_next = True
            add_table(self.document, block, TEXT_WIDTH, self._bookmarks)
        elif block.tag == "figure":
            self._add_figure(block)
        else:
            raise NotImplementedError(f"Word has no layout for <{block.tag}>.")

    def _add_text(self, pieces: list[Piece], style: str, keep_with_next: bool = False) -> None:
        if pieces := trimmed(pieces):
            self.add_paragraph(pieces, style).paragraph_format.keep_with_next = keep_with_next or None

    def _add_figure(self, figure: HtmlElement) -> None:
        for image in figure.iter("img"):
            picture = self._content.figures[image.get("id")]
            run = self.add_paragraph([], "Figure").add_run()
            run.add_picture(io.BytesIO(picture.png.content), width=Inches(picture.width))
            (description,) = run.element.xpath(".//wp:docPr")
            description.set("name", image.get("id"))
            description.set("descr", image.get("alt"))
        self._add_caption("Figure", figure.get("aria-label") or figure.find("figcaption").text_content())

    def _add_caption(self, kind: str, text: str) -> Paragraph:
        """Add a caption whose number is a field, so that Word renumbers it in another document."""
        self._captions[kind] += 1
        caption = self.add_paragraph([Piece(f"{kind} ")], "Caption")
        add_field(caption, rf"SEQ {kind} \* ARABIC", str(self._captions[kind]))
        write(caption, trimmed(plain(f". {text}")), self._bookmarks)
        return caption


def _style_of(block: HtmlElement) -> str:
    """Return the style of a heading, a paragraph or a list's item."""
    if block.tag in _HEADINGS:
        is_within_method = next(block.iterancestors("dd"), None) is not None
        return "Heading 3" if is_within_method else "Heading 2"
    if block.get("id") == "headline":
        return "Report Answer"
    if block.tag == "p":
        return "Report Small Text" if "small" in block.classes else "Body Text"
    if "note" in block.classes:
        return "Report Note"
    is_warning = block.getparent().get("id") == "caveats" or "warnings" in block.getparent().classes
    return "Report Warning" if is_warning else "List Bullet"


def _introduces(block: HtmlElement) -> bool:
    """Say whether a paragraph opens its section, or stands before a table that it may explain."""
    opens_section = block.getparent().tag == "section" and block.getprevious() is None
    return opens_section or bool(block.xpath("following-sibling::*[1][self::table or @class='wide']"))
