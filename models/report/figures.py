"""The report's figures, as addresses that hold their own data."""

import base64
import functools
import io
import threading
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

import eqsolve as eq

from ..devices import Devices
from ..messages import message_of

# Two fit across a page, and one is still legible on a telephone.
_WIDTH = 4.3
_STYLE: Any = {"text.usetex": False, "svg.hashsalt": "eqsolve", "svg.fonttype": "none", "font.size": 9}
_renderer = threading.Lock()  # matplotlib's layout of text is not safe under threads


class Drawing(NamedTuple):
    plot: Callable[..., Any]
    subject: Any  # None if it has no result
    height: float = 2.9
    after: Any = None  # a fit that it uses, where that is not its subject


def drawn(drawings: dict[str, Drawing], device: Devices) -> dict[str, dict[str, str]]:
    """Those of one fit are drawn in turn, and the others meanwhile."""
    by_subject: dict[int, list[str]] = {}
    for name, drawing in drawings.items():
        by_subject.setdefault(id(drawing.after or drawing.subject), []).append(name)

    def draw(names: list[str]) -> dict[str, dict[str, str]]:
        return {name: _figure(drawings[name]) for name in names}

    jobs = [functools.partial(draw, names) for names in by_subject.values()]
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        parts = eq.concurrently(jobs, "Drawing", device=device)
    return {name: figure for part in parts for name, figure in part.items()}


def _figure(drawing: Drawing) -> dict[str, str]:
    """The figure's `source`, or the `reason` why there is none."""
    if drawing.subject is None:
        return {"reason": "Its method was not run, or has no result."}
    figure, image = Figure(figsize=(_WIDTH, drawing.height), layout="constrained"), io.BytesIO()
    try:
        drawing.plot(drawing.subject, figure.subplots())
    except eq.EqsolveError as error:
        return {"reason": message_of(error)}
    with _renderer:
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return {"source": "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()}
