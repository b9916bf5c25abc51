"""The values that a separate NumPy program computed, and those that the thesis prints."""

import collections

import numpy as np
import pytest
from examples import reference

import qjax

MODELS = sorted({point["model"] for point in reference("points")})


def check(point):
    solution = qjax.solve(point["model"], **point["params"])
    assert solution.status == "ok"
    for name, value in point["measures"].items():
        assert solution.measures[name] == pytest.approx(value, rel=1e-8, abs=0), name


@pytest.mark.parametrize("model", MODELS)
def test_every_point(model):
    for point in reference("points"):
        if point["model"] == model:
            check(point)


@pytest.mark.parametrize("model", MODELS)
def test_a_point_on_the_portable_kernel(model, monkeypatch):
    monkeypatch.setenv("QJAX_KERNEL", "portable")
    check(next(point for point in reference("points") if point["model"] == model))


@pytest.mark.parametrize("chapter", "23457")
def test_published_tables(chapter):
    groups = collections.defaultdict(list)
    for cell in reference("published"):
        if cell["table"][0] == chapter:
            groups[cell["model"], cell["params"].get("arrivals"), cell["params"].get("service")].append(cell)
    assert groups
    for (model, *_), cells in groups.items():
        params = {name: [cell["params"][name] for cell in cells] for name in cells[0]["params"]}
        params |= {name: values[0] for name, values in params.items() if isinstance(values[0], str)}
        measures = qjax.solve(model, sorted({cell["measure"] for cell in cells}), **params).measures
        for row, cell in enumerate(cells):
            value = np.asarray(measures[cell["measure"]])[row]
            assert value == pytest.approx(cell["computed"], rel=1e-8, abs=0), cell
            last_place = 10.0 ** -len(cell["printed"].partition(".")[2])
            assert (abs(value - float(cell["printed"])) <= last_place * (1 + 1e-9)) == cell["reproduced"], cell


def test_the_number_of_cells():
    assert collections.Counter(cell["reproduced"] for cell in reference("published")) == {True: 725, False: 357}


@pytest.mark.parametrize("case", [case for case in reference("distributions") if "p_wait_exceeds" in case])
def test_waiting_time_tails(case, kernel):
    tails = 1 - qjax.solve(case["model"], [], **case["params"]).wait_cdf(case["times"])
    np.testing.assert_allclose(tails, case["p_wait_exceeds"], rtol=1e-6)
