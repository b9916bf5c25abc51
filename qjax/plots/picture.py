"""Laying out a picture of a sweep, and saving it."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from qjax.errors import InputError
from qjax.limits import MAX_PANELS
from qjax.plots.curves import draw_curves
from qjax.plots.maps import draw_maps
from qjax.plots.selection import Selection, is_geometric, label, select, split
from qjax.results.atomic import atomic_write
from qjax.results.store import check_destination

_FORMATS = ("png", "svg", "pdf")


def draw(
    folder: Path,
    x: str,
    y: str,
    z: str | None = None,
    by: Sequence[str] = (),
    panels: str | None = None,
    where: Mapping[str, Sequence[str]] | None = None,
    log: Collection[str] = (),
    title: str | None = None,
) -> Figure:
    """Curves of `y` against `x`, or with `z` a map. The arguments are the options of `qjax plot`."""
    if z and by:
        raise InputError("--by groups curves, and --z asks for a map. For one map a group, use --panels.")
    shown = {"x": x, "y": y} | ({"z": z} if z else {})
    selection = select(folder, [*shown.values(), *by, *([panels] if panels else [])], where or {})
    _check_columns(selection.rows, shown, log)
    if selection.free_axes is not None:
        selection = dataclasses.replace(selection, free_axes=[name for name in selection.free_axes if name != panels])
    figure, frames = _lay_out(selection, panels)
    for axes, _ in frames:
        for which, axis, set_scale in (("x", axes.xaxis, axes.set_xscale), ("y", axes.yaxis, axes.set_yscale)):
            column = selection.rows[shown[which]]
            if which in log or (column.name in selection.inputs and is_geometric(column)):
                set_scale("log")
            elif column.dtype.kind in "iu":
                axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if z:
        draw_maps(figure, frames, selection, x, y, z, "z" in log)
    else:
        draw_curves(figure, frames, selection, x, y, list(dict.fromkeys(by)))
    if len(frames) == 1:
        frames[0][0].set(xlabel=x, ylabel=y)
    else:
        figure.supylabel(y, fontsize="medium")
        for axes, _ in frames:
            axes.set_xlabel(x)
    figure.suptitle(", ".join(filter(None, [selection.model, label(selection.held)])) if title is None else title)
    return figure


def save(folder: Path, path: Path, overwrite: bool, **options: Any) -> None:
    """Draw a picture into `path`, in the format that its ending names."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(f"Cannot draw into {path}: the name must end in .png, .svg or .pdf.")
    check_destination(path, overwrite)
    with matplotlib.rc_context({"axes.formatter.min_exponent": 5}):  # 0.01 and 100, not powers of ten
        figure = draw(folder, **options)
        # Labels come from users, and a pair of dollar signs in one is not a formula.
        for text in figure.findobj(Text):
            if text.get_text().count("$") > 1 and not text.get_text().startswith(r"$\mathdefault"):
                text.set_parse_math(False)
        with atomic_write(path) as stream:
            figure.savefig(stream, format=kind, dpi=150)


def _check_columns(rows: pd.DataFrame, shown: Mapping[str, str], log: Collection[str]) -> None:
    if shown["x"] == shown["y"]:
        raise InputError(f"--x and --y are both {shown['x']}.")
    if "z" not in shown and rows[shown["y"]].dtype.kind not in "iufb":
        raise InputError(f"{shown['y']} is text, so it makes no curve. Give it as --by, or as --z for a map.")
    for which in log:
        if which not in shown:
            raise InputError("--log z needs --z.")
        column = rows[shown[which]]
        if column.dtype.kind not in "iuf" or not (column > 0).any():
            raise InputError(f"--log {which}: {column.name} has no positive numbers.")
        if "z" in shown and which != "z" and (column <= 0).any():
            raise InputError(f"--log {which}: {column.name} goes down to {column.min():g}.")


def _lay_out(selection: Selection, panels: str | None) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
    parts = split(selection.rows, [panels] if panels else [], MAX_PANELS, "panels")
    lines = -(-len(parts) // 3)
    columns = -(-len(parts) // lines)
    size = (7.5, 4.8) if len(parts) == 1 else (3.3 * columns + 1.5, 2.9 * lines + 0.8)
    figure = Figure(size, layout="constrained")
    frames: list[tuple[Axes, pd.DataFrame]] = []
    for place, (name, rows) in enumerate(parts):
        first = frames[0][0] if frames else None
        axes = figure.add_subplot(lines, columns, place + 1, sharex=first, sharey=first)
        axes.set_title(name, fontsize="medium")
        frames.append((axes, rows))
    return figure, frames
