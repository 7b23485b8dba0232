"""The report's own layout of a figure, against matplotlib's constrained layout."""

import io
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from eqsolve.models.report.plots import style
from eqsolve.models.report.plots.images import png_of, svg_of
from matplotlib.figure import Figure
from PIL import Image, ImageFilter

INCHES = (4.3, 2.6)


def lines(ax):
    for k in range(4):
        ax.plot([1, 1000], [1, 20 * (k + 1)], label=f"The line of number {k}")
    ax.set(xlabel="Days", ylabel="Two\nlines", xlim=(1, 1000))


def legend_above(ax):
    lines(ax)
    style.legend_above(ax)


def legend_beside(ax):
    lines(ax)
    ax.set_title("A title", loc="left")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))


def counts_below(ax):
    lines(ax)
    ax.set_xticks([1, 500, 1000], ["0\n$\\frac$", "500\n20", "1,000\n3"], **style.LITERAL)
    ax.annotate("Days\nAt risk, control", (0, 0), (-16, -7), "axes fraction", "offset points", ha="right", va="top")
    ax.legend(loc="best")


def forest(ax):
    lines(ax)
    ax.set(xscale="log", ylim=(1.5, -0.5), ylabel="")
    style.log_ticks(ax.xaxis, 1, 1000)
    ax.set_yticks([0, 1], ["A method with a long name", "Another"])
    ax.tick_params(axis="y", length=0)


def tiny_numbers(ax):
    ax.plot([0, 1], [0, 1e-8])
    ax.set_title("A title", loc="left")


def texts_and_marks(image):
    root = ElementTree.fromstring(image)
    return sorted(one.text for one in root.findall(".//{*}text")), len(root.findall(".//{*}use"))


@pytest.mark.parametrize("plot", [legend_above, legend_beside, counts_below, forest, tiny_numbers])
def test_a_figure_is_as_matplotlib_lays_it_out(plot):
    drawn = []
    wanted = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "font.size": 9, "text.hinting": "no_hinting"}):
        image = svg_of(lambda ax: (drawn.append(ax), plot(ax)), INCHES)
        reference = Figure(figsize=INCHES, layout="constrained").subplots()
        plot(reference)
        reference.figure.savefig(wanted, format="svg")
    assert texts_and_marks(image) == texts_and_marks(wanted.getvalue())
    np.testing.assert_allclose(drawn[0].get_position().extents, reference.get_position().extents, atol=0.005)
    for ours, theirs in [(drawn[0].xaxis.label, reference.xaxis.label), (drawn[0].yaxis.label, reference.yaxis.label)]:
        if theirs.get_text():
            np.testing.assert_allclose(ours.get_position(), theirs.get_position(), atol=1)  # in points


@pytest.mark.parametrize("plot", [legend_above, legend_beside, counts_below, forest, tiny_numbers])
def test_a_png_is_what_matplotlib_would_draw_at_300_dots_to_the_inch(plot):
    wanted = io.BytesIO()
    with matplotlib.rc_context({"font.size": 9, "text.hinting": "no_hinting"}):
        ours = Image.open(io.BytesIO(png_of(plot, INCHES)))
        reference = Figure(figsize=INCHES, layout="constrained").subplots()
        plot(reference)
        reference.figure.savefig(wanted, format="png", dpi=300)
    assert np.round(ours.info["dpi"]).tolist() == [300, 300]
    # Neither has ink that lies over 2 points from some of the other's.
    images = [ours.convert("L"), Image.open(wanted).convert("L")]
    for one, other in (images, images[::-1]):
        near_other = np.array(other.filter(ImageFilter.BoxBlur(8))) < 255
        assert near_other[np.array(one) < 128].all()


def test_one_label_can_be_bold():
    def plot(ax):
        ax.set_yticks([0, 1, 2], ["Usual", "Bold", "Also usual"])
        ax.get_yticklabels()[1].set_fontweight("bold")

    with matplotlib.rc_context({"svg.fonttype": "none"}):
        texts = ElementTree.fromstring(svg_of(plot, INCHES)).findall(".//{*}text")
    assert [one.text for one in texts if "700" in one.get("style")] == ["Bold"]


def test_labels_wider_than_the_figure_leave_the_axes_some_room():
    assert "x" * 200 in svg_of(lambda ax: ax.set_yticks([0], ["x" * 200]), INCHES)
