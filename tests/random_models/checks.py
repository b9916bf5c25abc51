"""Each check raises AssertionError where qjax disagrees with the plain chain, and otherwise says what it did."""

import collections
import random
from unittest import mock

import jax
import numpy as np

import qjax
from qjax import language
from qjax.calls.binding import bind
from qjax.compiler import exploration
from qjax.compiler.rewards import earnings
from qjax.errors import NotOfferedError
from qjax.expressions.table import Table, _evaluate
from qjax.plan.problem import problem_for
from random_models.moves import Full, State
from random_models.plain import PlainChain
from random_models.tagged import queue_measures

AGREES = "agree"
AGREES_WHERE_OFFERED = "agree, with a law not offered"
NO_PLAIN_ANSWER = "have no plain answer"
LEVELS_OF_TAIL = 24
FAR_LEVELS = (127, 128, 129, 200, 201, 999, 1000)
PLAIN_CUTS = (32, 56, 100, 300)
LONGEST_LINE = 100
# Part of the message, and part of the names of the measures that it may be about.
REFUSALS = {
    "rejoins the queue may then leave": ["if_served"],
    "depends on a Threshold": ["sojourn_", "if_served"],
    "are not all alike": ["sojourn_", "if_served"],
    "one of several unlike customers": ["sojourn_", "if_served"],
    "whose service ends": ["sojourn_", "if_served"],
}


def short_reading(lowest_cut):
    """Reading rules level by level is most of the cost, and the logic is the same at a lower cut."""
    return mock.patch.multiple(exploration, LOWEST_CUT=lowest_cut, SPARE_RUNS=0)


def model_of(written):
    scope = {name: getattr(language, name) for name in language.__all__}
    exec(written.source, scope)
    return scope["model"]


def params_of(written):
    params = dict(written.params)
    if matrices := params.get("arrivals"):
        params["arrivals"] = qjax.MAP(*matrices) if len(matrices) == 2 else qjax.BMAP(matrices)
    if service := params.get("service"):
        params["service"] = qjax.Fixed(1.0) if service == "fixed" else qjax.PH(*service)
    return params


def has_plain_rates(written):
    return not {"arrivals", "service"} & written.params.keys()


def check_structure(written):
    """The rates and rewards of each state of a model that `has_plain_rates`, far above any cut too."""
    model = model_of(written)
    call = bind(model, written.params)
    with short_reading(16):
        generator = problem_for(model, call).systems[0].generator
    chain, top = generator.chain, generator.top
    plain = PlainChain(written.source, written.params, top if generator.extent.is_cut else top + LEVELS_OF_TAIL)
    labels = [State(**label) for level in range(top + 1 + bool(chain.order)) for label in generator.labels(level)]
    number = {state: place for place, state in enumerate(labels)}
    states = [full.state for full in plain.states]
    modes = {state.mode for state in states if state.n == top + LEVELS_OF_TAIL}
    states += [State(level, mode) for mode in modes for level in FAR_LEVELS if level > top]

    def place_of(state):
        folded = state._replace(n=min(state.n, top + 1))
        assert folded in number, f"{state} is missing"
        return number[folded]

    rows = collections.defaultdict(collections.Counter)
    rates = _values(generator.rates, call.arrays)[chain.rate]
    for source, target, step, rate in zip(
        *(x.tolist() for x in (chain.source, chain.target, chain.step, rates)), strict=True
    ):
        rows[source][step, labels[target].mode] += rate
    for state in (state for state in states if state.n <= generator.known_to(None)):
        expected = collections.Counter()
        for move in plain.rules.moves(Full(state)):
            landing = min(move.after.n, top) if generator.extent.is_cut else move.after.n
            expected[landing - state.n, move.after.mode] += move.rate
        row = rows[place_of(state)]
        for key in (row.keys() | expected.keys()) - {(0, state.mode)}:
            assert _is_close(row[key], expected[key]), f"{state} to {key}: {row[key]} for {expected[key]}"
            if chain.order and state.n == top and key[0] > 0:
                assert _is_close(row[key], rows[place_of(state._replace(n=top + 1))][key]), f"{state} rises otherwise"

    for name in (name for name, (kind, *_) in plain.model.measures.items() if kind in ("Mean", "Flow")):
        earned = earnings(generator, name, model.measures[name])
        table = Table(earned.rates)
        by_state = np.bincount(earned.states, _values(table, call.arrays)[table.index], len(labels) + 2 * chain.order)
        known_to = generator.known_to(model.measures[name])
        for state in (state for state in states if state.n <= known_to):
            above = max(state.n - top - 1, 0)
            terms = [1, above, above * (above - 1) / 2] if above else [1]
            found = sum(term * by_state[place_of(state) + degree * chain.order] for degree, term in enumerate(terms))
            expected = plain.reward(name, Full(state))
            assert _is_close(found, expected), f"{name} in {state}: {found} for {expected}"
    return AGREES


def _values(table, arrays):
    def read(name, index):
        return arrays[name] if index is None else arrays[name][index]

    parts = [
        np.broadcast_to(_evaluate(it, read, lambda op, *x: op.apply(np, *x)), len(it.level)) for it in table._groups
    ]
    return np.concatenate([np.zeros(0), *parts])


def _is_close(found, expected):
    return abs(found - expected) <= 1e-9 * abs(expected) + 1e-13


def check_solution(written, with_gradient=True):
    """Means and laws through `qjax.solve`, and the gradient of a weighted sum of them."""
    plain = _high_enough(written)
    if plain is None:
        return NO_PLAIN_ANSWER
    expected = _plain_measures(plain)
    model, params = model_of(written), params_of(written)
    reals = {name: value for name, value in params.items() if isinstance(value, float)}
    draw = random.Random(written.source)
    weights = {name: draw.uniform(0.5, 1) / (1 + abs(value)) for name, value in expected.items()}

    def total(reals):
        solution = _solve_what_is_offered(model, list(expected), params | reals)
        return sum(weights[name] * value for name, value in solution.measures.items()), (
            solution.measures,
            solution.status,
        )

    gradient, (found, status) = jax.grad(total, has_aux=True)(reals) if with_gradient else total(reals)
    assert status == "ok", f"the status is {status}"
    for name, value in found.items():
        assert abs(value - expected[name]) <= 1e-7 * abs(expected[name]) + 1e-8, f"{name}: {value} for {expected[name]}"
    outcome = AGREES if len(found) == len(expected) else AGREES_WHERE_OFFERED
    if not with_gradient:
        return outcome

    # One random direction tries every entry of the gradient.
    direction = {name: draw.choice([-1, 1]) * draw.uniform(0.5, 1) for name in reals}

    def plain_total(step):
        moved = {name: value + step * direction[name] for name, value in reals.items()}
        measures = _plain_measures(PlainChain(written.source, written.params | moved, plain.cut))
        return sum(weights[name] * measures[name] for name in found)

    slope = (plain_total(1e-5) - plain_total(-1e-5)) / 2e-5
    found_slope = sum(direction[name] * gradient[name] for name in reals)
    assert abs(found_slope - slope) <= 1e-6 * (1 + abs(slope)), f"the slope is {found_slope} for {slope}"
    return outcome


def _high_enough(written):
    """The plain chain at a cut that it as good as never reaches."""
    for cut in PLAIN_CUTS:
        plain = PlainChain(written.source, written.params, cut)
        if plain.probabilities is not None and plain.probabilities @ (plain.level > cut - 4) < 1e-15:
            return plain
        if plain.model.queue and cut >= LONGEST_LINE:
            break
    return None


def _plain_measures(plain):
    follows_customers = plain.model.queue and not plain.rules.fixed_time
    return plain.measures() | (queue_measures(plain) if follows_customers else {})


def _solve_what_is_offered(model, names, params):
    """It leaves out the laws that are refused for a reason that the manual gives."""
    try:
        with short_reading(40):
            return qjax.solve(model, names, **params)
    except NotOfferedError as error:
        refused = [word for reason, words in REFUSALS.items() if reason in str(error) for word in words]
        word = next((word for word in refused if any(word in name for name in names)), None)
        if word is None:
            raise
        return _solve_what_is_offered(model, [name for name in names if word not in name], params)
