"""Random times from a PH, and successive gaps from a MAP, by running the chain of phases."""

from collections.abc import Callable, Iterator

import numpy as np

from qjax.arrays import Array, is_traced, off_diagonal
from qjax.distributions import checks
from qjax.errors import InputError

MAX_SAMPLE_SIZE = 10**8
_RUNS_AT_A_TIME = 2**16

Seed = int | np.random.Generator | None


def by_member(draw: Callable[..., np.ndarray], count: int, seed: Seed, alpha: Array, *others: Array) -> np.ndarray:
    """`times` or `gaps` for each member of a batch of processes, on the last axis."""
    if is_traced(alpha, *others):
        raise InputError("sample needs a process of known numbers, not values that JAX traces.")
    count = checks.whole_number(count, "count", 0, MAX_SAMPLE_SIZE)
    try:
        random = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number from 0 up, or a NumPy generator; got {seed!r:.40}.") from None
    drawn = np.empty((*alpha.shape[:-1], count))
    for member in np.ndindex(alpha.shape[:-1]):
        drawn[member] = draw(random, count, *(np.asarray(array[member]) for array in (alpha, *others)))
    return drawn


def times(random: np.random.Generator, count: int, alpha: np.ndarray, T: np.ndarray, exits: np.ndarray) -> np.ndarray:
    return _run(random, random.choice(len(alpha), count, p=alpha), T, exits[:, None])[0]


def gaps(random: np.random.Generator, count: int, alpha: np.ndarray, D0: np.ndarray, D1: np.ndarray) -> np.ndarray:
    """A gap and the phase after it depend only on the phase before it, so each phase keeps a stock of such pairs."""

    def stock(phase: int) -> Iterator[tuple[float, int]]:
        size = 16
        while True:
            lengths, ends = _run(random, np.full(size, phase), D0, D1)
            yield from zip(lengths.tolist(), ends.tolist(), strict=True)
            size = min(2 * size, _RUNS_AT_A_TIME)

    stocks = [stock(phase) for phase in range(len(alpha))]
    drawn = np.empty(count)
    phase = int(random.choice(len(alpha), p=alpha))
    for index in range(count):
        drawn[index], phase = next(stocks[phase])
    return drawn


def _run(
    random: np.random.Generator, phases: np.ndarray, moves: np.ndarray, endings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From each of `phases`, the time until one of `endings` happens, and the column of that ending."""
    order = len(moves)
    totals = np.hstack([off_diagonal(moves), endings]).cumsum(1)
    leaving = totals[:, -1]
    # Row i is shifted to run from i to i + 1, so that one search serves all phases.
    ladder = (totals / leaving[:, None] + np.arange(order)[:, None]).ravel()
    lengths = np.zeros(len(phases))
    ends = np.empty(len(phases), np.intp)
    running = np.arange(len(phases))
    while len(running):
        lengths[running] += random.standard_exponential(len(running)) / leaving[phases]
        rungs = np.minimum(phases + random.random(len(running)), np.nextafter(phases + 1, 0))
        targets = np.searchsorted(ladder, rungs, side="right") % totals.shape[1]
        ends[running] = targets - order
        running = running[targets < order]
        phases = targets[targets < order]
    return lengths, ends
