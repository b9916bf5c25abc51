"""The journey of one tagged customer through a first-come-first-served queue, as a graph.

A node is the number `ahead` (the customer included), the number `behind`, the phase, and the seat once in service.
All numbers ahead above `top + 1` are one layer, and the number behind stops growing where it no longer matters.
"""

from typing import NamedTuple

import numpy as np

from qjax.errors import InputError
from qjax.limits import MAX_TAGGED_STATES
from qjax.qbd.chain import Chain
from qjax.qbd.lumping import Successors

DONE = -1
# With several seats the level can fall while the tagged customer is served, so no cap on it is exact. This one is
# beyond rounding for most rates, and Little's law tells where it is not.
SPARE_LEVELS = 96


class Seating(NamedTuple):
    """Who is served where. Seats are numbered from 1. Leave the last three out to stop at the start of service."""

    in_service: np.ndarray  # by state
    taken: np.ndarray | None = None  # by move: the seats that waiting customers take, the last customer's first
    fates: np.ndarray | None = None  # by move, seat and outcome: the customer's seat afterwards, or DONE
    chances: np.ndarray | None = None  # of those outcomes


class Journey(NamedTuple):
    """Nodes are numbered in the order that a customer passes them. A target of DONE ends the journey."""

    layer: np.ndarray  # by node: 0 for the layer that stands for all long queues, and more for later layers
    source: np.ndarray
    target: np.ndarray
    move: np.ndarray
    chance: np.ndarray  # by edge: that its move takes the tagged customer this way
    stays_long: np.ndarray  # by edge: a departure from the long layer that leaves the queue long
    first_node: np.ndarray  # by arriving move


def follow(chain: Chain, arrivals: np.ndarray, seating: Seating) -> Journey:
    """`arrivals` are the numbers of the moves that bring the tagged customer."""
    moves, long = len(chain.source), chain.top + 2
    fates = np.zeros((moves, 1, 1), int) if seating.fates is None else seating.fates
    chances = np.ones((moves, 1, 1)) if seating.chances is None else seating.chances
    seats = fates.shape[1]
    spare_levels = SPARE_LEVELS if seats > 1 and seating.in_service.max() > 1 else 0
    cap = chain.top + 1 + spare_levels if chain.order else chain.top
    shape = (long + seats, cap + 1, int(max(chain.sizes.max(), 1)))
    successors = Successors(chain.source, len(chain.level))

    def land(ahead: np.ndarray, behind: np.ndarray, seat: np.ndarray, move: np.ndarray) -> np.ndarray:
        """The key of the node after `move`. Seat 0 is that of a customer who waited until it."""
        state = chain.target[move]
        spare = seating.in_service[state] - ahead
        done = enters = (seat == 0) & (spare >= 0)
        if seating.taken is not None:
            done = seat == DONE
            seat = np.where(enters, seating.taken[move, np.clip(spare, 0, seating.taken.shape[1] - 1)], seat)
            # In service only the level matters, which is kept as one ahead and the rest behind.
            behind, ahead = np.where(seat > 0, ahead + behind - 1, behind), np.where(seat > 0, 1, ahead)
        layer = np.where(seat > 0, long + seat - 1, long - ahead)
        keys = (layer * shape[1] + np.clip(behind, 0, cap)) * shape[2] + chain.phase[state]
        return np.where(done, DONE, keys)

    zero = np.zeros_like(arrivals)
    first = land(chain.level[chain.source[arrivals]] + 1, zero, zero, arrivals)
    seen, edges = {DONE}, [np.zeros((5, 0))]
    frontier = _unseen(first, seen)
    while len(frontier):
        layer, behind, phase = np.unravel_index(frontier, shape)
        seat, ahead = np.maximum(layer - long + 1, 0), np.maximum(long - layer, 1)
        which, move = successors(chain.first[np.minimum(ahead + behind, chain.top + 1)] + phase)
        taken, outcome = np.nonzero(chances[move, seat[which]])
        which, move = which[taken], move[taken]
        chance, seat = chances[move, seat[which], outcome], fates[move, seat[which], outcome]
        source, ahead, behind, step = frontier[which], ahead[which], behind[which], chain.step[move]
        target = land(ahead - (step < 0), behind + (step > 0), seat, move)
        again = (ahead == long) & (step < 0)
        long_target = land(ahead[again], behind[again], seat[again], move[again])
        edges += [
            np.stack([source, target, move, 0 * move, chance]),
            np.stack([source[again], long_target, move[again], again[again], chance[again]]),
        ]
        frontier = _unseen(np.r_[target, long_target], seen)
    keys = np.array(sorted(seen))
    table = np.concatenate(edges, axis=1)
    source, target, move, stays_long = table[:4].astype(int)
    source, target, first = (np.searchsorted(keys, part) - 1 for part in (source, target, first))
    layer = np.minimum(keys[1:] // (shape[1] * shape[2]), long)
    return Journey(layer, source, target, move, table[4], stays_long.astype(bool), first)


def _unseen(keys: np.ndarray, seen: set[int]) -> np.ndarray:
    new = set(np.unique(keys).tolist()) - seen
    seen |= new
    if len(seen) > MAX_TAGGED_STATES:
        raise InputError(
            f"The waiting-time law needs more than {MAX_TAGGED_STATES:,} states, which is the limit. "
            "Lower the thresholds or the sizes, or ask only for the mean."
        )
    return np.array(sorted(new), dtype=int)
