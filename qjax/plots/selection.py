"""Which rows of a sweep a picture shows, and how they are grouped."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qjax.errors import InputError, unknown_name
from qjax.results.loading import load
from qjax.results.store import StoredSweep


@dataclass(frozen=True)
class Selection:
    rows: pd.DataFrame
    model: str
    inputs: list[str]
    # The axes of a grid that still vary among the rows; None for a design that is not a grid.
    free_axes: list[str] | None
    held: dict[str, Any]


def select(folder: Path, shown: Sequence[str], where: Mapping[str, Sequence[str]]) -> Selection:
    """Read the columns `shown`, keeping the rows that have the values in `where`."""
    stored = StoredSweep(folder)
    known, grid = stored.schema().names, stored.manifest.grid
    for name in [*shown, *where]:
        if name not in known:
            raise unknown_name("column", name, known)
    rows = load(folder, [*shown, *where, *(grid or ()), "status"])
    held = {}
    for name, texts in where.items():
        values = [_stored_value(rows[name], text) for text in texts]
        rows = rows[rows[name].isin(values)]
        if len(set(values)) == 1:
            held[name] = values[0]
    free_axes = None if grid is None else [name for name in grid if rows[name].nunique() > 1]
    return Selection(rows, stored.manifest.model, stored.manifest.inputs, free_axes, held)


def _stored_value(column: pd.Series, text: str) -> Any:
    """The value that `text` means. For a number it is the nearest, as few values of a fine grid can be typed."""
    values = column.dropna().unique()
    if column.dtype.kind not in "iuf":
        labels = {str(value): value for value in values}
        matches = [text] if text in labels else [name for name in labels if name.lower() == text.lower()]
        if len(matches) != 1:
            raise unknown_name(f"value of {column.name}", text, list(labels)[:30])
        return labels[matches[0]]
    try:
        number = float(text)
    except ValueError:
        raise InputError(f"--where {column.name}={text}: {column.name} takes numbers.") from None
    if not len(values):
        raise InputError(f"--where {column.name}={text}: no selected point has a value of {column.name}.")
    nearest = values[np.argmin(np.abs(values - number))]
    if not (values.min() <= number <= values.max() or math.isclose(number, nearest, rel_tol=1e-3)):
        raise InputError(f"--where {column.name}={text}: the sweep covers {values.min():g} to {values.max():g}.")
    return nearest


def split(rows: pd.DataFrame, names: Sequence[str], most: int, what: str) -> list[tuple[str, pd.DataFrame]]:
    """The rows for each combination of values of `names`, under a label."""
    if not names:
        return [("", rows)]
    groups = rows.groupby(list(names), sort=False, dropna=False)
    if groups.ngroups > most:
        raise InputError(
            f"{' and '.join(names)} would make {groups.ngroups:,} {what}, and the most is {most}. "
            f"Pick values with --where {names[-1]}=VALUE,VALUE."
        )
    return [(label(dict(zip(names, key, strict=True))), part) for key, part in groups]


def still_varying(names: Sequence[str]) -> InputError:
    return InputError(
        f"The points also differ in {', '.join(names)}, so they would be drawn over one another. "
        f"Hold a value with --where {names[0]}=VALUE, or use --panels {names[0]}."
    )


def label(values: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name} = {f'{value:.4g}' if isinstance(value, float) else value}" for name, value in values.items()
    )


def is_geometric(column: pd.Series) -> bool:
    """Whether the values were spaced on a logarithmic scale."""
    if column.dtype.kind not in "iuf":
        return False
    values = np.unique(column)
    if len(values) < 4 or values[0] <= 0 or values[-1] < 5 * values[0]:
        return False
    ratios = values[1:] / values[:-1]
    return bool(np.allclose(ratios, ratios[0], rtol=1e-6))
