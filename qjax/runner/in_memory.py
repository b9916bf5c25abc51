"""A sweep that is small enough to need no folder."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from qjax.errors import InputError
from qjax.studies.study import Study

if TYPE_CHECKING:
    import pandas

MAX_POINTS_WITHOUT_FOLDER = 10_000_000


def sweep_to_table(study: Study, sweep_into: Callable[[Path], object]) -> "pandas.DataFrame":
    """The table that `load` gives once `sweep_into(folder)` has run. Nothing stays on disk, so nothing can resume."""
    from qjax.results.loading import load
    from qjax.tables.points import glossary_of

    if study.design.size > MAX_POINTS_WITHOUT_FOLDER:
        raise InputError(
            f"The study has {study.design.size:,} points, and a sweep with no folder takes at most "
            f"{MAX_POINTS_WITHOUT_FOLDER:,}. Give a folder as `out`."
        )
    with tempfile.TemporaryDirectory(prefix="qjax-sweep-") as folder:
        try:
            sweep_into(Path(folder))
        except (OSError, MemoryError, KeyboardInterrupt) as error:
            error.__notes__ = ["Nothing was kept. Give a folder as `out` to be able to resume."]
            raise
        table = load(folder)
    glossary = glossary_of(study.model)
    table.attrs |= {"inputs": list(study.design.columns), "descriptions": glossary.describe_all(table.columns)}
    return table
