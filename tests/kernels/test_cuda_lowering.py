"""The GPU path, lowered with no GPU: it must not lean on the host or on a CPU's libraries."""

import re

import jax
import numpy as np
import pytest

import qjax
from qjax.optimizer.steps import descent

PARAMS = {"arrivals": "MNA", "service": "ERS", "lam": 1.0, "mu": 1.5, "theta": 0.6}


def assert_lowers_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert not {call for call in calls if re.search("qjax|lapack|callback|cpu", call, re.IGNORECASE)}


def measures(eta):
    names = ["mean_wait", "mean_slow_period", "wait_quantile(0.9)"]
    return sum(qjax.solve("n_policy_working_vacation", names, N=3, eta=eta, **PARAMS).measures.values()).sum()


@pytest.mark.parametrize("function", [measures, jax.grad(measures)], ids=["solve", "gradient"])
def test_a_solve_and_its_gradient_lower(function):
    assert_lowers_for_cuda(function, np.array([0.5, 1.0]))


def test_the_optimisers_loop_lowers(monkeypatch):
    class Reached(Exception):
        pass

    def stop_at_the_loop(run, kernel, machine, *arguments):
        if run is descent.run_descents:
            raise Reached(machine, arguments)
        return compiled(run, kernel, machine, *arguments)

    compiled = descent._compiled
    monkeypatch.setattr(descent, "program_of", lambda *_: None)  # as on a card
    monkeypatch.setattr(descent, "_compiled", stop_at_the_loop)
    goal = {"minimize": "mean_wait + eta", "subject_to": ["p_slow >= 0.1"], "over": {"eta": [0.1, 2], "N": [1, 4]}}
    with pytest.raises(Reached) as reached:
        qjax.optimize({"model": "n_policy_working_vacation", "params": PARAMS, "optimize": goal})
    machine, arguments = reached.value.args
    leaves, tree = jax.tree.flatten(arguments)
    assert_lowers_for_cuda(lambda *leaves: tuple(descent.run_descents(machine, *tree.unflatten(leaves))), *leaves)
