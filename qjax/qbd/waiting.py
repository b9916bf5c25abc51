"""A waiting or sojourn time as a phase-type distribution of finite order, with no level cut off.

An arrival finds a long queue with probabilities x R^i. Reversing time in R turns i into the number of steps that a
finite Markov chain takes to stop (Sengupta 1989; Ozawa 2006). That chain runs beside the tagged customer's own, and
steps once at each departure.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax.errors import InputError
from qjax.kernels import ChainPattern, Terms, product, solve
from qjax.limits import MAX_TAGGED_STATES
from qjax.qbd.chain import Chain, gather_sums, working_numbers
from qjax.qbd.lumping import lump
from qjax.qbd.steady_state import SteadyState
from qjax.qbd.tagged import DONE, Journey


class Waiting:
    """`generic_rates` are values of the table at which no two different rates happen to agree."""

    def __init__(self, chain: Chain, arrivals: np.ndarray, journey: Journey, generic_rates: np.ndarray) -> None:
        self.chain, self.arrivals = chain, arrivals
        # A rate of the journey is a pair: an index into the table as the real part, and a share of it as the other.
        pairs, rate = np.unique(chain.rate[journey.move] + 1j * journey.chance, return_inverse=True)
        in_table, share = pairs.real.astype(int), pairs.imag
        edges, first, nodes, long_nodes = _merge_alike(journey, rate, generic_rates[in_table] * share)
        order = chain.order
        self.size = size = nodes + long_nodes * (order - 1)
        leaving = np.unique(chain.phase[chain.source[chain.tail_moves(1)]])
        if (edges.stays_long.sum() * order * len(leaving)) > 4 * MAX_TAGGED_STATES:
            raise InputError(
                "The waiting-time law has too many phases. Use fewer servers or phases, or ask for the mean."
            )

        def number(node: np.ndarray, phase: np.ndarray | int) -> np.ndarray:
            """Each long node is paired with each phase of the reversed chain."""
            paired = np.where(node < long_nodes, node * order + phase, node + long_nodes * (order - 1))
            return np.where(node == DONE, size, paired)

        # Each entry's rate is one of the table times a chance: 1, or that the reversed chain stops, or that it steps.
        phases, is_long = np.arange(order)[:, None], edges.source < long_nodes
        short, again = edges.only(~is_long), edges.only(edges.stays_long)
        within = edges.only(is_long & ~edges.stays_long & (edges.target < long_nodes) & (edges.target != DONE))
        out = edges.only(is_long & (edges.target >= long_nodes))
        onto = leaving[:, None, None]
        entries: list[Any] = [
            (number(short.source, 0), number(short.target, 0), short.rate, 0),
            (number(within.source, phases), number(within.target, phases), within.rate, 0),
            (number(out.source, phases), number(out.target, 0), out.rate, 1 + phases),
            (number(again.source, phases), number(again.target, onto), again.rate, 1 + order + onto * order + phases),
        ]
        source, target, rate, chance = np.concatenate(
            [np.reshape(np.broadcast_arrays(*entry), (4, -1)) for entry in entries], axis=1
        )
        chances = 1 + order + order**2
        products, index = np.unique(rate * chances + chance, return_inverse=True)
        rate, chance = np.divmod(products, chances)
        self.terms = Terms(in_table[rate], chance, np.arange(len(products)), len(products), share[rate])
        everywhere = np.arange(size)
        self.pattern = ChainPattern(
            np.r_[source, everywhere],
            np.r_[target, np.full(size, size)],
            np.r_[index, np.full(size, len(products))],
            size,
        )
        self.endings = index[target == size], source[target == size]
        self.first = number(first, chain.phase[chain.source[arrivals]])
        self.numbers = len(products) + working_numbers(self.pattern)

    def transform(self, steady: SteadyState) -> tuple[Array, Array, Callable[[Array], Array]]:
        """The rates of all arrivals and of those whose time is zero, and the others' rate times their transform."""
        total = steady.tail_sum(0)
        stops, steps = steady.tail.reversed_chain(steady.top, total)
        chances = [jnp.ones((len(total), 1)), stops, steps.reshape(len(total), self.chain.order**2)]
        rates = product(steady.rates, jnp.concatenate(chances, axis=-1), self.terms)
        starts = steady.flows(self.arrivals, self.first, self.size + 1)
        endings = gather_sums(rates, *self.endings, self.size)

        def evaluate(s: Array) -> Array:
            table = jnp.concatenate([jnp.broadcast_to(rates, (*s.shape, rates.shape[-1])), s[..., None]], axis=-1)
            return (starts[:, :-1] * solve(table, endings, self.pattern, row=False)).sum(-1)

        return starts.sum(-1), starts[:, -1], evaluate


class _Edges(NamedTuple):
    source: np.ndarray
    target: np.ndarray
    rate: np.ndarray
    stays_long: np.ndarray

    def only(self, mask: np.ndarray) -> "_Edges":
        return _Edges(*(part[mask] for part in self))


def _merge_alike(journey: Journey, rate: np.ndarray, generic: np.ndarray) -> tuple[_Edges, np.ndarray, int, int]:
    """Merge the nodes whose futures have one law, such as all that differ in what later arrivals cannot change.

    Gives the edges, the first nodes, and how many nodes there are in all and in the long layer.
    """
    edges = _Edges(journey.source, journey.target, rate, journey.stays_long)
    # DONE indexes the last entry, which is a class of its own.
    classes = lump(np.r_[journey.layer, -1], edges.source, edges.target, edges.stays_long, generic[edges.rate])[:-1]
    # A merged node takes the place of its last member, so that few edges lead back.
    _, from_end, classes = np.unique(classes[::-1], return_index=True, return_inverse=True)
    leaders, classes = len(classes) - 1 - from_end, classes[::-1]
    node = np.r_[np.argsort(np.argsort(leaders))[classes], DONE]
    edges = edges.only(leaders[classes[edges.source]] == edges.source)
    edges = edges._replace(source=node[edges.source], target=node[edges.target])
    edges = edges.only((edges.source != edges.target) | edges.stays_long)
    return edges, node[journey.first_node], len(leaders), int((journey.layer[leaders] == 0).sum())
