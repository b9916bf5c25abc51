"""Each operation of each kernel against NumPy."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from qjax import kernels
from qjax.errors import InputError
from qjax.kernels import ChainPattern, Terms, native

POINTS = 11  # fills no whole tile


@pytest.fixture(params=[*native.runnable_variants(), "portable"])
def variant(request, monkeypatch):
    monkeypatch.setenv("QJAX_KERNEL", request.param)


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


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("band", [(6, 6), (2, 17), (9, 1)])
def test_sparse_solves(variant, complex_, band):
    rng = np.random.default_rng(1)
    pattern = random_chain(rng, 40, band, leaves=True)
    rates, rhs = random_numbers(rng, (POINTS, 9), complex_) + 0.1, rng.random((POINTS, 40))
    inverse = np.linalg.inv(dense_matrix(rates, pattern))
    np.testing.assert_allclose(kernels.solve(rates, rhs, pattern, row=False), (inverse @ rhs[..., None])[..., 0], 1e-9)
    np.testing.assert_allclose(kernels.solve(rates, rhs, pattern, row=True), (rhs[:, None] @ inverse)[:, 0], 1e-9)


def test_stationary_vector(variant):
    rng = np.random.default_rng(2)
    pattern, rates = random_chain(rng, 50, (19, 19), leaves=False), rng.random((POINTS, 9)) + 0.1
    x = np.asarray(kernels.stationary(rates, pattern))
    np.testing.assert_allclose(x.sum(-1), 1, rtol=1e-14)
    np.testing.assert_allclose(x[:, None] @ dense_matrix(rates, pattern), 0, atol=1e-15)


def test_stationary_vector_whose_range_exceeds_a_double(kernel):
    states = np.arange(1999)
    pattern = ChainPattern([states, states + 1], [states + 1, states], [[0], [1]], 2000)
    x = kernels.stationary(np.array([1.0, 2.0]), pattern)
    np.testing.assert_allclose(x[:100], 0.5 ** np.arange(1, 101), rtol=1e-13)


def test_stationary_vector_weighs_closed_classes_by_the_chance_of_reaching_them(kernel):
    # The start, 4, leads to the class {0, 1} or to {2}. Nothing leads to 3.
    pattern = ChainPattern([0, 1, 4, 4], [1, 0, 0, 2], [0, 1, 0, 1], 5)
    x = kernels.stationary(np.array([1.0, 3.0]), pattern)
    np.testing.assert_allclose(x, [3 / 16, 1 / 16, 3 / 4, 0, 0], rtol=1e-14)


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
    g = np.asarray(kernels.reduce(down, local, up, exit).G)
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
