"""A policy that could not be solved is never taken for one that is infeasible."""

import numpy as np
import pytest

import qjax

# With three servers the load is too near 1 to be solved, though the queue is stable.
QUEUE = {"lam": 3 - 1e-11, "mu": 1.0}


@pytest.mark.parametrize(
    ("model", "fixed"), [("mmc", QUEUE), ("map_ph_c", QUEUE | {"arrivals": "EXA", "service": "EXS"})]
)
def test_a_cheaper_policy_with_no_answer_is_reported(model, fixed):
    found = qjax.optimize(model, minimize="c", over={"c": (2, 5)}, subject_to=["mean_wait <= 1e12"], **fixed)
    assert (found.status, found.best["c"]) == ("not_converged", 4)
    assert np.isnan(found.neighbours["c-1"])


def test_a_policy_with_no_answer_does_not_matter_if_it_is_known_to_be_dearer_or_ruled_out():
    found = qjax.optimize("mmc", minimize="-c", over={"c": (2, 5)}, subject_to=["mean_wait <= 1e12"], **QUEUE)
    assert (found.status, found.best["c"]) == ("ok", 5)
    found = qjax.optimize("mmc", minimize="c + mean_wait", over={"c": (2, 5)}, subject_to=["c >= 4"], **QUEUE)
    assert (found.status, found.best["c"]) == ("ok", 4)


def test_a_problem_is_infeasible_only_if_every_policy_had_an_answer():
    found = qjax.optimize(
        "mmc", minimize="c", over={"c": (2, 5)}, subject_to=["mean_wait >= 100"], lam=[3 - 1e-11, 3.0], mu=1.0
    )
    assert found.status.name.tolist() == ["not_converged", "infeasible"]
