"""A user's own blocks, against a chain cut off at a high level and against the defining equations."""

import jax
import numpy as np
import pytest
from cut_chain import level_probabilities, stationary, with_diagonal
from numpy.testing import assert_allclose

import qjax


def random_levels(rng, sizes):
    levels = []
    for index, size in enumerate(sizes):
        blocks = {
            "local": rng.random((size, size)),
            "up": 0.2 * rng.random((size, sizes[min(index + 1, len(sizes) - 1)])),
        }
        levels.append(
            with_diagonal(**blocks, **({"down": 0.3 + rng.random((size, sizes[index - 1]))} if index else {}))
        )
    return levels


@pytest.mark.parametrize("sizes", [(1, 1), (2, 5, 1, 3, 3), (*[2, 3] * 40, 2, 2)])
def test_uneven_levels_against_a_cut_chain(sizes, kernel):
    levels = random_levels(np.random.default_rng(len(sizes)), sizes)
    solution = qjax.solve_qbd([qjax.Level(**level) for level in levels])
    expected = level_probabilities(levels, len(sizes) + 60)
    assert_allclose(solution.level_probabilities(len(sizes) + 10), expected[: len(sizes) + 11], rtol=1e-10)
    assert_allclose(solution.measures["mean_level"], expected @ np.arange(len(expected)), rtol=1e-10)
    assert_allclose(solution.R, qjax.fundamental_matrices(**levels[-1]).R, rtol=1e-12)


def test_a_last_level_with_no_up_ends_the_chain():
    solution = qjax.solve_qbd([qjax.Level(local=-3, up=3), qjax.Level(down=1, local=-1)])
    assert_allclose(solution.level_probabilities(2), [0.25, 0.75, 0])


def birth_and_death(lam):
    lam = lam[..., None, None]
    return [qjax.Level(local=-lam, up=lam), qjax.Level(down=[[1.0]], local=-1 - lam, up=lam)]


def test_bad_points_are_flagged_and_leave_the_rest_alone(kernel):
    lam = np.array([0.5, 1.0, 2.0, -0.1, np.nan, np.inf, 0.75])
    names = ["ok", "unstable", "unstable", "invalid", "invalid", "invalid", "ok"]
    solution = qjax.solve_qbd(birth_and_death(lam))
    assert solution.status.name.tolist() == names
    assert_allclose(solution.measures["mean_level"], [1, *[np.nan] * 5, 3])
    last = birth_and_death(lam)[1]
    matrices = qjax.fundamental_matrices(down=last.down, local=last.local, up=last.up)
    assert matrices.status.name.tolist() == names
    assert_allclose(matrices.R[:, 0, 0], [0.5, *[np.nan] * 5, 0.75])
    slopes = jax.grad(lambda lam: jax.numpy.nansum(qjax.solve_qbd(birth_and_death(lam)).measures["mean_level"]))(lam)
    assert_allclose(slopes, [4, 0, 0, 0, 0, 0, 16])


@pytest.mark.parametrize("order", [1, 2, 7, 20])
def test_random_qbds_satisfy_their_equations(order, kernel):
    rng = np.random.default_rng(order)
    shape = (3, 50, order, order)
    # Sparse, and with rates from 1e-6 to 1e6: many have transient phases, several closed classes, or no steady state.
    down, local, up = 10.0 ** rng.uniform(-6, 6, shape) * (rng.random(shape) < 1.5 / order)
    blocks = with_diagonal(down=down, local=local * (1 - np.eye(order)), up=up * 1e-2)
    for unit in (1, 1e-9, 1e9):
        result = qjax.fundamental_matrices(**{name: unit * block for name, block in blocks.items()})
        if unit == 1:
            first = result
        assert (result.status == first.status).all()
        assert_allclose(result.G, first.G, rtol=1e-9, atol=1e-14)
    ok = np.asarray(first.ok)
    assert ok.sum() >= 5
    assert np.isnan(first.G[~ok]).all()
    g, r, down, local, up = (np.asarray(x)[ok] for x in (first.G, first.R, *blocks.values()))
    assert (g >= 0).all()
    assert (r >= 0).all()
    assert_allclose(g.sum(-1), 1, rtol=1e-12)
    assert (abs(down + local @ g + up @ g @ g) <= 1e-12 * abs(local).sum(-1, keepdims=True)).all()
    assert (
        abs(up + r @ local + r @ r @ down) <= 1e-12 * (up + r @ abs(local) + r @ r @ down).sum(-1, keepdims=True)
    ).all()


def test_derivatives_of_r_and_g(kernel):
    blocks = random_levels(np.random.default_rng(0), (3, 3))[1]

    def matrices(x):
        down, up = blocks["down"] * x[0], blocks["up"] ** x[1]
        result = qjax.fundamental_matrices(**with_diagonal(down=down, local=blocks["local"], up=up))
        return jax.numpy.stack([result.G, result.R])

    x, steps = np.ones(2), 1e-5 * np.eye(2)
    expected = np.stack([(matrices(x + step) - matrices(x - step)) / 2e-5 for step in steps], axis=-1)
    assert_allclose(jax.jit(jax.jacrev(matrices))(x), expected, rtol=1e-6, atol=1e-10)


def test_the_callers_arrays_may_be_refilled_at_once():
    rng = np.random.default_rng(0)
    down, local, up = rng.random((3, 4000, 10, 10))
    blocks = with_diagonal(down=down, local=local * (1 - np.eye(10)), up=0.5 * up)
    expected = np.array(qjax.fundamental_matrices(**blocks).R)
    # JAX uses an array without a copy only if it is aligned.
    memory = np.empty(3 * down.size + 8)
    aligned = memory[-memory.ctypes.data % 64 // 8 :][: 3 * down.size].reshape(3, *down.shape)
    for _ in range(5):
        aligned[:] = list(blocks.values())
        found = qjax.fundamental_matrices(**dict(zip(blocks, aligned, strict=True)))
        aligned[:, ::-1] = 0
        np.testing.assert_array_equal(found.R, expected)


def test_a_masked_entry_makes_its_point_invalid():
    up = np.ma.array([0.5, 0.5], mask=[False, True])[:, None, None]
    assert qjax.fundamental_matrices(down=1.0, local=-1.5, up=up).status.name.tolist() == ["ok", "invalid"]


def test_the_blocks_of_a_rounded_map_pass(kernel):
    d0, d1 = np.array([[-1.002, 1.002], [0.0, -225.8]]), np.array([[0.0, 0.0], [223.5, 2.258]])
    qjax.MAP(d0, d1)
    service = 2 * np.eye(2)
    levels = [qjax.Level(local=d0, up=d1), qjax.Level(down=service, local=d0 - service, up=d1)]
    rate = float(qjax.MAP(d0, d1).rate)
    assert_allclose(qjax.solve_qbd(levels, "p_empty").measures["p_empty"], 1 - rate / 2, rtol=1e-12)
    assert qjax.fundamental_matrices(down=service, local=d0 - service, up=d1).ok


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qjax.solve_qbd([qjax.Level(local=0.7, up=0.3), qjax.Level(down=0.5, local=0.2, up=0.3)]), "P - I"),
        (lambda: qjax.fundamental_matrices(down=0.5, local=0.2, up=0.3), "Pass P - I"),
        (lambda: qjax.fundamental_matrices(down=np.eye(2), local=-np.eye(3), up=np.eye(2)), "down has the shape"),
        (lambda: qjax.fundamental_matrices(down=2, local=-2, up=1), "row 1 of the blocks sums to 1"),
        (lambda: qjax.fundamental_matrices(down=2, local=-1, up=-1), "row 1 of up has the rate -1"),
        (lambda: qjax.fundamental_matrices(down=1, local=np.zeros((1001, 1001)), up=1), "limit is 1,000"),
        (lambda: qjax.solve_qbd([np.eye(2)]), "list of qjax.Level"),
        (lambda: qjax.solve_qbd([qjax.Level(local=-1, up=1), qjax.Level(local=-1, up=1)]), "Level 1 needs its `down`"),
        (lambda: qjax.solve_qbd([qjax.Level(local=-1, up=[[1, 0]]), qjax.Level(down=1, local=-1)]), "up of level 0"),
        (lambda: qjax.solve_qbd([qjax.Level(**level) for level in random_levels(np.random, (1, 2))]), "Add a level"),
    ],
)
def test_a_wrong_call_names_its_cause(call, message):
    with pytest.raises(qjax.InputError, match=message):
        call()


def jumping_levels(steps, sizes):
    """Random blocks by step, of which those that lead down are the faster."""
    random, levels = np.random.default_rng(5), []
    for index, (own, size) in enumerate(zip(steps, sizes, strict=True)):
        shapes = {step: (size, sizes[min(index + step, len(sizes) - 1)]) for step in (0, *own)}
        blocks = {step: random.uniform(0.5, 1, shape) * (3 if step < 0 else 1) for step, shape in shapes.items()}
        blocks[0] -= np.diag(sum(block.sum(1) for block in blocks.values()))
        levels.append(blocks)
    return levels


@pytest.mark.parametrize(
    ("steps", "sizes", "cut"),
    [([(1, 8), (-1, 2), (-2, 1), (-1, 1), (-3, -1, 2)], [1, 2, 2, 2, 2], 120), ([(2,), (-1,), (-1,)], [1, 2, 3], 2)],
)
def test_jumps_against_a_cut_chain(steps, sizes, cut):
    levels = jumping_levels(steps, sizes)
    first = np.cumsum([0, *(sizes[min(level, len(sizes) - 1)] for level in range(cut + 1))])
    generator = np.zeros((first[-1], first[-1]))
    for level in range(cut + 1):
        for step, block in levels[min(level, len(levels) - 1)].items():
            if (to := level + step) <= cut:
                generator[first[level] : first[level + 1], first[to] : first[to + 1]] = block
    states = stationary(generator)
    pmf, level = np.add.reduceat(states, first[:-1]), np.arange(cut + 1)
    right = {"mean_level": pmf @ level, "level_moment(3)": pmf @ level**3}
    right |= {f"level_tail({k})": pmf[k + 1 :].sum() for k in (1, 9, 10, 11)}
    right |= {f"level_quantile({q})": np.searchsorted(pmf.cumsum(), q) for q in (0.5, 0.999, 0.9997, 0.9999)}
    solution = qjax.solve_qbd([qjax.Level(local=it.pop(0), jumps=it) for it in levels], list(right))
    assert_allclose(list(solution.measures.values()), list(right.values()), rtol=1e-10)
    highest = min(cut, 16)
    assert_allclose(solution.level_probabilities(highest), pmf[: highest + 1], rtol=1e-10)
    assert_allclose(solution.state_probabilities(highest), states[first[highest] : first[highest + 1]], rtol=1e-10)
    assert len(solution.states(highest)) == sizes[-1]


@pytest.mark.parametrize(
    ("jumps", "message"),
    [({-2: 1}, "does not exist"), ({1: 1}, "same block"), ({2.5: 1}, "whole numbers"), ({10**9: 1}, "too long")],
)
def test_bad_jumps_are_refused(jumps, message):
    with pytest.raises(qjax.InputError, match=message):
        qjax.solve_qbd([qjax.Level(local=-1, up=1), qjax.Level(down=5, local=-7, up=1, jumps=jumps)])
