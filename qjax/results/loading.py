"""Stored results as a pandas table or an xarray grid."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from qjax import limits
from qjax.errors import InputError
from qjax.results.store import StoredSweep, chunk_files

if TYPE_CHECKING:
    import xarray


def load(folder: str | os.PathLike[str], columns: Sequence[str] | None = None, *, as_xarray: bool = False) -> Any:
    """The results of a sweep as a `pandas.DataFrame`, one row a point, in the order of the design.

    An incomplete sweep gives a warning and the points that it has; `.attrs["complete"]` is then false.

    Args:
        folder: The folder that the sweep wrote.
        columns: The columns to read. By default, all.
        as_xarray: Return an `xarray.Dataset` with one dimension for each axis of the grid.

    Example:
        >>> study = {"model": "mmc", "params": {"mu": 1, "c": 1}, "sweep": {"lam": [0.5, 2]}}
        >>> folder = qjax.sweep(study, "results", progress=False).folder
        >>> qjax.load(folder, ["lam", "mean_wait"])
           lam  mean_wait
        0  0.5        1.0
        1  2.0        NaN
    """
    stored = StoredSweep(folder)
    manifest = stored.manifest
    if as_xarray and manifest.grid is None:
        raise InputError(f"The sweep in {folder} is not a grid, so it has no xarray form. Load it as a table.")
    if min(manifest.points, len(chunk_files(stored.folder)) * manifest.chunk_size) > limits.MAX_POINTS_IN_MEMORY:
        raise InputError(
            f"The sweep in {folder} has more than the {limits.MAX_POINTS_IN_MEMORY:,} points that are loaded at once. "
            "Read it in parts with pyarrow.dataset, or stream it with `qjax export`."
        )
    if columns is not None:
        needed = ["point", *(manifest.grid or ())] if as_xarray else []
        columns = list(dict.fromkeys([*needed, *([columns] if isinstance(columns, str) else columns)]))
    tables = list(stored.tables(columns))
    if tables:
        frame = pa.concat_tables(tables).to_pandas()
    else:
        frame = pd.DataFrame(columns=columns or ["point", *manifest.inputs, "status"])
    result = _as_grid(frame, manifest.grid or {}) if as_xarray else frame
    complete = len(frame) == manifest.points
    # A dataset gets an int, because netCDF attributes cannot be booleans.
    result.attrs = {
        "model": manifest.model,
        "points": manifest.points,
        "complete": int(complete) if as_xarray else complete,
    }
    return result


def _as_grid(frame: pd.DataFrame, grid: dict[str, int]) -> "xarray.Dataset":
    """An incomplete sweep spans the values that it has reached on each axis, with gaps for its missing points."""
    import xarray

    points = frame["point"].to_numpy(np.int64)
    coordinates = {}
    cells = np.zeros(len(frame), np.int64)
    for name, position in zip(grid, np.unravel_index(points, tuple(grid.values())) if grid else (), strict=True):
        _, first_rows, position = np.unique(position, return_index=True, return_inverse=True)
        coordinates[name] = frame[name].to_numpy()[first_rows]
        cells = cells * len(first_rows) + position
    shape = tuple(map(len, coordinates.values()))
    values = frame.drop(columns=["point", *grid]).set_axis(cells).reindex(np.arange(np.prod(shape, dtype=np.int64)))
    if "status" in values:
        values["status"] = values["status"].fillna("missing")
    variables = {name: (tuple(grid), column.to_numpy().reshape(shape)) for name, column in values.items()}
    return xarray.Dataset(variables, coordinates)
