"""Draws the benchmark's sizes against its times."""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

Point = tuple[str, int, float, float]  # a tool, its bytes, and its seconds to pack and to unpack
_OURS, _THEIRS = "#c2410c", "#475569"
_UNCOMPRESSED = ("tar", "bwtar store")  # they would squeeze the rest into a corner
_PLACES = [
    {"xytext": (5 * across, up), "ha": ("center", "left", "right")[across], "va": "center"}
    for across, up in ((1, 0), (-1, 0), (0, 9), (0, -10), (1, 6), (-1, 6), (1, -7), (-1, -7))
]


def _label(axes: Axes) -> None:
    """Name each point, on the side where that covers the fewest points and names."""
    taken = [line.get_window_extent() for line in axes.lines]
    for line in axes.lines:
        style = {"textcoords": "offset points", "color": line.get_color(), "in_layout": False}
        options = [
            axes.annotate(line.get_label(), line.get_xydata()[0], **style, **place)
            for place in _PLACES
        ]
        best = min(options, key=lambda text: text.get_window_extent().count_overlaps(taken))
        taken.append(best.get_window_extent())
        for text in options:
            if text is not best:
                text.remove()


def draw(measured: dict[str, list[Point]], path: Path) -> None:
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "bwtar", "font.size": 9})
    shown = {
        name: points
        for name, every_point in measured.items()
        if (points := [point for point in every_point if point[0] not in _UNCOMPRESSED])
    }
    size = (11, 2.9 * len(shown))
    figure, grid = plt.subplots(len(shown), 2, figsize=size, squeeze=False, layout="constrained")
    for row, (name, points) in enumerate(shown.items()):
        for column, action in enumerate(("pack", "unpack")):
            axes = grid[row][column]
            levels = [
                (each[2 + column], each[1] / 1e6) for each in points if each[0][:5] == "bwtar"
            ]
            line = LineCollection([levels] if levels else [], colors=_OURS, alpha=0.3)
            axes.add_collection(line, autolim=False)
            for tool, stored, *times in points:
                colour = _OURS if tool.startswith("bwtar") else _THEIRS
                label = tool.removeprefix("bwtar ")
                axes.plot(times[column], stored / 1e6, "o", color=colour, markersize=5, label=label)
            axes.set(
                title=f"{name}: {action}", xlabel="seconds", ylabel="archive, MB", xscale="log"
            )
            seconds = [point[2 + column] for point in points]
            is_wide = max(seconds) > 50 * min(seconds)
            axes.xaxis.set_major_locator(LogLocator(subs=(1,) if is_wide else (1, 2, 5)))
            axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axes.xaxis.set_minor_formatter(NullFormatter())
            sizes = [point[1] for point in points]
            if max(sizes) > 4 * min(sizes):
                axes.set_yscale("log")
                axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
                axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
                axes.yaxis.set_minor_formatter(NullFormatter())
            axes.margins(x=0.25, y=0.1)
            axes.grid(alpha=0.25)
    figure.suptitle("On two cores: lower and further left is better")
    figure.draw_without_rendering()
    for axes in grid.flat:
        _label(axes)
    figure.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)
