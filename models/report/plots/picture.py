"""One figure of the report, which is drawn in a format when that is first asked for."""

import dataclasses
import functools
import logging
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.font_manager import fontManager

import eqsolve as eq

from ...messages import for_xml, message_of
from .images import png_of, svg_of

# In inches. Two figures fit across a page, and one is still legible on a telephone.
USUAL_WIDTH = 4.3
USUAL_HEIGHT = 2.9
# The salt makes an image the same from one run to the next. Text stays text, for the browser to draw.
_STYLE: Any = {"text.usetex": False, "svg.hashsalt": "eqsolve", "svg.fonttype": "none", "font.size": 9}
# Fonts of Windows, macOS and Linux with scripts that matplotlib's own lacks.
_FURTHER_FONTS = (
    "Microsoft YaHei",
    "Yu Gothic",
    "Malgun Gothic",
    "Arial Unicode MS",
    "Noto Sans CJK JP",
    "Droid Sans Fallback",
)
_LACKS_LETTER = "Glyph"  # how matplotlib's warning starts
_NOT_RUN = "Its method was not run, or has no result."

# A further font may have one weight alone, which matplotlib would report for each figure with a bold title.
logging.getLogger("matplotlib.font_manager").addFilter(lambda record: "font weight" not in str(record.msg))


class Raster(NamedTuple):
    """A figure as PNG."""

    content: bytes
    lacks_letters: bool  # whether some of its text is drawn as boxes, for want of a font


@dataclasses.dataclass(frozen=True)
class Picture:
    """A plot with its data and its size."""

    plot: Callable[[Any, Axes], object]  # draws the data on the axes
    data: object  # None if there is nothing to draw
    height: float = USUAL_HEIGHT
    width: float = USUAL_WIDTH
    why_missing: str | None = None  # why the data are None

    @functools.cached_property
    def reason(self) -> str | None:
        """Why the figure cannot be shown, as when its plot refuses the data; or None if it can."""
        if self.data is None:
            return self.why_missing or _NOT_RUN
        try:
            _ = self.svg
        except eq.EqsolveError as error:
            return message_of(error)
        return None

    @functools.cached_property
    def svg(self) -> bytes:
        """The figure as SVG."""
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", _LACKS_LETTER)  # the browser draws the text, with its own fonts
            return for_xml(svg_of(self._draw, (self.width, self.height))).encode()

    @functools.cached_property
    def png(self) -> Raster:
        """The figure as PNG."""
        installed = set(fontManager.get_font_names())
        fonts = [*matplotlib.rcParams["font.family"], *(name for name in _FURTHER_FONTS if name in installed)]
        with matplotlib.rc_context(_STYLE | {"font.family": fonts}), warnings.catch_warnings(record=True) as given:
            warnings.filterwarnings("always", _LACKS_LETTER)
            content = png_of(self._draw, (self.width, self.height))
        return Raster(content, lacks_letters=any(str(one.message).startswith(_LACKS_LETTER) for one in given))

    def _draw(self, ax: Axes) -> None:
        self.plot(self.data, ax)
