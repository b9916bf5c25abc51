"""The journey of one tagged customer through a first-come-first-served queue, as a graph.

A node is the customer's `place` (1 at the front, those in service included), the number `behind`, the phase, and the
`seat` once in service. In a move of the chain,

    place falls by those served and by those ahead who abandon;
    behind rises by those who enter, and falls by those behind who abandon or are removed;
    service starts when the place is at most the number in service.

Within one slot, services end first. Then one who waits may abandon, some may be removed from the back, those who rejoin
go to the back, and the arrivals come last.

All places from `long` on are one layer, and the number behind stops growing at `most_behind`. Moves that lead above
the level `highest` are left out.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from qjax.limits import MAX_TAGGED_STATES, TooLargeError
from qjax.qbd.lumping import Successors
from qjax.qbd.waits.line import SURELY_WAITS, Line, Shares

# The two ends of a journey. They index the last entries of an array over the nodes that has two more.
SERVED, LEFT = -1, -2
WAITING = 0
PLACES_SAMPLED = 32


class Entrants(NamedTuple):
    """Customers just after the move that brings them, in a state of the line's chain."""

    place: np.ndarray
    behind: np.ndarray
    state: np.ndarray
    move: np.ndarray


class Journey(NamedTuple):
    """Nodes are numbered in the order that a customer passes them."""

    place: np.ndarray  # by node
    seat: np.ndarray  # by node
    state: np.ndarray  # by node
    source: np.ndarray
    target: np.ndarray
    move: np.ndarray
    chance: np.ndarray  # by edge: a factor of its move's rate
    shares: Shares  # by edge: another
    stays_long: np.ndarray  # by edge: a departure from the long layer that leaves the queue long
    first_node: np.ndarray  # by entrant


class _Customers(NamedTuple):
    """The outcomes of some moves. `seat` is WAITING, 1 more than the number of a label, SERVED or LEFT."""

    edge: np.ndarray
    place: np.ndarray
    behind: np.ndarray
    seat: np.ndarray
    chance: np.ndarray
    abandons_ahead: np.ndarray


_Arrays = TypeVar("_Arrays", _Customers, Shares)


def _only(arrays: _Arrays, kept: np.ndarray) -> _Arrays:
    return type(arrays)(*(part[kept] for part in arrays))


def _joined(parts: list[_Arrays]) -> _Arrays:
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


class Follower:
    def __init__(self, line: Line, long: int, most_behind: int, highest: int) -> None:
        self.line = line
        self.long = long
        self.highest = highest
        seats = 1 + (line.seating.opened.shape[1] if line.seating else 0)
        self.shape = (long, seats, most_behind + 1, int(max(line.chain.sizes.max(initial=1), line.chain.order)))
        self.successors = Successors(line.chain.source, len(line.chain.level))

    def follow(self, entrants: Entrants) -> Journey:
        first = self._first_keys(entrants)
        if self._is_sure_to_be_too_large(first):
            raise too_many_states()
        seen = {SERVED, LEFT}
        frontier = _unseen(first, seen)
        edges, shares = [np.zeros((5, 0))], [Shares(*np.zeros((len(Shares._fields), 0), int))]
        while len(frontier):
            found, its_shares = self._edges_from(frontier)
            edges.append(found)
            shares.append(its_shares)
            frontier = _unseen(found[1].astype(int), seen)
        keys = np.array(sorted(seen))
        table = np.concatenate(edges, axis=1)
        source, target, move, stays_long = table[:4].astype(int)
        source, target, first = (np.searchsorted(keys, part) - 2 for part in (source, target, first))
        place, seat, _, state = self._nodes(keys[2:])
        return Journey(place, seat, state, source, target, move, table[4], _joined(shares), stays_long > 0, first)

    def _is_sure_to_be_too_large(self, first: np.ndarray) -> bool:
        """By the nodes that customers pass before they move up a place, counted at evenly spread places."""
        per_layer = math.prod(self.shape[1:])
        layers = np.unique(first[first >= 0] // per_layer)
        if len(layers) <= PLACES_SAMPLED or len(layers) * per_layer <= MAX_TAGGED_STATES:
            return False
        sampled = layers[((np.arange(PLACES_SAMPLED) + 0.5) * len(layers) / PLACES_SAMPLED).astype(int)]
        seen: set[int] = set()
        frontier = _unseen(first[np.isin(first // per_layer, sampled)], seen)
        while len(frontier) and len(seen) * len(layers) <= MAX_TAGGED_STATES * PLACES_SAMPLED:
            source, target = self._edges_from(frontier)[0][:2].astype(int)
            frontier = _unseen(target[target // per_layer == source // per_layer], seen)
        return len(frontier) > 0

    def _nodes(self, keys: np.ndarray) -> tuple[np.ndarray, ...]:
        """The place, seat, number behind and state of each."""
        chain = self.line.chain
        layer, seat, behind, phase = np.unravel_index(keys, self.shape)
        place = self.long - layer
        return place, seat, behind, chain.first[np.minimum(place + behind, chain.top + 1)] + phase

    def _keys(self, customers: _Customers, state: np.ndarray) -> np.ndarray:
        place, behind, seat = customers.place, customers.behind, customers.seat
        if self.line.seating and not self.line.seating.ranked:
            # In service only the level matters, which is kept as one at the front and the rest behind.
            behind = np.where(seat > 0, place + behind - 1, behind)
            place = np.where(seat > 0, 1, place)
        index = self.long - place, seat, behind, self.line.chain.phase[state]
        return np.where(seat < 0, seat, np.ravel_multi_index(index, self.shape, mode="clip"))

    def _first_keys(self, entrants: Entrants) -> np.ndarray:
        """One who may have to wait starts at a node, which the caller weights by the probability of that."""
        zero = np.zeros_like(entrants.place)
        customers = _Customers(np.arange(len(zero)), entrants.place, entrants.behind, zero, zero + 1.0, zero)
        may_wait = entrants.place > self.line.seats.fewest[entrants.state]
        seat = np.where(may_wait, WAITING, self._seat_taken(entrants.place, entrants.state, entrants.move))
        seat = np.where(self.line.chain.level[entrants.state] > self.highest, SERVED, seat)
        return self._keys(customers._replace(seat=seat), entrants.state)

    def _seat_taken(self, place: np.ndarray, state: np.ndarray, move: np.ndarray) -> np.ndarray:
        if (seating := self.line.seating) is None:
            return np.full(len(place), SERVED)
        # Those who start service in one move take the seats that open in their order.
        turn = (seating.opened[move].sum(1) - 1 - (self.line.seats.most[state] - place))[:, None]
        own = (seating.opened_before[move] <= turn) & (turn < (seating.opened_before + seating.opened)[move])
        return 1 + own.argmax(1)

    def _edges_from(self, keys: np.ndarray) -> tuple[np.ndarray, Shares]:
        """Rows of source, target, move, `stays_long` and chance."""
        line, seats = self.line, self.line.seats
        nodes = self._nodes(keys)
        which, move = self.successors(nodes[-1])
        is_followed = line.chain.level[line.chain.target[move]] <= self.highest
        which, move = which[is_followed], move[is_followed]
        place, seat, behind, state = (part[which] for part in nodes)
        before = _Customers(np.arange(len(move)), place, behind, seat, np.ones(len(move)), np.zeros(len(move), bool))
        outcomes = [self._while_waiting(_only(before, seat == WAITING), move, state)]
        if line.seating:
            outcomes.append(self._in_service(_only(before, seat != WAITING), move, state))
        after = _joined(outcomes)

        # A long queue may still be long after a departure.
        again = (place[after.edge] == self.long) & (after.place < self.long) & (after.seat == WAITING)
        after = _joined([after, _only(after._replace(place=after.place + 1), again)])
        stays_long = np.arange(len(after.edge)) >= len(again)

        target = line.chain.target[move[after.edge]]
        waits = after.seat == WAITING
        starts = waits & (after.place <= seats.most[target])
        goes_on = ~waits | (after.place > seats.fewest[target])
        kept = np.r_[np.flatnonzero(goes_on), np.flatnonzero(starts)]
        starts = np.arange(len(kept)) >= goes_on.sum()
        after, target, waits, stays_long = _only(after, kept), target[kept], waits[kept], stays_long[kept]
        edge = after.edge
        after = after._replace(seat=np.where(starts, self._seat_taken(after.place, target, move[edge]), after.seat))

        waited = seat[edge] == WAITING
        shares = Shares(
            place_before=np.where(waited & (place[edge] <= seats.most[state[edge]]), place[edge], SURELY_WAITS),
            column_before=seats.column[state[edge]],
            place_after=np.where(waits & (after.place <= seats.most[target]), after.place, SURELY_WAITS),
            column_after=seats.column[target],
            starts_service=starts,
            of_those_ahead=after.abandons_ahead * place[edge],
            level=(waited & (line.abandoned[move[edge]] > 0) & (not line.uniform)) * (place + behind)[edge],
        )
        return np.stack([keys[which[edge]], self._keys(after, target), move[edge], stays_long, after.chance]), shares

    def _while_waiting(self, before: _Customers, moves: np.ndarray, states: np.ndarray) -> _Customers:
        line, move = self.line, moves[before.edge]
        after = before._replace(
            place=before.place - line.served[move],
            behind=before.behind + line.entered[move] + line.rejoined[move] - line.removed[move],
            seat=np.where(line.removed[move] > before.behind, LEFT, WAITING),
        )
        abandons = line.abandoned[move] > 0
        someone_ahead = before.place - 1 > line.seats.fewest[states[before.edge]]
        one_fewer_behind = after._replace(
            behind=after.behind - 1,
            seat=np.where(line.removed[move] > before.behind - 1, LEFT, WAITING),
            chance=1.0 * before.behind,
        )
        return _joined(
            [
                _only(after, ~abandons),
                _only(after._replace(seat=np.full_like(after.seat, LEFT)), abandons),
                _only(after._replace(place=after.place - 1, abandons_ahead=abandons), abandons & someone_ahead),
                _only(one_fewer_behind, abandons & (before.behind > 0)),
            ]
        )

    def _in_service(self, before: _Customers, moves: np.ndarray, states: np.ndarray) -> _Customers:
        line, seating, move, label = self.line, self.line.seating, moves[before.edge], before.seat - 1
        assert seating is not None
        level = before.place + before.behind + line.chain.step[move]
        entered = line.entered[move]
        zero = np.zeros_like(level)
        outcomes = [before._replace(seat=zero + SERVED, chance=seating.served[move, label])]
        # Several who rejoin together do so in a random order.
        rejoined = line.rejoined[move]
        for later in range(rejoined.max(initial=0)):
            chance = seating.rejoins[move, label] * (later < rejoined) / np.maximum(rejoined, 1)
            behind = entered + later
            outcomes.append(before._replace(seat=zero + WAITING, place=level - behind, behind=behind, chance=chance))
        others = np.maximum(line.seats.most[states[before.edge]] - 1, 1)
        advances = seating.ranked * line.served[move] * (before.place - 1) / others
        for place, share in [(before.place, 1 - advances), (before.place - 1, advances)]:
            is_removed = (line.removed[move] > 0) & (place > level - entered - rejoined)
            for new, chance in enumerate(seating.moved[move, label].T):
                seat = np.where(is_removed, LEFT, new + 1)
                outcomes.append(before._replace(seat=seat, place=place, behind=level - place, chance=chance * share))
        return _joined([_only(outcome, outcome.chance > 1e-9) for outcome in outcomes])


def _unseen(keys: np.ndarray, seen: set[int]) -> np.ndarray:
    new = set(np.unique(keys).tolist()) - seen
    seen |= new
    if len(seen) > MAX_TAGGED_STATES:
        raise too_many_states()
    return np.array(sorted(new), dtype=int)


def too_many_states() -> TooLargeError:
    return TooLargeError(
        f"The waiting-time law needs more than {MAX_TAGGED_STATES:,} states, which is the limit. "
        "Lower the thresholds or the sizes, or ask only for the mean."
    )
