"""The one loop that raises a truncation: the cut of a chain, the cap on a tagged customer's, or an Erlang order."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Int, Real

from qjax.limits import TooLargeError

Rows = Int[np.ndarray, " rows"]
# The size of truncation that each point asks for next, or 0 where it needs no more.
Wanted = Real[np.ndarray, " points"]


def refine(
    attempt: Callable[[int, Rows], Wanted],
    wanted: Wanted,
    ceiling: int,
    tried: int = 0,
    is_cheap: Callable[[int, int], bool] = lambda points, size: False,
) -> Rows:
    """Solve each point at rising sizes until it asks for no more. Gives the rows that still do, at the ceiling.

    `attempt(size, rows)` solves those points, keeps their results, and says what each wants next. If it raises
    TooLargeError, the ceiling is lowered; but the first size of all must be possible. `tried` is a size at which the
    caller has solved every point already. Points that want different sizes go together at the largest where
    `is_cheap(points, size)`, which spares setting up the smaller ones.
    """
    wanted = np.array(wanted, float)
    while tried < ceiling and wanted.any():
        pending = wanted[wanted > 0]
        size = int(pending.max() if is_cheap(len(pending), int(pending.max())) else pending.min())
        size = min(max(size, tried + 1), ceiling)
        rows = np.flatnonzero((wanted > 0) & (np.minimum(wanted, ceiling) <= size))
        try:
            wanted[rows] = attempt(size, rows)
        except TooLargeError:
            if not tried:
                raise
            ceiling = size // 2
        else:
            tried = size
    return np.flatnonzero(wanted)
