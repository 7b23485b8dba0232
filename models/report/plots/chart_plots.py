"""Drawing a chart that a method describes for itself."""

from matplotlib.axes import Axes

from ...switching.core.result import Chart
from .style import ARM_COLOURS, BLUE, DASHES, GREY, LITERAL, axes, legend_above, log_ticks, short


def draw(chart: Chart, ax: Axes | None, unit: str | None = None) -> Axes:
    ax = axes(ax)
    for line in chart.lines:
        colour = ARM_COLOURS.get(line.arm, BLUE)
        if line.band:
            ax.fill_between(line.x, *line.band, color=colour, alpha=0.2, linewidth=0)
        drawstyle = "steps-post" if chart.in_steps else "default"
        ax.plot(line.x, line.y, color=colour, linestyle=DASHES[line.arm], drawstyle=drawstyle, label=line.label)
        if line.root is not None:
            ax.plot(line.root, 0, "o", color=colour)
    for height in chart.guides:
        ax.axhline(height, color=GREY, linewidth=0.8, linestyle=":" if height else "-")
    ax.set_xlabel(f"{chart.x_label}, in {short(unit)}" if unit and chart.is_in_time else chart.x_label, **LITERAL)
    ax.set(ylabel=chart.y_label, yscale="log" if chart.is_logarithmic else "linear")
    if chart.is_logarithmic:
        log_ticks(ax.yaxis, *ax.get_ylim())
    if chart.y_range:
        ax.set_ylim(chart.y_range)
    return legend_above(ax)
