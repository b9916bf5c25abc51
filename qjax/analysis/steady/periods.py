"""The periods and counts that a model declares, as transforms ready for inversion."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from qjax.analysis.system import Arrays
from qjax.language.compiled import Graph
from qjax.language.events import KILLING
from qjax.language.measures import Count, Period
from qjax.qbd.chain import TOO_RARE, ratio
from qjax.qbd.fourier import series_length
from qjax.qbd.inversion import CountLaw, TimeLaw
from qjax.qbd.passages import Marks, Passage
from qjax.qbd.slots import SlotLaw
from qjax.qbd.steady_state import SteadyState


class Distribution(NamedTuple):
    """`rate` is how often the time or count occurs, and `rate_above_0` how often it is not 0.

    `discrepancy` is the relative error of its mean that a check shows, beyond what rounding explains.
    `cut_short` bounds how often one occurs that was not followed to its end.
    """

    law: TimeLaw | CountLaw | SlotLaw
    rate: Float[Array, " points"]
    rate_above_0: Float[Array, " points"]
    discrepancy: Float[Array, " points"] | None = None
    cut_short: Float[Array, " points"] | None = None


def terms_needed(graph: Graph, levels: int) -> int:
    """The length of the series that inverts a time which passes so many levels."""
    return series_length(levels * max((graph.phases.order(name) for name in graph.phases.names), default=1))


def per(rate: Array) -> Array:
    return jnp.where(rate > TOO_RARE, ratio(1.0, rate), 0)


class PassagePlan:
    is_capped = False

    def __init__(self, graph: Graph, name: str, measure: Period | Count) -> None:
        self.graph = graph
        self.counts = isinstance(measure, Count)
        self.given = measure.given if isinstance(measure, Period) else None
        start, stop = graph.picked(name, measure.start), graph.picked(name, measure.stop)
        wanted = graph.picked(name, self.given) if self.given else stop
        counted = graph.picked(name, measure.counted) if isinstance(measure, Count) else np.zeros_like(stop)
        self.passage = Passage(graph.chain, Marks(start, stop, wanted, counted), graph.rates.size)
        self.numbers = self.passage.numbers

    def distribution(self, steady: SteadyState, arrays: Arrays) -> Distribution:
        graph = self.graph

        def rates_at(s: Array) -> Array:
            if graph.has_alarm.any():
                return graph.rates.evaluate({**arrays, KILLING: s[..., None]}, s.shape)
            return steady.rates

        starts = self.passage.starts(steady)
        transform, weighted = self.passage.transform(steady, starts, rates_at), None
        if self.passage.uses_tail or graph.has_alarm.any():
            stop_rate = transform(jnp.zeros((1, len(starts))), 1.0)[0]
        else:
            stop_rate, weighted = self.passage.totals(steady, starts, self.counts)
        total = stop_rate if self.given else starts.sum(-1)
        scale = per(total)
        endless = lax.stop_gradient(1 - stop_rate * scale)
        endless = jnp.where(endless > 1e-6, endless, 0)
        mean = None if weighted is None else weighted * scale
        if self.counts:
            return Distribution(
                CountLaw(lambda z: transform(0 * z, z) * scale, endless, self.numbers, mean), total, total
            )
        length = terms_needed(graph, graph.top + 2)
        return Distribution(
            TimeLaw(lambda s: transform(s, 1.0) * scale, endless, length, self.numbers, mean), total, total
        )
