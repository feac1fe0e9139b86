"""Draws the benchmark's sizes against its times."""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

Point = tuple[str, int, float, float]  # a tool, its bytes, and its seconds to pack and to unpack
_OURS, _THEIRS = "#c2410c", "#475569"


def draw(measured: dict[str, list[Point]], path: Path) -> None:
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "bwtar", "font.size": 9})
    size = (4.2 * len(measured), 7)
    figure, grid = plt.subplots(2, len(measured), figsize=size, squeeze=False, layout="constrained")
    for column, (name, points) in enumerate(measured.items()):
        for row, action in enumerate(("pack", "unpack")):
            axes = grid[row][column]
            ordered = sorted((stored / 1e6, times[row], tool) for tool, stored, *times in points)
            for place, (megabytes, seconds, tool) in enumerate(ordered):
                colour = _OURS if tool.startswith("bwtar") else _THEIRS
                axes.plot(seconds, megabytes, "o", color=colour, markersize=5)
                # Neighbours in size put their labels on opposite sides.
                side = {"xytext": (5, 2)} if place % 2 else {"xytext": (-5, -8), "ha": "right"}
                axes.annotate(
                    tool, (seconds, megabytes), textcoords="offset points", color=colour, **side
                )
            axes.set(
                title=f"{name}: {action}", xlabel="seconds", ylabel="archive, MB", xscale="log"
            )
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axes.xaxis.set_minor_formatter(NullFormatter())
            axes.margins(x=0.3, y=0.08)
            axes.grid(alpha=0.25)
    figure.suptitle("Size against time on two cores: lower and further left is better")
    figure.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)
