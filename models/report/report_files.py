"""Saving the report in the format that its name asks for, and its figures as files of their own."""

import re
from pathlib import Path

from ..files.formats.any_format import FilePath
from ..messages import listed
from .content import Content
from .html_writer import to_html
from .output_folders import FIGURES
from .safe_writing import write_whole

_NOT_IN_A_NAME = re.compile(r"[^A-Za-z0-9_-]+")


def save_report(content: Content, path: FilePath) -> list[str]:
    """Write the report for Word if its name ends in .docx, and otherwise as HTML. Return any notes on it."""
    suffix = Path(path).suffix.lower()
    if suffix != ".docx":
        write_whole(path, to_html(content))
        is_misnamed = suffix in (".doc", ".odt", ".pdf", ".rtf")
        return [f"{path} holds HTML, whatever its name says. For Word, end the name in .docx."] if is_misnamed else []
    from .docx.writer import to_docx  # only Word needs python-docx

    write_whole(path, to_docx(content))
    return _about_fonts(content)


def save_figures(content: Content, folder: Path) -> list[str]:
    """Write each figure that the report shows as SVG and as PNG. Return any notes on them."""
    files = {}
    for name, picture in content.figures.items():
        stem = _NOT_IN_A_NAME.sub("-", name)
        files[f"{stem}.svg"] = picture.svg
        files[f"{stem}.png"] = picture.png.content
    return FIGURES.write(folder, files) + _about_fonts(content)


def _about_fonts(content: Content) -> list[str]:
    lacking = [name for name, picture in content.figures.items() if picture.png.lacks_letters]
    if not lacking:
        return []
    return [
        f"No font at hand has all the letters of the data's labels, so some are drawn as boxes in {listed(lacking)}. "
        "The SVG files and the HTML report have them as text: use those, or rename the labels."
    ]
