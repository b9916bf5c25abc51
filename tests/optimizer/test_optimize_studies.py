"""`qjax optimize`, [optimize] in a sweep, and the examples in sweeps/."""

import json
import os
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from stored import run, write_study

import qjax

SWEEPS = Path(__file__).parents[2] / "sweeps"
OPTIMA = json.loads((Path(__file__).parents[1] / "reference" / "optima.json").read_text())
ENERGY = (SWEEPS / "optimize_energy.toml").read_text()


def example(name, **changes):
    return tomllib.loads((SWEEPS / f"optimize_{name}.toml").read_text()) | changes


@pytest.mark.parametrize(("name", "case"), [("delayed_vacation", 0), ("reserve_channel", 2), ("n_policy", 3)])
def test_the_examples_find_the_reference_optima(name, case):
    found = qjax.optimize(example(name, measures=[]))
    assert found.cost == pytest.approx(OPTIMA[case]["cost"], rel=1e-9)
    assert found.best == pytest.approx(OPTIMA[case]["best"], rel=1e-4)


def test_the_script_with_optax_finds_the_reference_optimum(capsys):
    script = runpy.run_path(str(SWEEPS / "optimize_with_optax.py"))
    assert capsys.readouterr().out.startswith("N = 8,")
    assert script["least"] == pytest.approx(OPTIMA[3]["cost"], rel=1e-6)


def test_the_best_delay_is_none_or_infinite():
    found = qjax.optimize(example("delay_length", measures=[]))
    assert found.ok.all()
    # A cycle is an M/M/1 queue until a delay runs out, and then K arrivals, one vacation and a busy period.
    lam, rho, K, late = 4, 4 / 6, np.arange(1, 61), 4 / 0.7
    theta1, C1 = np.geomspace(0.001, 1000, 25)[:, None], found.points["C1"][:, None, None]
    delayed, away = lam / theta1, K + late
    extra_waiting = K * (K - 1) / 2 + K * late + late**2
    cycle = (1 - rho) * (C1 * delayed - 2 * away + 200 * lam) + extra_waiting
    costs = (cycle / (delayed + away) + 5 * rho + rho / (1 - rho)).min(-1)
    assert costs.argmin(-1).tolist() == [0, 0, 0, 24, 24]
    assert found.binding_bounds["theta1"].tolist() == ["low", "low", "low", "high", "high"]
    assert_allclose(found.cost, costs.min(-1), rtol=1e-10)


def test_the_command_prints_json_or_a_table():
    result = run("optimize", SWEEPS / "optimize_energy.toml", "--json")
    assert (result.exit_code, result.stderr) == (0, "")
    answer = json.loads(result.stdout)
    assert (answer["status"], answer["converged"]) == ("ok", True)
    assert answer["cost"] == pytest.approx(OPTIMA[4]["cost"], rel=1e-9)
    assert answer["best"] == pytest.approx(OPTIMA[4]["best"], rel=1e-4)
    assert 0.14 - 1e-9 < answer["measures"]["mean_wait"] <= 0.14
    assert answer["binding_constraints"] == {"mean_wait <= 0.14": True}
    text = run("optimize", SWEEPS / "optimize_energy.toml").stdout
    assert re.search(r"cost +0\.52680388", text) and re.search(r"mean_wait <= 0\.14 +binds", text)


@pytest.mark.parametrize("lam", [15, 20], ids=["too slow", "unstable"])
def test_an_infeasible_problem_is_no_answer(tmp_path, lam):
    result = run("optimize", write_study(tmp_path, ENERGY.replace("lam = 11.0", f"lam = {lam}")), "--json")
    answer = json.loads(result.stdout)
    assert (result.exit_code, answer["status"], answer["cost"]) == (1, "infeasible", None)
    assert answer["best"] == {"eta": None, "theta": None}
    assert "No policy within the bounds" in result.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ENERGY.replace("p_slow", "p_slwo"), "Did you mean 'p_slow'"),
        (ENERGY.replace("0.002/eta", "__import__(eta)"), "Unknown function"),
        (ENERGY.replace("0.002/eta", "eta**9**9"), "too large"),
        (ENERGY + "starts = 0", "starts"),
        (ENERGY + "[constants]\ncost = 1", "column 'cost'"),
        (ENERGY.partition("[optimize]")[0] + "eta = 1\ntheta = 0.5", "no [optimize] table"),
    ],
    ids=["name", "call", "power", "starts", "column", "no table"],
)
def test_a_bad_study_is_refused(tmp_path, text, message):
    result = run("optimize", write_study(tmp_path, text))
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_study_takes_no_second_cost_and_no_column_twice(tmp_path):
    with pytest.raises(qjax.InputError, match="lam cannot be given beside a study"):
        qjax.optimize(SWEEPS / "optimize_energy.toml", lam=3)
    with pytest.raises(qjax.InputError, match="column 'converged'"):
        qjax.sweep(example("energy", columns={"converged": "cost"}), tmp_path / "out", progress=False)


def test_each_device_takes_a_share_of_the_descents():
    script = """if True:
        import numpy as np, qjax
        from qjax.analysis import use_device
        from qjax.optimizer.steps import descent
        compiled, used = descent._compiled, set()
        def watched(*arguments):
            outcome = compiled(*arguments)
            used.add(frozenset(outcome.cost.devices()))
            return outcome
        descent._compiled = watched
        with use_device("cpu"):
            found = qjax.optimize(
                "mmc", minimize="mean_in_system + mu", over={"mu": (1, 9)}, lam=[1, 4], c=1, measures=[], starts=2
            )
        np.testing.assert_allclose(found.cost, [3, 8], rtol=1e-9)
        assert [len(devices) for devices in used] == [1, 1], used
    """
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)


def test_a_swept_limit_gives_a_trade_off_curve(tmp_path):
    study = example("trade_off", columns={"twice": "2 * cost"})
    qjax.sweep(study, tmp_path / "out", chunk_size=12, progress=False)
    table = pd.read_parquet(tmp_path / "out")
    bounds = [f"{name}_at_{side}" for name in ("eta", "theta") for side in ("low", "high")]
    policy = ["eta", "theta", "cost", "converged", *bounds, "constraint_1_binds"]
    assert list(table) == ["point", "limit", *policy, "mean_wait", "twice", "status"]

    least_wait = qjax.solve(study["model"], ["mean_wait"], eta=5, theta=0.95, **study["params"]).measures["mean_wait"]
    assert table["status"].tolist() == np.where(table["limit"] > float(least_wait), "ok", "infeasible").tolist()
    curve = table[table["converged"]]
    assert 0 < len(curve) < len(table)
    assert (curve["mean_wait"] <= curve["limit"]).all() and (np.diff(curve["cost"]) < 1e-12).all()
    assert (curve["constraint_1_binds"] == (curve["mean_wait"] > curve["limit"] - 1e-8)).all()
    assert curve.set_index("limit")["cost"][0.14] == pytest.approx(OPTIMA[4]["cost"], rel=1e-9)
    assert_allclose(table["twice"], 2 * table["cost"])
