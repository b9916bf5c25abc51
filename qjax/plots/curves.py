"""One result against one column, with a curve for each group."""

from collections.abc import Sequence

import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qjax.limits import MAX_CURVES
from qjax.plots.selection import Selection, split, still_varying

_MOST_MARKERS = 30
_MOST_VECTOR_POINTS = 5000


def draw_curves(
    figure: Figure, panels: Sequence[tuple[Axes, pd.DataFrame]], selection: Selection, x: str, y: str, by: Sequence[str]
) -> None:
    """Points with no answer leave gaps. A design that is not a grid has no order, and is drawn as dots."""
    free = [name for name in selection.free_axes or () if name not in by]
    if x in free and not by:
        by, free = [name for name in free if name != x], [x]
    labels = [label for label, _ in split(selection.rows, by, MAX_CURVES, "curves")]
    if len(free) > 1:
        # One axis may be left for the curve to run along, as when x is derived from it or is itself a result.
        raise still_varying([name for name in free if name != x])
    colours = dict(zip(labels, colormaps["tab10" if len(labels) <= 10 else "tab20"](range(len(labels))), strict=True))
    lines = {}
    for axes, rows in panels:
        for label, curve in split(rows, by, MAX_CURVES, "curves"):
            joined = selection.free_axes is not None
            if joined and x in selection.inputs and curve[x].dtype.kind in "iuf":
                curve = curve.sort_values(x)
            (lines[label],) = axes.plot(
                curve[x].to_numpy(),
                curve[y].where(curve["status"] == "ok").to_numpy(float),
                color=colours[label],
                linestyle="-" if joined else "",
                marker="o" if len(curve) <= _MOST_MARKERS or not joined else "",
                markersize=3,
                rasterized=len(curve) > _MOST_VECTOR_POINTS,
            )
        axes.grid(alpha=0.3)
    if by:
        figure.legend([lines[label] for label in labels], labels, loc="outside right center", frameon=False)
