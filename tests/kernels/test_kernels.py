"""Each operation of each kernel against NumPy."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from qjax import kernels
from qjax.errors import InputError
from qjax.kernels import ChainPattern, ClockedPattern, Support, Terms, native
from qjax.kernels.portable import chains

POINTS = 11  # fills no whole tile


@pytest.fixture(params=[*native.runnable_variants(), "portable"])
def variant(request, monkeypatch):
    monkeypatch.setenv("QJAX_KERNEL", request.param)


@pytest.fixture(params=[*native.runnable_variants(), "entrywise", "frontal"])
def eliminator(request, monkeypatch):
    """Each native variant, and each way in which the portable kernel solves a chain."""
    monkeypatch.setenv("QJAX_KERNEL", request.param if request.param in native.VARIANTS else "portable")
    if request.param == "frontal":
        monkeypatch.setattr(chains, "MOST_PRODUCTS", 0)


def random_numbers(rng, shape, complex_):
    return rng.random(shape) + (0.3j * rng.normal(size=shape) if complex_ else 0)


def random_chain(rng, size, band, leaves):
    source = np.r_[rng.integers(size, size=4 * size), np.arange(size - 1), np.arange(1, size)]
    target = np.clip(source + rng.integers(-band[0], band[1] + 1, size=len(source)), 0, size - 1)
    target[4 * size :] = np.r_[np.arange(1, size), np.arange(size - 1)]
    if leaves:
        target[: 4 * size : 8] = size
    return ChainPattern(source, target, rng.integers(9, size=len(source)), size)


def dense_matrix(rates, pattern):
    matrix = np.zeros((len(rates), pattern.size, pattern.size + 1), rates.dtype)
    for source, target, rate in pattern.entries.T:
        matrix[:, source, target] -= rates[:, rate]
        matrix[:, source, source] += rates[:, rate]
    return matrix[..., :-1]


def random_blocks(rng, order, points=POINTS):
    down, local, up = rng.random((3, points, order, order))
    up[:, 1::3], up[:, :, 2::4], down[:, 2::3], down[:, :, 1::5] = 0, 0, 0, 0
    up *= 0.3
    return down, local - np.eye(order) * (down + local + up).sum(-1)[..., None], up


@pytest.mark.parametrize("complex_", [False, True])
def test_products_and_stein(variant, complex_):
    rng = np.random.default_rng(0)
    a, b, c = (random_numbers(rng, (POINTS, *shape), complex_) / 9 for shape in [(7, 7), (5, 5), (7, 5)])
    np.testing.assert_allclose(kernels.matmul(a, c), a @ c, rtol=1e-13)
    np.testing.assert_allclose(kernels.matmul(c, a, (True, True)), c.mT @ a.mT, rtol=1e-13)
    np.testing.assert_allclose(kernels.geometric(a), a @ np.linalg.inv(np.eye(7) - a), rtol=1e-12)
    with_gaps = a * (np.arange(7) % 3 > 0)[:, None] * (np.arange(7) != 1), b * (np.arange(5) < 2)
    for left, right in ((a, b), with_gaps, (0 * a, b)):
        x = np.asarray(kernels.stein(left, right, c))
        np.testing.assert_allclose(x, c + left @ x @ right, rtol=1e-13)

    left, right, to = rng.integers(5, size=(3, 30))
    weight = rng.normal(size=30)
    expected = (a[:, 0, left] * weight * b[:, 0, right]) @ np.eye(6)[to]
    np.testing.assert_allclose(kernels.product(a[:, 0], b[:, 0], Terms(left, right, to, 6, weight)), expected, 1e-11)


@pytest.mark.parametrize(("band", "complex_"), [((6, 6), True), ((2, 17), False), ((9, 1), False)])
def test_sparse_solves(eliminator, complex_, band):
    rng = np.random.default_rng(1)
    pattern = random_chain(rng, 40, band, leaves=True)
    rates, rhs = random_numbers(rng, (POINTS, 9), complex_) + 0.1, rng.random((POINTS, 40))
    inverse = np.linalg.inv(dense_matrix(rates, pattern))
    np.testing.assert_allclose(kernels.solve(rates, rhs, pattern, row=False), (inverse @ rhs[..., None])[..., 0], 1e-9)
    np.testing.assert_allclose(kernels.solve(rates, rhs, pattern, row=True), (rhs[:, None] @ inverse)[:, 0], 1e-9)


@pytest.mark.parametrize("points", [1, POINTS])
@pytest.mark.parametrize(
    ("size", "band"), [(1, (0, 0)), (33, (0, 3)), (65, (1, 1)), (97, (12, 12)), (321, (70, 70)), (300, (30, 110))]
)
def test_chains_from_narrow_to_wide(variant, size, band, points):
    """The native kernel takes the widest in dense fronts, and one point without tiles."""
    rng = np.random.default_rng(size)
    rates, rhs = rng.random((points, 9)) + 0.1, rng.random((points, size))
    pattern = random_chain(rng, size, band, leaves=True)
    matrix = dense_matrix(rates, pattern)
    row, column = (np.asarray(kernels.solve(rates, rhs, pattern, row=row)) for row in (True, False))
    np.testing.assert_allclose((row[:, None] @ matrix)[:, 0], rhs, atol=1e-11)
    np.testing.assert_allclose((matrix @ column[..., None])[..., 0], rhs, atol=1e-11)
    closed = random_chain(rng, size, band, leaves=False)
    x = np.asarray(kernels.stationary(rates, closed))
    np.testing.assert_allclose(x.sum(-1), 1, rtol=1e-14)
    np.testing.assert_allclose(x[:, None] @ dense_matrix(rates, closed), 0, atol=1e-15)


def test_a_chain_whose_factor_is_too_large_to_keep():
    """The native kernel makes it again, a leg at a time."""
    if not kernels.runs_natively():
        pytest.skip("only the native kernel has legs")
    rng = np.random.default_rng(3)
    pattern, rates = random_chain(rng, 100_000, (150, 150), leaves=False), rng.random((3, 9)) + 0.1
    source, target, rate = pattern.entries
    for x, own in zip(np.asarray(kernels.stationary(rates, pattern)), rates, strict=True):
        flows = x[source] * own[rate]
        np.testing.assert_allclose(np.bincount(source, flows), np.bincount(target, flows), rtol=1e-12, atol=1e-170)
        assert x.sum() == pytest.approx(1)


def mostly_forward(rng, size):
    """Like a waiting customer's chain: only some states are ever come back to."""
    source = np.r_[np.repeat(np.arange(size), 3), 9, 10, 30]
    target = np.r_[np.minimum(source[:-3] + rng.integers(1, 6, size=3 * size), size), 7, 9, 22]
    return ChainPattern(source, target, rng.integers(9, size=len(source)), size)


@pytest.mark.parametrize("nodes", [1, 13])
def test_transform_and_its_derivative(eliminator, nodes):
    rng = np.random.default_rng(nodes)
    plain, timed = mostly_forward(rng, 40), rng.random(40) < 0.7
    rates, starts, ends = rng.random((3, 9)) + 0.1, rng.random((3, 40)) * (np.arange(40) > 1), rng.random((3, 2, 40))
    s, pattern = random_numbers(rng, (3, nodes), True), ClockedPattern(plain, timed, 9)

    def expected(rates):
        inverse = np.linalg.inv(dense_matrix(rates, plain)[:, None] + s[..., None, None] * np.diag(timed))
        return np.einsum("pi,psij,pej->pes", starts, inverse, ends)

    np.testing.assert_allclose(kernels.transform(rates, starts, ends, s, pattern), expected(rates), 1e-12)
    slope = jax.jvp(lambda rates: kernels.transform(rates, starts, ends, s, pattern), [rates], [1 + 0 * rates])[1]
    np.testing.assert_allclose(slope, (expected(rates + 1e-6) - expected(rates - 1e-6)) / 2e-6, 1e-6)
    times = np.linalg.solve(dense_matrix(rates, plain), starts[..., None])[..., 0]
    np.testing.assert_allclose(kernels.solve(rates, starts, plain, row=False), times, 1e-12)


@pytest.mark.parametrize(("order", "points"), [(17, 1), (103, 1), (75, 5)])
def test_large_blocks_a_point_at_a_time(variant, order, points):
    down, local, up = random_blocks(np.random.default_rng(order), order, points)
    local -= np.eye(order) * 0.01
    _, g, r = map(np.asarray, kernels.reduce(down, local, up, np.full((points, order), 0.01)))
    np.testing.assert_allclose(down + local @ g + up @ g @ g, 0, atol=1e-13)
    np.testing.assert_allclose(up + r @ local + r @ r @ down, 0, atol=1e-13)
    np.testing.assert_allclose(kernels.matmul(r, g[:, :9], (False, True)), r @ g[:, :9].mT, 1e-13)
    np.testing.assert_allclose(kernels.geometric(r), r @ np.linalg.inv(np.eye(order) - r), 1e-12, 1e-17)
    x = np.asarray(kernels.stein(r, g, down))
    np.testing.assert_allclose(x, down + r @ x @ g, 1e-12)


def test_stationary_vector(eliminator):
    rng = np.random.default_rng(2)
    pattern, rates = random_chain(rng, 50, (19, 19), leaves=False), rng.random((POINTS, 9)) + 0.1
    x = np.asarray(kernels.stationary(rates, pattern))
    np.testing.assert_allclose(x.sum(-1), 1, rtol=1e-14)
    np.testing.assert_allclose(x[:, None] @ dense_matrix(rates, pattern), 0, atol=1e-15)


def test_stationary_vector_whose_range_exceeds_a_double(eliminator):
    states = np.arange(1999)
    pattern = ChainPattern([states, states + 1], [states + 1, states], [[0], [1]], 2000)
    x = kernels.stationary(np.array([1.0, 2.0]), pattern)
    np.testing.assert_allclose(x[:100], 0.5 ** np.arange(1, 101), rtol=1e-13)


def test_stationary_vector_weighs_closed_classes_by_the_chance_of_reaching_them(eliminator):
    # The start, 4, leads to the class {0, 1} or to {2}. Nothing leads to 3.
    pattern = ChainPattern([0, 1, 4, 4], [1, 0, 0, 2], [0, 1, 0, 1], 5)
    x = kernels.stationary(np.array([1.0, 3.0]), pattern)
    np.testing.assert_allclose(x, [3 / 16, 1 / 16, 3 / 4, 0, 0], rtol=1e-14)


def test_stationary_vector_beyond_a_barrier(eliminator):
    # From the start, 600, the probabilities fall by 1e-249, and then stay, or rise by as much, or by far more.
    states = np.arange(600)
    back = np.where(states >= 351, 1, np.where(states >= 102, 2, 0))
    pattern = ChainPattern([states + 1, states], [states, states + 1], [0 * states, back], 601)
    rates = np.array([[1, 10, 1], [1, 10, 0.1], [1, 10, 0.001], [1, 1, 1]])
    logs = np.pad(np.cumsum(-np.log(rates[:, back[::-1]]), axis=1), [(0, 0), (1, 0)])[:, ::-1]
    expected = np.exp(logs - logs.max(1, keepdims=True))
    x = kernels.stationary(rates, pattern)
    np.testing.assert_allclose(x, expected / expected.sum(1, keepdims=True), rtol=1e-9, atol=1e-179)


def test_a_rare_move_into_a_closed_class(eliminator):
    # Two rows of 400 states. The second is entered only at its far end, which the first reaches with odds of 1e-399.
    states = np.arange(798)
    source, target = np.r_[states + 2, states, 1], np.r_[states, states + 2, 0]
    pattern = ChainPattern(source, target, np.r_[0 * states, 1 + states % 2, 0], 800)
    x = kernels.stationary(np.array([1.0, 2.0, 10.0]), pattern)
    np.testing.assert_array_equal(x[1::2], 0)
    np.testing.assert_allclose(x[-2::-2], 0.5 ** np.arange(1, 401), rtol=1e-12)


def test_long_jumps_and_falls_to_the_last_state_keep_the_front_small(monkeypatch):
    monkeypatch.setenv("QJAX_KERNEL", "portable")
    size, states = 20_000, np.arange(19_999)
    targets = [states + 1, np.maximum(states - 20, 0), np.full(size - 1, size - 1)]
    pattern = ChainPattern(np.r_[states, states + 1, states], np.ravel(targets), np.repeat([0, 1, 2], size - 1), size)
    assert pattern.working_numbers() < 100 * size
    rates = np.array([30.0, 1.0, 0.01])
    x = np.asarray(kernels.stationary(rates, pattern))
    source, target, rate = pattern.entries
    flows = x[source] * rates[rate]
    np.testing.assert_allclose(np.bincount(source, flows), np.bincount(target, flows), rtol=1e-12, atol=1e-170)


@pytest.mark.parametrize("variant", native.runnable_variants(), indirect=True)
def test_one_point_of_a_chain_that_fills(variant):
    rng = np.random.default_rng(4)
    pattern, rates = random_chain(rng, 1500, (200, 200), leaves=True), rng.random((1, 9)) + 0.1
    matrix, rhs = dense_matrix(rates, pattern)[0], rng.random(1500)
    np.testing.assert_allclose(matrix @ kernels.solve(rates, rhs, pattern, row=False)[0], rhs, atol=1e-10)
    np.testing.assert_allclose(kernels.solve(rates, rhs, pattern, row=True)[0] @ matrix, rhs, atol=1e-10)
    closed = random_chain(rng, 1500, (200, 200), leaves=False)
    x = np.asarray(kernels.stationary(rates, closed))[0]
    np.testing.assert_allclose(np.r_[x @ dense_matrix(rates, closed)[0], x.sum() - 1], 0, atol=1e-14)


@pytest.mark.parametrize("order", [1, 2, 7, 37])
def test_reduction_solves_its_equations(variant, order):
    down, local, up = random_blocks(np.random.default_rng(order), order)
    down, local = down + np.eye(order), local - np.eye(order)
    status, g, r = map(np.asarray, kernels.reduce(down, local, up, None))
    assert not status.any()
    np.testing.assert_allclose(g.sum(-1), 1, rtol=1e-14)
    np.testing.assert_allclose(down + local @ g + up @ g @ g, 0, atol=1e-13)
    np.testing.assert_allclose(up + r @ local + r @ r @ down, 0, atol=1e-13)


def test_reduction_with_a_complex_exit(variant):
    down, local, up = random_blocks(np.random.default_rng(3), 5)
    exit = np.full((POINTS, 5), 0.1 + 2j)
    support = Support(up_rows=(0, 2, 3), up_columns=(0, 1, 3, 4), down_rows=(0, 1, 3, 4), down_columns=(0, 2, 3, 4))
    g = np.asarray(kernels.reduce(down, local, up, exit, support).G)
    np.testing.assert_allclose(down + (local - (0.1 + 2j) * np.eye(5)) @ g + up @ g @ g, 0, atol=1e-13)
    assert np.abs(np.linalg.eigvals(g)).max() < 1


def test_calls_from_several_threads(kernel):
    batches = [random_blocks(np.random.default_rng(seed), 8, points=800) for seed in range(4)]

    # Two independent solves of this size in one program are what deadlocks batched LAPACK.
    @jax.jit
    def both(down, local, up):
        return kernels.reduce(down, local, up, None).G + kernels.reduce(2 * down, 2 * local, 2 * up, None).G

    alone = [np.asarray(both(*blocks)) for blocks in batches]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda blocks: np.asarray(both(*blocks)), batches * 3))
    np.testing.assert_array_equal(together, alone * 3)


def test_unknown_kernel_is_refused(monkeypatch):
    monkeypatch.setenv("QJAX_KERNEL", "portible")
    with pytest.raises(InputError, match="Did you mean 'portable'"):
        kernels.selected_kernel()


def test_an_operation_runs_with_jit_disabled(kernel):
    with jax.disable_jit():
        np.testing.assert_allclose(kernels.geometric(np.full((1, 1), 0.75)), 3)
