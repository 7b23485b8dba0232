"""A figure of one plot, laid out as matplotlib's constrained layout would, and drawn as SVG or as PNG.

A report has dozens of figures. matplotlib measures each text about ten times, and builds five artists for each tick.
Here a text is measured once, and a tick is a copy of one label. Lengths are in points.
"""

import copy
import functools
import io
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.image import imsave
from matplotlib.offsetbox import OffsetBox
from matplotlib.text import Annotation, Text
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Bbox, Transform

from ...arrays import Floats

CREATOR = "eqsolve"  # in each image's metadata, by which we know a file as ours
_DOTS_PER_INCH = 300  # what printers and journals ask for
_POINTS_PER_INCH = 72
_PAD = 3.0  # between the figure's edge and all that is drawn
_LEAST_SHARE = 0.1  # of the figure's width and height that the axes keep, however long their labels
_ROUNDS = 8  # what overhangs the axes moves with them, so the margins are found in rounds
_IN_VIEW = 1e-10  # how far past an end of its axis a tick may lie, as a share of the axis
_X = 0
_Y = 1
_text_size = functools.lru_cache(maxsize=4096)(text_to_path.get_text_width_height_descent)


class _Renderer(RendererSVG):
    """A renderer that remembers the size of a text from one figure to the next."""

    def get_text_width_height_descent(
        self, s: str, prop: FontProperties, ismath: bool | Literal["TeX"]
    ) -> tuple[float, float, float]:
        # The font is part of the cache's key, and its owner may change it later.
        return _text_size(s, prop.copy(), ismath)


class _Canvas(FigureCanvasBase):
    """A canvas whose one renderer both measures and draws."""

    def __init__(self, figure: Figure) -> None:
        super().__init__(figure)
        self.image = io.StringIO()
        self._svg = _Renderer(*figure.bbox.size, self.image, metadata={"Date": None, "Creator": CREATOR})

    def get_renderer(self) -> _Renderer:
        return self._svg


class _Ticks(NamedTuple):
    """The ticks of an axis that are in view."""

    values: list[float]  # where they lie, in the data's units
    texts: list[str]  # their labels
    numbers: list[int]  # which of the axis's ticks they are
    offset: str  # such as 1e-6, where the texts leave that out


class _Attached(NamedTuple):
    """Something of a fixed size that moves with a point of the axes."""

    anchor: Floats  # (2,): that point, as shares of the axes' width and height
    corners: Floats  # (2, 2): the lower left and the upper right corner, measured from that point


def svg_of(plot: Callable[[Axes], object], inches: tuple[float, float]) -> str:
    """Return the figure that `plot` draws on new axes, as SVG."""
    figure = Figure(figsize=inches, dpi=_POINTS_PER_INCH)
    canvas = _Canvas(figure)
    renderer = canvas.get_renderer()
    for artist in _plotted(figure, plot):
        artist.draw(renderer)
    renderer.finalize()
    return canvas.image.getvalue()


def png_of(plot: Callable[[Axes], object], inches: tuple[float, float]) -> bytes:
    """Return the same figure as PNG, at print resolution."""
    figure = Figure(figsize=inches, dpi=_POINTS_PER_INCH)
    _Canvas(figure)
    artists = _plotted(figure, plot)
    figure.set_dpi(_DOTS_PER_INCH)
    # The two labels were placed in points, and are drawn in dots.
    dots_per_point = _DOTS_PER_INCH / _POINTS_PER_INCH
    x_label = figure.axes[0].xaxis.label
    y_label = figure.axes[0].yaxis.label
    x_label.set_y(dots_per_point * x_label.get_position()[_Y])
    y_label.set_x(dots_per_point * y_label.get_position()[_X])
    renderer = FigureCanvasAgg(figure).get_renderer()
    for artist in artists:
        artist.draw(renderer)
    image = io.BytesIO()
    imsave(image, renderer.buffer_rgba(), format="png", dpi=_DOTS_PER_INCH, metadata={"Software": CREATOR})
    return image.getvalue()


def _plotted(figure: Figure, plot: Callable[[Axes], object]) -> list[Artist]:
    """Plot on new axes, and lay the figure out. Return what is to be drawn, in order."""
    figure.set_layout_engine("none")  # whatever the user's settings say
    ax = figure.add_subplot()
    plot(ax)
    ticks = _ticks_of(ax)
    # Further axes are rare, and so is an offset, which moves the title. matplotlib lays those out.
    if figure.axes[1:] or any(one.offset for one in ticks):
        figure.set_layout_engine("constrained")
        return [figure]
    return [figure, *_lay_out(ax, ticks)]


def _lay_out(ax: Axes, ticks: list[_Ticks]) -> list[Artist]:
    """Give the axes all the space that is left. Hide each axis, and return the artists that stand for them."""
    ax.set_title(ax.get_title(), y=1)  # or drawing would measure both axes, to find the titles' height
    others = [*_attached_texts(ax), *_attached_legend(ax)]
    artists = _fit_with_ticks(ax, ticks, others)
    # An axis of another length may choose other ticks.
    chosen = _ticks_of(ax)
    if chosen != ticks and not any(one.offset for one in chosen):
        artists = _fit_with_ticks(ax, chosen, others)
    ax.xaxis.set_visible(False)
    ax.yaxis.set_visible(False)
    return artists


def _ticks_of(ax: Axes) -> list[_Ticks]:
    return [_ticks_in_view(ax.xaxis), _ticks_in_view(ax.yaxis)]


def _ticks_in_view(axis: Axis) -> _Ticks:
    """Return the major ticks that matplotlib would draw on an axis."""
    values = np.asarray(axis.get_majorticklocs(), dtype=float)
    formatter = axis.get_major_formatter()
    texts = formatter.format_ticks(list(values))
    scale = axis.get_transform()
    start, end = scale.transform(axis.get_view_interval())
    shares = (scale.transform(values) - start) / (end - start)
    shown = np.flatnonzero((shares >= -_IN_VIEW) & (shares <= 1 + _IN_VIEW))
    return _Ticks(values[shown].tolist(), [texts[k] for k in shown], shown.tolist(), formatter.get_offset())


def _fit_with_ticks(ax: Axes, ticks: list[_Ticks], others: list[_Attached]) -> list[Artist]:
    """Place the axes and their two labels. Return those labels, the ticks' marks and the ticks' labels."""
    artists: list[Artist] = []
    attached = list(others)
    gaps = []  # from each axis to its label
    for along, axis in ((_X, ax.xaxis), (_Y, ax.yaxis)):
        across = 1 - along
        # One tick is the pattern of all: its mark is drawn at every position, and its label is copied.
        pattern = axis.get_major_ticks(1)[0]
        positions = np.zeros((len(ticks[along].values), 2))
        positions[:, along] = ticks[along].values
        pattern.tick1line.set_data(*positions.T)
        # A tick that the plot has built already may have a style of its own, such as bold type.
        built = dict(enumerate(axis.majorTicks))
        patterns = [built.get(number, pattern).label1 for number in ticks[along].numbers]
        labels = list(map(_copied, patterns, ticks[along].texts, positions))
        measured = [_attach(ax, label.get_window_extent()) for label in labels]
        depth = max([pattern.get_tick_padding(), *(-one.corners[0, across] for one in measured)])
        gaps.append(depth + axis.labelpad)
        attached += [*measured, *_attached_label(axis.label, across, gaps[along])]
        artists += [pattern.tick1line, *labels, axis.label]
    _fit(ax, attached)
    ax.xaxis.label.set_y(ax.bbox.y0 - gaps[_X])
    ax.yaxis.label.set_x(ax.bbox.x0 - gaps[_Y])
    return artists


def _copied(pattern: Text, text: str, position: Floats) -> Text:
    label = copy.copy(pattern)
    label.set_text(text)
    label.set_position(tuple(position))
    return label


def _attach(ax: Axes, box: Bbox, point: Floats | None = None) -> _Attached:
    """Attach a box at `point`, or else where the axes come nearest to its centre."""
    corners = box.get_points()
    start, end = ax.bbox.get_points()
    point = corners.mean(axis=0).clip(start, end) if point is None else point
    return _Attached(anchor=(point - start) / (end - start), corners=corners - point)


def _attached_label(label: Text, across: int, gap: float) -> list[_Attached]:
    """Attach an axis's label by its thickness alone, since no margin could hold its length."""
    if not label.get_text():
        return []
    corners = np.zeros((2, 2))
    corners[0, across] = -gap - label.get_window_extent().size[across]
    return [_Attached(anchor=np.zeros(2), corners=corners)]


def _attached_texts(ax: Axes) -> list[_Attached]:
    """Attach the annotations, and each title by its height alone."""
    attached = []
    for text in ax.get_children():
        if isinstance(text, Text) and text.get_text():
            one = _attach(ax, text.get_window_extent(), _annotated_point(text))
            if text not in ax.texts:
                one.corners[:, _X] = 0
            attached.append(one)
    return attached


def _annotated_point(text: Text) -> Floats | None:
    """Return the point to which an annotation is tied by a transform, if it is."""
    if isinstance(text, Annotation) and isinstance(text.xycoords, Transform):
        return text.xycoords.transform(text.xy)
    return None


def _attached_legend(ax: Axes) -> list[_Attached]:
    """Attach the legend, unless it lies within the axes."""
    legend = ax.get_legend()
    if legend is None:
        return []
    for box in legend.findobj(OffsetBox):
        box.get_bbox = functools.cache(box.get_bbox)  # type: ignore[method-assign]  # each box around it asks again
    anchor = legend.get_bbox_to_anchor()
    is_within_axes = anchor.width > 0  # it is then anchored to their whole box, and not to a point
    return [] if is_within_axes else [_attach(ax, legend.get_window_extent(), np.array(anchor.p0))]


def _fit(ax: Axes, attached: list[_Attached]) -> None:
    """Make the axes as large as keeps all that is attached to them within the figure."""
    anchors = np.reshape([one.anchor for one in attached], (-1, 1, 2))
    corners = np.reshape([one.corners for one in attached], (-1, 2, 2))
    whole = np.array(ax.figure.bbox.size)
    size = np.array(ax.bbox.size)
    for _ in range(_ROUNDS):
        reached = anchors * size + corners
        before = _PAD - reached.min(axis=(0, 1), initial=0)
        after = _PAD + (reached - size).max(axis=(0, 1), initial=0)
        size = np.maximum(whole - before - after, _LEAST_SHARE * whole)
    ax.set_position(Bbox([before / whole, (before + size) / whole]))
