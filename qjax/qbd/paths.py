"""Random paths of a chain, one move after another. Nothing here solves an equation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.qbd.chain import Chain
from qjax.qbd.truncation import rank_among_equals


class Path(NamedTuple):
    """Before move i the chain spends `stay[i]` in `state[i]` at `level[i]`. The move after the chain's last is none."""

    move: np.ndarray
    state: np.ndarray
    level: np.ndarray
    stay: np.ndarray


class Walker:
    """The moves in `alarms` happen a fixed time after their state is entered, unless another comes first."""

    def __init__(self, chain: Chain, alarms: np.ndarray) -> None:
        self.chain, states = chain, len(chain.level)
        # A state has two rows of choices: its exponential moves, and `states` rows on, those of its alarm.
        self.row = chain.source + states * alarms
        self.column = rank_among_equals(self.row)
        self.moves = np.full((2 * states, self.column.max(initial=0) + 1), len(self.row), np.int32)
        self.moves[self.row, self.column] = np.arange(len(self.row))

    def paths(self, rates: np.ndarray, alarm_rates: np.ndarray, seeds: Sequence[Any], events: int) -> list[Path]:
        """One for each seed. `rates` has each move's rate, or its share of the alarm; `alarm_rates` each state's."""
        chain, states = self.chain, len(self.chain.level)
        choices = np.zeros(self.moves.shape)
        choices[self.row, self.column] = rates
        choices = choices.cumsum(1)
        total, stuck = choices[:, -1:], choices[:, -1] == 0
        leaving = total[:states, 0]
        # A state with no way out makes moves that change nothing, so that time goes on.
        leaving = np.where(stuck[:states] & (alarm_rates == 0), leaving.max() or 1, leaving)
        with np.errstate(divide="ignore", invalid="ignore"):
            limits, delay = np.where(total > 0, choices / total, 1), 1 / alarm_rates
            patience = leaving * delay
        moves = np.where(stuck[:, None], len(self.row), self.moves)
        generators = [np.random.default_rng(seed) for seed in seeds]
        clocks = np.stack([generator.standard_exponential(events) for generator in generators])
        coins = np.stack([generator.random(events) for generator in generators])
        tables = limits[:, :-1], moves, patience, np.r_[chain.target, -1], np.r_[chain.step, 0]
        walked = _walk(tables, chain.start, chain.top, chain.order, clocks.T, coins.T)
        move, state, level = (np.ascontiguousarray(np.asarray(part).T) for part in walked)
        with np.errstate(divide="ignore", invalid="ignore"):
            stay = np.fmin(clocks / leaving[state], delay[state])
        return [Path(*parts) for parts in zip(move, state, level, stay, strict=True)]


@jax.jit
def _walk(tables: Any, start: Array, top: Array, order: Array, clocks: Array, coins: Array) -> tuple[Array, ...]:
    limits, moves, patience, target, step = tables

    def advance(where: tuple[Array, Array], draws: tuple[Array, Array]) -> tuple[Any, Any]:
        (state, level), (clock, coin) = where, draws
        row = state + len(patience) * (clock >= patience[state])
        move = moves[row, (limits[row] <= coin[:, None]).sum(1)]
        new_level = level + step[move]
        # The target of a move down from the tail is in level `top`, which is right only from the level above it.
        new_state = target[move] + order * ((step[move] < 0) & (new_level > top))
        return (jnp.where(target[move] < 0, state, new_state), new_level), (move, state, level)

    zero = jnp.zeros(clocks.shape[1], int)
    return lax.scan(advance, (start + zero, zero), (clocks, coins))[1]
