"""Small functions as programs, against XLA: on each instruction set, and in each form that the runner gives them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from qjax import kernels
from qjax.kernels import native
from qjax.program import NotLowerable, lower
from qjax.run.lanes import WORTH_SPECIALISING

POINTS = WORTH_SPECIALISING + 37
ODD = np.array([0.0, np.inf, -np.inf, np.nan, 0.5, -2.5, 1.5])
PATTERN = kernels.ChainPattern([0, 1, 1, 2, 2, 3], [1, 0, 2, 1, 3, 2], [0, 1, 2, 3, 0, 1], 4)
LEAKY = PATTERN.with_exits(0)
TRIANGLE = np.triu(np.ones((4, 4)))


def newton(x, y):
    """The points take different numbers of turns."""

    def step(state):
        return state[0] + 1, (state[1] + x[0] / state[1]) / 2

    return lax.while_loop(lambda state: jnp.abs(state[1] ** 2 - x[0]) > 1e-9, step, (0, 50 * y[0]))


def nested_loops(x, y):
    def outer(state):
        count, a, b = state
        inner = lax.while_loop(lambda it: it < 20 * x[0], lambda it: 1.5 * it + y[1], a)
        return count + 1, b, a + inner / 100  # the two change places

    return lax.while_loop(lambda state: state[0] < 4 * x[1], outer, (0.0, x[2], y[2]))


def kernel_in_a_loop(x, y):
    def step(state):
        shares = kernels.stationary(state[1] + y, PATTERN)
        return state[0] + 1, shares + kernels.solve(x + 1j, shares, LEAKY, row=True).real

    return lax.while_loop(lambda state: state[0] < 3 * x[0], step, (0, x))[1]


def blocks(x, y):
    up = jnp.diag(x) * (np.arange(4) > 0)
    status, g, r = kernels.reduce(jnp.diag(y), jnp.outer(x, y) * (TRIANGLE + np.eye(4, k=-3)), up, jnp.zeros(4))
    return status, g, r, kernels.geometric(r / 2), kernels.stein(r / 2, g, up), kernels.matmul(g, r, (True, False))


FUNCTIONS = {
    "arithmetic": lambda x, y: (x * y - 3 / x + x**3 - y**-2 + x**y + 2 * x + x % y, jnp.square(-x), jnp.prod(x)),
    "library": lambda x, y: [
        getattr(jnp, name)(x * y)
        for name in "sqrt exp expm1 exp2 log log1p log2 sin cos tanh arctan floor ceil trunc".split()  # noqa: SIM905
    ],
    "odd values": lambda x, y: [
        function(x[0] * ODD)
        for function in (jnp.abs, jnp.sign, jnp.isfinite, jnp.isnan, jax.nn.relu, lambda v: 0 * v, jnp.int32)
    ],
    "rounding": lambda x, y: [f(jnp.ceil(4 * x[0]) * ODD) for f in (jnp.round, lax.round)],
    "comparisons": lambda x, y: (
        jnp.where((x < y) ^ (x >= 1) | ~(y <= 1) & (x != y), x, jnp.clip(y, 0.5, 1)),
        (x > 1).any(),
        (x > 0.4).all(),
        jnp.argmax(x * y),
        jnp.argmin(jnp.outer(x, y), axis=1),
        lax.select_n((x > 1).astype(int) + (x > 1.5), x, y, x + y),
    ),
    "integers": lambda x, y: ((10 * x).astype(int) // 3, (-10 * x).astype(int) % 4),
    "moving": lambda x, y: (
        jnp.concatenate([x[::-1], np.ones(2), y[1::2]]).reshape(2, 4).T,
        lax.pad(jnp.outer(x, y), 7.0, [(1, -1, 1), (-2, 0, 0)]),
        jnp.tile(x, (2, 2)),
        *jnp.split(jnp.stack([x, y], axis=1), [1, 3]),
        *jnp.unstack(x),
        lax.dynamic_update_slice(x, lax.dynamic_slice(y, [3], [2]), [1]),
    ),
    "gathers": lambda x, y: (
        jnp.outer(x, y)[np.array([[3], [0]]), 1:],
        jnp.take(x, np.array([1, 9, -1]), mode="fill"),
        jnp.take_along_axis(jnp.outer(x, y), np.array([[0], [3], [1], [1]]), 1),
        x.at[np.array([1, 1, 8, 0])].add(y),
        jnp.outer(x, y).at[:, np.array([2, 0])].set(5.0),
    ),
    "sums": lambda x, y: (
        jnp.einsum("bij,bjk->bki", jnp.outer(x, y).reshape(2, 2, 4), jnp.outer(y, x).reshape(2, 4, 2)),
        lax.cumsum(jnp.outer(x, y), 0, reverse=True),
        jnp.cumprod(x),
        lax.cummax(x),
        jnp.zeros((2, 0)).sum(1) + x[:2],
    ),
    "complex": lambda x, y: [
        part(value)
        for z in [lax.complex(x, -y)]
        for value in (jnp.exp(z) / (z + 1j) ** 3, TRIANGLE @ z.conj(), 1 / (1e200 * z), jnp.abs(z) * z[::-1])
        for part in (jnp.real, jnp.imag)
    ],
    "newton": newton,
    "nested loops": nested_loops,
    "scans": lambda x, y: (
        *lax.scan(lambda total, entry: (total * entry + 1, total), y[0], x, reverse=True),
        lax.fori_loop(0, 50, lambda turn, total: jnp.cos(total) + turn * y, x),
    ),
    "branches": lambda x, y: lax.switch((2 * x[0]).astype(int), [lambda: x, lambda: y**2, lambda: x + newton(x, y)[1]]),
    "chains": lambda x, y: (
        kernels.stationary(x * y, PATTERN),
        kernels.solve(x, y, LEAKY, row=True),
        kernels.solve(y, x, LEAKY, row=False),
    ),
    "a kernel in a loop": kernel_in_a_loop,
    "blocks": blocks,
}


def run(variant, program, *inputs):
    points = max(map(len, inputs))
    outputs = [np.empty((points, width)) for width in program.output_widths]
    native.run(variant, program.encoded, [np.ascontiguousarray(it) for it in inputs], outputs, np.arange(points))
    return np.concatenate(outputs, axis=1)


@functools.cache
def case(name):
    """The points share their second input, so that the largest batch folds it."""
    rng = np.random.default_rng(len(name))
    x, y = rng.uniform(0.2, 2, (POINTS, 4)), rng.uniform(0.2, 2, (1, 4))
    results = jax.jit(jax.vmap(FUNCTIONS[name], (0, None)))(x, y[0])
    right = np.concatenate([np.reshape(it, (POINTS, -1)) for it in jax.tree.leaves(results)], axis=1)
    return lower(jax.make_jaxpr(FUNCTIONS[name])(x[0], y[0])), x, y, right


@pytest.mark.parametrize("variant", native.runnable_variants())
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_program_gives_what_xla_does(name, variant):
    program, x, y, right = case(name)
    for points in (1, 5, 70, POINTS):
        assert_allclose(run(variant, program, x[:points], y), right[:points], rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("variant", native.runnable_variants())
def test_a_barrier_too_rare_for_doubles_is_solved_again_in_wide_numbers(variant):
    # Two wells with a barrier between them. In the balance of each step, they have the weights 1 and x^2.
    up = np.r_[np.zeros(8, int), np.ones(8, int), 2, 2]
    steps = np.arange(len(up))
    pattern = kernels.ChainPattern(np.r_[steps, steps + 1], np.r_[steps + 1, steps], np.r_[up, 3 + 0 * up], 19)

    def shares(x):
        return kernels.stationary(jnp.concatenate([np.array([1e-40, 1e40]), x, np.ones(1)]), pattern)

    x = np.linspace(0.5, 2, POINTS)[:, None]
    found = run(variant, lower(jax.make_jaxpr(shares)(x[0])), x)
    assert_allclose(found[:, 0], 1 / (2 + x[:, 0] + x[:, 0] ** 2), rtol=1e-12)


@pytest.mark.parametrize("variant", native.runnable_variants()[:1])
def test_shared_values_fold_equal_operations_merge_and_unused_ones_go(variant):
    def size(function, points):
        program = lower(jax.make_jaxpr(function)(np.ones(4), np.ones(4)))
        inputs = [np.arange(4.0 * points).reshape(-1, 4), np.ones((1, 4))]
        return native.code_size(variant, program.encoded, inputs).words

    def with_a_shared_solve(x, y):
        return x * (2 + blocks(y / 2, y)[2].sum())

    plain = size(lambda x, y: 3 * x, POINTS)
    assert size(with_a_shared_solve, POINTS) == plain < size(with_a_shared_solve, 10) / 20
    assert size(lambda x, y: (jnp.exp(x), jnp.exp(x)), 10) == size(lambda x, y: jnp.exp(x), 10)
    assert size(lambda x, y: jnp.concatenate([3 * x, jnp.exp(x)])[:4], POINTS) == plain


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        jax.scipy.special.gammaln,
        lambda x: x[x[0].astype(int)],
        jnp.float32,
        lambda x: x.astype(int) & 3,
        jnp.int8,
        lambda x: (x > 0) @ (x > 0),
    ],
)
def test_what_the_rules_do_not_know_is_refused(function):
    with pytest.raises(NotLowerable):
        lower(jax.make_jaxpr(function)(np.ones(3)))


def test_a_program_prints():
    assert str(lower(jax.make_jaxpr(lambda x: jnp.exp(2 * x))(np.ones(1)))).splitlines()[1:] == [
        "%0 = 0",
        "%1 = input 0[0]",
        "%2 = 2",
        "%3 = multiply %2 %1",
        "%4 = exp %3",
        "return %4",
    ]
