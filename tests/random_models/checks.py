"""Each check raises AssertionError where qjax disagrees with the plain chain, and otherwise says what it did."""

import collections
import functools
from unittest import mock

import jax
import numpy as np

import qjax
from qjax import language
from qjax.calls.binding import bind
from qjax.compiler import exploration
from qjax.compiler.rewards import earnings
from qjax.expressions.table import Table, _evaluate
from qjax.plan.problem import problem_for
from random_models.plain import PlainChain, State

AGREES = "agrees"
LEVELS_OF_TAIL = 24
FAR_LEVELS = (127, 128, 129, 200, 201, 999, 1000)
REALS = ("lam", "mu", "q")


def short_reading(lowest_cut):
    """Reading rules level by level is most of the cost, and the logic is the same at a lower cut."""
    return mock.patch.multiple(exploration, LOWEST_CUT=lowest_cut, SPARE_RUNS=0)


def model_of(written):
    scope = {name: getattr(language, name) for name in language.__all__}
    exec(written.source, scope)
    return scope["model"]


def check_structure(written):
    """The rates and rewards of each state, without compiling anything."""
    model = model_of(written)
    call = bind(model, written.params)
    with short_reading(16):
        generator = problem_for(model, call).systems[0].generator
    chain, top = generator.chain, generator.top
    plain = PlainChain(written.source, written.params, top if generator.extent.is_cut else top + LEVELS_OF_TAIL)
    labels = [State(**label) for level in range(top + 1 + bool(chain.order)) for label in generator.labels(level)]
    number = {state: place for place, state in enumerate(labels)}
    modes = {state.mode for state in plain.states if state.n == top + LEVELS_OF_TAIL}
    states = plain.states + [State(level, mode) for mode in modes for level in FAR_LEVELS if level > top]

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
        for move in plain.moves(state):
            landing = min(move.after.n, top) if generator.extent.is_cut else move.after.n
            expected[landing - state.n, move.after.mode] += move.rate
        row = rows[place_of(state)]
        for key in (row.keys() | expected.keys()) - {(0, state.mode)}:
            assert _is_close(row[key], expected[key]), f"{state} to {key}: {row[key]} for {expected[key]}"
            if chain.order and state.n == top and key[0] > 0:
                assert _is_close(row[key], rows[place_of(state._replace(n=top + 1))][key]), f"{state} rises otherwise"

    for name in plain.model.measures:
        earned = earnings(generator, name, model.measures[name])
        table = Table(earned.rates)
        by_state = np.bincount(earned.states, _values(table, call.arrays)[table.index], len(labels) + 2 * chain.order)
        known_to = generator.known_to(model.measures[name])
        for state in (state for state in states if state.n <= known_to):
            above = max(state.n - top - 1, 0)
            terms = [1, above, above * (above - 1) / 2] if above else [1]
            found = sum(term * by_state[place_of(state) + degree * chain.order] for degree, term in enumerate(terms))
            expected = plain.reward(name, state)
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


def check_solution(written):
    """Means and laws through `qjax.solve`, and the gradient of a sum of them."""
    params = written.params
    for cut in (60, 300):
        plain = PlainChain(written.source, params, cut)
        if plain.probabilities is None:
            return "reducible"
        if is_high_enough := plain.mean(lambda s: s.n > plain.cut - 8) < 1e-17:  # noqa: B023
            break
    if not is_high_enough:
        return "too long a tail"
    expected = plain.measures()
    weights = {name: 1 / (1 + abs(value)) for name, value in expected.items()}
    model = model_of(written)

    def total(reals):
        with short_reading(40):
            solution = qjax.solve(model, list(expected), **params | reals)
        return sum(weights[name] * solution.measures[name] for name in expected), (solution.measures, solution.ok)

    gradient, (found, ok) = jax.grad(total, has_aux=True)({name: params[name] for name in REALS})
    if not ok:
        return "no answer"
    for name, value in expected.items():
        assert abs(found[name] - value) <= 1e-7 * abs(value) + 1e-9, f"{name}: {found[name]} for {value}"

    @functools.cache
    def plain_total(name, shift):
        measures = PlainChain(written.source, params | {name: params[name] + shift}, cut).measures()
        return sum(weights[key] * value for key, value in measures.items())

    for name in REALS:
        slope = (plain_total(name, 1e-5) - plain_total(name, -1e-5)) / 2e-5
        assert abs(gradient[name] - slope) <= 1e-6 * (1 + abs(slope)), f"by {name}: {gradient[name]} for {slope}"
    return AGREES
