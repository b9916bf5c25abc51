"""The values of the requested measures at one batch of points."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax.analysis.steady.laws import plan_for
from qjax.analysis.system import Arrays, ModelSystem, System
from qjax.errors import ModelError
from qjax.kernels import selected_kernel
from qjax.language.measure_names import Offer, find_offer, operand_offer
from qjax.language.measures import Count, DecayRate, Flow, Formula, Law, Mean, Measure, Occupancy, Ratio, Share
from qjax.language.rules import blamed
from qjax.language.symbols import ONE, Expr
from qjax.language.table import Table
from qjax.qbd.chain import TOO_RARE, ratio, working_numbers
from qjax.qbd.levels import LevelLaw, decay_rate, state_probabilities
from qjax.qbd.steady_state import SteadyState, censored_boundary
from qjax.status import INVALID, NOT_CONVERGED, OK

# Requests that are no measure.
R_MATRIX, G_MATRIX, STATES = "#R", "#G", "#states"


class Request(NamedTuple):
    """A measure with an argument gives one value for each of `arguments` or, if they are None, of the call's array."""

    name: str
    arguments: tuple[float, ...] | None = None


class _Measures:
    """The `m` of a formula."""

    def __init__(self, system: System, value: Callable[[Offer, Any], Any]) -> None:
        self._system, self._value = system, value

    def __getattr__(self, name: str) -> Any:
        offer = find_offer(self._system.offers, name, self._system.name)
        if offer.argument is None:
            return self._value(offer, None)

        def member(argument: float) -> Any:
            offer.check(argument)
            return self._value(offer, np.array([argument]))[:, 0]

        return member


def needs(system: System, requests: Iterable[Request], arrays: Arrays) -> list[Offer]:
    """The requested measures and all that they are made from. Formulas are tried on ones to see what they read."""
    found: dict[tuple[int, str | None], Offer] = {}
    ones = system.parameters({name: np.ones((1, values.shape[-1])) for name, values in arrays.items()})

    def visit(offer: Offer, arguments: Any, path: tuple[Measure, ...]) -> np.ndarray:
        measure = offer.measure
        if measure in path:
            raise ModelError(f"The measure {offer.name!r} depends on itself.")
        found[id(measure), offer.statistic] = offer
        if isinstance(measure, Ratio):
            for part in (measure.above, measure.below):
                visit(operand_offer(system.offers, part, offer, system.name), None, (*path, measure))
        if isinstance(measure, Formula):
            reader = _Measures(system, functools.partial(visit, path=(*path, measure)))
            with blamed(lambda: f"measure {offer.name!r}"), np.errstate(all="ignore"):
                for given in [()] if offer.argument is None else [(int(value),) for value in arguments]:
                    measure.function(reader, ones, *given)
        return np.ones(1 if offer.argument is None else (1, 1))

    for request in requests:
        if request.name in system.offers:
            visit(system.offers[request.name], request.arguments, ())
    return list(found.values())


def numbers_per_point(system: System, requests: Sequence[Request], arrays: Arrays) -> int:
    """Roughly how many numbers a point needs at once."""
    chain = system.chain
    numbers = 3 * system.table_size + working_numbers(censored_boundary(chain, system.table_size)) + 7 * chain.order**2
    numbers += sum(3 * len(request.arguments or ()) * (chain.order + 1) for request in requests)
    for offer in needs(system, requests, arrays):
        if isinstance(offer.measure, Occupancy):
            numbers += 40 * chain.order**2 * (offer.statistic == "quantile")
        elif isinstance(offer.measure, Law):
            assert isinstance(system, ModelSystem)
            copies = 16 if offer.statistic in ("cdf", "tail", "quantile", "pmf") else 1
            numbers += copies * plan_for(system.graph, offer.measure, selected_kernel()).numbers
    return numbers


class Evaluation:
    def __init__(self, system: System, requests: Sequence[Request], arrays: Arrays, points: int) -> None:
        self.system, self.requests, self.points = system, requests, points
        self.arrays, rates, valid = system.prepare(arrays, points)
        self.steady = SteadyState(system.chain, rates)
        self.status = jnp.where(valid, self.steady.status, INVALID)
        self.solved = self.status == OK
        self.rewards = self._rewards(needs(system, requests, arrays))
        self.laws: dict[Measure, Any] = {}

    def results(self, array: Array | None) -> tuple[list[Array], Array]:
        """One array for each request, and the status. `array` is the argument of a request that has none of its own."""
        self.accurate = jnp.ones(self.points, bool)
        values = [self._requested(request, array) for request in self.requests]
        status = jnp.where(self.solved & ~self.accurate, NOT_CONVERGED, self.status).astype(jnp.int32)
        masked = [jnp.where((status == OK).reshape(-1, *[1] * (value.ndim - 1)), value, jnp.nan) for value in values]
        return masked, status

    def _requested(self, request: Request, array: Array | None) -> Array:
        steady = self.steady
        if request.name in (R_MATRIX, G_MATRIX):
            # A phase that never occurs may be unstable in a stable system. It has no row.
            has_row = (steady.tail.phase_status == OK)[..., None]
            return jnp.where(has_row, steady.tail.R if request.name == R_MATRIX else steady.tail.G, jnp.nan)
        if request.name == STATES and request.arguments:
            return state_probabilities(steady, int(request.arguments[0]))
        arguments = array if request.arguments is None else np.array(request.arguments)
        return self._value(self.system.offers[request.name], arguments)

    def _rewards(self, offers: list[Offer]) -> dict[Measure, Array]:
        """All in one pass over the states."""
        offers = [offer for offer in offers if isinstance(offer.measure, Mean | Flow)]
        if not offers:
            return {}
        assert isinstance(self.system, ModelSystem)
        states: list[int] = []
        values: list[Expr] = []
        to: list[int] = []
        for column, offer in enumerate(offers):
            earning, earned = self.system.graph.reward(offer.name, offer.measure)  # type: ignore[arg-type]
            states, values, to = states + earning, values + earned, to + [column] * len(earning)
        weights = np.array([value.sample if value.is_constant else 1.0 for value in values])
        table = Table([ONE, *(ONE if value.is_constant else value for value in values)])
        rates = table.evaluate(self.arrays, (self.points,))
        sums = self.steady.sums(rates, np.array(states, int), table.index[1:], np.array(to, int), len(offers), weights)
        return {offer.measure: jnp.where(self.solved, sums[:, column], 1.0) for column, offer in enumerate(offers)}

    def _value(self, offer: Offer, arguments: Any) -> Array:
        measure = offer.measure
        if measure in self.rewards:
            return self.rewards[measure]
        if isinstance(measure, Ratio):
            offers, owner = self.system.offers, self.system.name
            above, below = (operand_offer(offers, part, offer, owner) for part in (measure.above, measure.below))
            return ratio(self._value(above, None), self._value(below, None))
        if isinstance(measure, DecayRate):
            return decay_rate(self.steady)
        if isinstance(measure, Share):
            return self._shares(offer.name, measure, arguments)
        if isinstance(measure, Formula):
            reader, parameters = _Measures(self.system, self._value), self.system.parameters(self.arrays)
            cases = [()] if offer.argument is None else [(int(value),) for value in arguments]
            with blamed(lambda: f"measure {offer.name!r}"):
                columns = [jnp.broadcast_to(measure.function(reader, parameters, *case), self.points) for case in cases]
            return (columns[0] if offer.argument is None else jnp.stack(columns, axis=-1)).astype(float)
        law, exists = self._law(offer)
        value = self._statistic(law, exists & self.solved, offer, arguments)
        return jnp.where(exists.reshape(-1, *[1] * (value.ndim - 1)), value, jnp.nan)

    def _shares(self, name: str, share: Share, wanted: np.ndarray) -> Array:
        assert isinstance(self.system, ModelSystem)
        graph, chain = self.system.graph, self.system.chain
        keys = graph.keys(name, share.key)
        distinct, state_keys = np.unique(np.r_[wanted, keys], return_inverse=True)
        columns, state_keys = state_keys[: len(wanted)], state_keys[len(wanted) :]
        if share.after is None:
            sums = self.steady.sums(jnp.ones(1), np.arange(len(keys)), 0, state_keys, len(distinct))
        else:
            moves = graph.picked(name, share.after)
            sums = self.steady.flows(moves, state_keys[chain.target[moves]], len(distinct))
        return ratio(sums[:, columns], sums.sum(-1, keepdims=True))

    def _law(self, offer: Offer) -> tuple[Any, Array]:
        measure, system = offer.measure, self.system
        if measure in self.laws:
            return self.laws[measure]
        if isinstance(measure, Occupancy):
            kept = np.ones(len(system.chain.level), bool)
            if (given := measure.given) and isinstance(system, ModelSystem):
                kept = system.graph.holds(offer.name, given)
            law: Any = LevelLaw(self.steady, kept, measure.minus)
            exists = law.mass > TOO_RARE
        else:
            assert isinstance(system, ModelSystem)
            law, exists, trusted = plan_for(system.graph, measure, selected_kernel()).law(self.steady, self.arrays)
            self.accurate &= trusted | ~exists
        self.laws[measure] = law, exists
        return law, exists

    def _statistic(self, law: Any, wanted: Array, offer: Offer, arguments: Any) -> Array:
        statistic = offer.statistic
        if statistic == "mean":
            return law.moment(1)
        if statistic == "var":
            first, second = law.moment(1), law.moment(2)
            return jnp.where(second == jnp.inf, jnp.inf, second - jnp.where(second == jnp.inf, 0, first) ** 2)
        if statistic == "moment":
            return jnp.stack([law.moment(int(power)) for power in arguments], axis=-1)
        if isinstance(offer.measure, Count | Occupancy):
            return getattr(law, str(statistic))(arguments if statistic == "quantile" else arguments.astype(int))
        arguments = jnp.asarray(arguments, float)
        value, accurate = law.quantile(arguments, wanted) if statistic == "quantile" else law.tail(arguments)
        self.accurate &= accurate.all(-1) | ~wanted
        return 1 - value if statistic == "cdf" else value
