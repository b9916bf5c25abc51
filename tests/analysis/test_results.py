"""Tables, printing and wrong names, for every kind of result. The queue is M/M/1 unless a test says otherwise."""

import pickle

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import qjax

LAM, MU = np.array([0.25, 0.5, 1.5]), np.array([1.0, 2.0])
EMPTY = np.where(MU[:, None] > LAM, 1 - LAM / MU[:, None], np.nan)
STATUS = np.where(np.isnan(EMPTY), "unstable", "ok")


def solve(**params):
    return qjax.solve("mmc", "p_empty", c=1, **params)


def along(dim, values, labels=None):
    return xr.DataArray(values, dims=dim, coords=None if labels is None else {dim: labels})


@pytest.fixture(scope="module")
def results():
    point = {"lam": [0.25, 0.5], "mu": 1.0, "c": 1}
    study = {"model": "mmc", "measures": ["p_empty"], "params": {"c": 1}, "sweep": {"lam": point["lam"]}}
    return {
        "Solution": qjax.solve("mmc", "p_empty", **point),
        "Transient": qjax.transient("mmc", [0, 500], measures="p_empty", **point),
        "Simulation": qjax.simulate("mmc", "p_empty", events=5000, **point),
        "Optimum": qjax.optimize(study | {"optimize": {"minimize": "mu + mean_in_system", "over": {"mu": [0.6, 3]}}}),
    }


def test_a_table_has_a_row_for_each_point_and_a_grid_a_dimension_for_each_axis():
    solution = solve(lam=LAM, mu=MU[:, None])
    table = solution.to_pandas()
    assert list(table) == ["mu", "lam", "p_empty", "status"]
    assert_allclose(table[["mu", "lam", "p_empty"]], np.c_[np.repeat(MU, 3), np.tile(LAM, 2), EMPTY.ravel()])
    assert table["status"].tolist() == STATUS.ravel().tolist()
    grid = solution.to_xarray()
    assert grid["p_empty"].dims == ("mu", "lam")
    assert grid["p_empty"].sel(mu=2, lam=0.5) == pytest.approx(0.75)
    assert grid["lam"].long_name == "Arrival rate"
    lam, mu = np.meshgrid(LAM, MU)
    xr.testing.assert_identical(solve(lam=lam, mu=mu).to_xarray(), grid)


def test_one_point_no_point_and_parameters_that_share_an_axis():
    assert solve(lam=0.5, mu=1.0).to_pandas().to_dict("records") == [{"p_empty": pytest.approx(0.5), "status": "ok"}]
    assert solve(lam=0.5, mu=1.0).to_xarray()["status"] == "ok"
    for one in ([0.5], along("lam", [0.5])):
        assert solve(lam=one, mu=1.0).to_pandas()[["lam", "status"]].values.tolist() == [[0.5, "ok"]]
    assert solve(lam=[], mu=1.0).to_pandas().shape == (0, 3)
    grid = solve(lam=[0.25, 0.5], mu=MU).to_xarray()
    assert grid["lam"].dims == grid["mu"].dims == grid["p_empty"].dims == ("dim_0",)


def test_data_arrays_broadcast_by_name():
    grid = solve(mu=along("speed", MU, ["slow", "fast"]), lam=along("hour", LAM)).to_xarray()
    assert_allclose(grid["p_empty"].transpose("speed", "hour"), EMPTY)
    assert grid["mu"].sel(speed="fast") == 2
    # The same two dimensions in opposite orders.
    mu, lam = xr.broadcast(along("speed", MU), along("hour", LAM))
    table = solve(mu=mu, lam=lam.T).to_pandas()
    assert list(table) == ["speed", "hour", "lam", "mu", "p_empty", "status"]
    assert_allclose(table["p_empty"], EMPTY.ravel())


def test_a_dimension_may_have_the_name_of_a_parameter():
    grid = solve(mu=along("mu", MU, ["slow", "fast"]), lam=along("lam", LAM)).to_xarray()
    assert grid["p_empty"].sel(mu="fast", lam=0.5) == pytest.approx(0.75)
    assert grid["mu_value"].values.tolist() == [1, 2]


def test_a_vector_keeps_its_own_last_dimension():
    mu = xr.DataArray([[1.0, 1.0], [2.0, 2.0]], dims=("speed", "server"))
    others = {"first": along("server", [0.5, 0.5]), "handover": np.eye(2)}
    solution = qjax.solve("replacing_servers", "p_empty", mu=mu, lam=along("hour", LAM), **others)
    assert_allclose(solution.to_xarray()["p_empty"].transpose("speed", "hour"), EMPTY)
    assert solution.to_pandas()["mu[1]"].tolist() == [1, 1, 1, 2, 2, 2]


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"lam": along("a", MU, [1, 2]), "mu": along("a", MU, [2, 1])}, "same coordinates"),
        ({"lam": along("a", LAM), "mu": along("a", MU)}, "same length"),
        ({"lam": along("a", MU), "mu": along("b", MU), "capacity": [3, 4]}, "capacity has axes with no names"),
        ({"lam": along("status", MU), "mu": 1.0}, "names a result"),
    ],
)
def test_names_that_cannot_be_matched_are_refused(params, message):
    with pytest.raises(qjax.InputError, match=message):
        solve(**params).to_xarray()


def test_labels_pass_through_jit_and_vmap():
    solution = jax.jit(jax.vmap(lambda mu: solve(lam=along("hour", LAM, list("abc")), mu=mu)))(MU)
    assert_allclose(solution.to_xarray()["p_empty"].sel(hour=list("abc")).transpose("mu", "hour"), EMPTY)
    assert_allclose(solution.error_bound, np.zeros((2, 3)))
    assert "p_empty = " in repr(jax.tree.map(np.shape, solution))


def test_the_tables_of_the_other_results(results):
    over_time = results["Transient"].to_xarray()
    assert over_time["p_empty"].dims == ("lam", "time")
    assert_allclose(over_time["p_empty"], [[1, 0.75], [1, 0.5]], rtol=1e-6)
    assert list(results["Transient"].to_pandas()) == ["lam", "time", "p_empty", "error_bound", "status"]
    runs = results["Simulation"].to_pandas()
    assert (abs(runs["p_empty"] - [0.75, 0.5]) < 2 * runs["p_empty_half_width"]).all()
    best = results["Optimum"].to_xarray()
    assert_allclose(best["mu"], best["lam"] + np.sqrt(best["lam"]), rtol=1e-6)


@pytest.mark.parametrize("kind", ["Solution", "Transient", "Simulation", "Optimum"])
def test_each_result_prints_pickles_and_helps_with_a_wrong_name(results, kind):
    result = pickle.loads(pickle.dumps(results[kind]))
    assert type(result) is getattr(qjax, kind)
    assert result.ok.all()
    heading, *lines = repr(result).splitlines()
    assert heading == f"{kind} of mmc, shape (2,): 2 ok"
    assert [line.split()[0] for line in lines] == [it for it in result.to_pandas() if not it.endswith("half_width")]
    assert "<th>lam</th><td>0.25</td>" in result._repr_html_()
    with pytest.raises(AttributeError, match="Did you mean 'measures'"):
        _ = result.mesures
    with pytest.raises(AttributeError, match=r"measures\['p_empty'\]"):
        _ = result.p_empty


def test_a_large_batch_prints_its_ends_and_labels_are_not_markup():
    labels = [f"<b>{it}" for it in range(7)]
    solution = solve(lam=along("shop", np.arange(1, 8) / 4, labels), mu=1.0)
    heading, _, lam, *_ = repr(solution).splitlines()
    assert heading.endswith("3 ok, 4 unstable")
    assert lam.split() == ["lam", "0.25", "0.5", "0.75", "...", "1.25", "1.5", "1.75"]
    assert "<b>" not in solution._repr_html_()


def test_a_solution_pickled_without_a_bound_or_labels_still_works(results):
    old = object.__new__(qjax.Solution)
    vars(old).update({name: vars(results["Solution"])[name] for name in ("measures", "status", "_problem")})
    assert old.error_bound.tolist() == [0, 0]
    assert_allclose(jax.tree.map(np.asarray, old).to_pandas()["p_empty"], [0.75, 0.5])
