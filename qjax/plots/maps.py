"""One result over two columns: a heat map, or for whole numbers and text a map of regions, such as the best N."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from qjax.errors import InputError
from qjax.plots.selection import Selection, still_varying

_NO_ANSWER_COLOURS = {
    "unstable": "#d9d9d9",
    "infeasible": "#e8c9c0",
    "invalid": "#555555",
    "not_converged": "#d62728",
}
_MOST_REGIONS = 24
_SHARE_ON_SCALE = 0.98


def draw_maps(
    figure: Figure, panels: Sequence[tuple[Axes, pd.DataFrame]], selection: Selection, x: str, y: str, z: str, log: bool
) -> None:
    """Cells for two axes of a grid, and dots otherwise. All panels share one scale."""
    free = selection.free_axes or []
    as_cells = x in free and y in free
    if len(free) > 2:
        raise still_varying([name for name in free if name not in (x, y)])
    rows = selection.rows
    solved = rows[z].where(rows["status"] == "ok")
    values, scale, regions = _colour_scale(solved, log)
    for axes, part in panels:
        (_draw_cells if as_cells else _draw_dots)(axes, part[x], part[y], values[part.index], part["status"], scale)
    if values.notna().any():
        beyond = "max" if values.max() > scale.norm.vmax else "neither"
        bar = figure.colorbar(scale, ax=[axes for axes, _ in panels], label=z, extend=beyond)
        if regions:
            bar.set_ticks(range(len(regions)), labels=regions)
            bar.minorticks_off()
    present = set(rows["status"].unique())
    keys = [Patch(color=colour, label=name) for name, colour in _NO_ANSWER_COLOURS.items() if name in present]
    if keys:
        figure.legend(handles=keys, loc="outside lower right", ncols=len(keys), frameon=False)


def _colour_scale(solved: pd.Series, log: bool) -> tuple[pd.Series, ScalarMappable, list[str]]:
    """The numbers to colour, their scale, and the names of the regions if the values are few and discrete."""
    distinct = np.sort(solved.dropna().unique())
    is_number = solved.dtype.kind in "iuf"
    whole = is_number and len(distinct) <= _MOST_REGIONS and np.all(distinct % 1 == 0)
    if len(distinct) and (not is_number or (whole and not log)):
        if len(distinct) > _MOST_REGIONS:
            raise InputError(f"{solved.name} has {len(distinct):,} different labels, too many to tell by colour.")
        codes = solved.map({value: code for code, value in enumerate(distinct)}).astype(float)
        colours = ListedColormap(colormaps["viridis"](np.linspace(0, 1, len(distinct))))
        steps = BoundaryNorm(np.arange(len(distinct) + 1) - 0.5, len(distinct))
        return codes, ScalarMappable(steps, colours), [f"{value:g}" if is_number else str(value) for value in distinct]
    values = solved.astype(float)
    values = values.where(np.isfinite(values) & ((values > 0) | (not log)))
    low, high = (values.min(), values.max()) if values.notna().any() else (1, 2)
    norm = (LogNorm if log else Normalize)(low, high)
    # Waits blow up at the edge of stability, where a few points would take most of the colours.
    if values.count() >= 100 and low < (most := values.quantile(_SHARE_ON_SCALE)) and norm(most) < 0.5:
        norm.vmax = most
    return values, ScalarMappable(norm, "viridis"), []


def _draw_cells(
    axes: Axes, x: pd.Series, y: pd.Series, values: pd.Series, status: pd.Series, scale: ScalarMappable
) -> None:
    (columns, xs), (lines, ys) = pd.factorize(x, sort=True), pd.factorize(y, sort=True)
    edges = _edges(xs, axes, "x"), _edges(ys, axes, "y")
    causes = status.map({name: code for code, name in enumerate(_NO_ANSWER_COLOURS)})
    cause_colours = ListedColormap(list(_NO_ANSWER_COLOURS.values()))
    for layer, norm, colours in (
        (values, cast(Normalize, scale.norm), scale.cmap),
        (causes, Normalize(-0.5, cause_colours.N - 0.5), cause_colours),
    ):
        cells = np.full((len(ys), len(xs)), np.nan)
        cells[lines, columns] = layer.to_numpy(float)
        axes.pcolormesh(*edges, np.ma.masked_invalid(cells), norm=norm, cmap=colours, rasterized=True)


def _edges(centres: pd.Index, axes: Axes, which: str) -> np.ndarray:
    """Cell borders that lie halfway between the values, as the axis shows them."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    if centres.dtype.kind not in "iuf":
        axis.set_ticks(range(len(centres)), labels=list(map(str, centres)))
        return np.arange(len(centres) + 1) - 0.5
    transform = axis.get_transform()
    shown = transform.transform(centres.to_numpy(float))
    steps = np.diff(shown) if len(shown) > 1 else np.ones(1)
    borders = np.concatenate([[shown[0] - steps[0] / 2], shown + np.append(steps, steps[-1])[: len(shown)] / 2])
    return transform.inverted().transform(borders)


def _draw_dots(
    axes: Axes, x: pd.Series, y: pd.Series, values: pd.Series, status: pd.Series, scale: ScalarMappable
) -> None:
    size = float(np.clip(40_000 / len(x), 2, 40))
    axes.scatter(x, y, size, values, norm=cast(Normalize, scale.norm), cmap=scale.cmap, linewidths=0, rasterized=True)
    for name, colour in _NO_ANSWER_COLOURS.items():
        axes.scatter(x[status == name], y[status == name], size, colour, linewidths=0, rasterized=True)
