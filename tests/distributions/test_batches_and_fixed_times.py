import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qjax.distributions import MAP
from qjax.distributions.batch_arrivals import BMAP
from qjax.distributions.fixed_time import Fixed
from qjax.errors import InputError
from qjax.syntax.expressions import parse_expression
from qjax.syntax.recipes import read_process

# The phases have the stationary probabilities 3/4 and 1/4.
D = np.array([[[-4, 1], [1, -8]], [[2, 0], [2, 0]], [[0, 0], [0, 0]], [[1, 0], [0, 5]]], dtype=float)


def test_a_bmap_counts_customers_and_batches():
    arrivals, epochs = BMAP(list(D)), MAP(D[0], D[1:].sum(0))
    assert_allclose([arrivals.batch_rate, arrivals.rate], [0.75 * 3 + 0.25 * 7, 0.75 * 5 + 0.25 * 17])
    assert_allclose([arrivals.D0, *arrivals.marks], D)
    assert_allclose([arrivals.scv, arrivals.lag_correlation()], [epochs.scv, epochs.lag_correlation()])
    assert (arrivals.order, arrivals.batch_shape) == (2, ())
    assert_allclose(pickle.loads(pickle.dumps(arrivals)).D, D)


def test_a_bmap_is_rescaled_batched_and_traced():
    batch = BMAP(D).rescaled([4, 16])
    assert batch.batch_shape == (2,)
    assert_allclose(BMAP(batch.D).D, [D / 2, 2 * D])
    assert_allclose(jax.vmap(lambda one: one.rate)(batch), [4, 16])
    assert_allclose(jax.jit(jax.grad(lambda pairs: BMAP([-1 - pairs, 1, pairs]).rate))(0.5), 2)


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        ([D[0]], "a list"),
        (D[0], "a list"),
        (D[:3], "Row 1 of D0"),
        ([D[0], D[1], -D[3]], "Row 1 of D2.*negative"),
        ([D[0], [[1]]], "same number of rows"),
        ([[[0]], [[0]]], "nothing arrives"),
    ],
)
def test_a_bad_bmap_is_refused(matrices, message):
    with pytest.raises(InputError, match=message):
        BMAP(matrices)


def test_a_fixed_time():
    time = Fixed([2, 4])
    assert_allclose([time.mean, time.rate, time.moment(3), time.variance], [[2, 4], [0.5, 0.25], [8, 64], [0, 0]])
    assert_allclose(time.rescaled(5).time, [0.2, 0.2], strict=True)
    assert_allclose(jax.grad(lambda one: one.moment(2))(Fixed(3)).time, 6)
    for bad in (0, -1, np.inf, "one"):
        with pytest.raises(InputError, match="time must"):
            Fixed(bad)


def test_their_forms_in_a_study():
    def build(table, is_service=False):
        recipe, _ = read_process(table, is_service, lambda text: parse_expression(text, ["x"], []))
        return recipe.build({"x": np.array([1.0, 2.0])})

    assert_allclose(build({"kind": "bmap", "D": D.tolist()}).rate, 8)
    assert_allclose(build({"D": [[["-1 - x"]], [[1]], [["x"]]]}).rate, [3, 5])
    assert_allclose(build({"kind": "fixed", "mean": "2 * x"}, is_service=True).time, [2, 4])
    with pytest.raises(InputError, match="kind of service time"):
        build({"kind": "bmap", "D": D.tolist()}, is_service=True)
