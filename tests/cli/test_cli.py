import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from stored import CHUNK_SIZE, MODEL_FILE, assert_whole, run, write_study

import qjax
from qjax.analysis import list_measures
from qjax.models import BUILT_IN
from qjax.studies.study import read_study

SWEEPS = Path(__file__).parents[2] / "sweeps"
# An M/M/2 queue, once lam is given.
MM2 = ["standby", "mu=1", "nu=1", "alpha=1", "beta=1"]


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_solve_prints_a_table_or_json():
    table = run("solve", *MM2, "lam=1")
    assert (table.exit_code, table.stderr) == (0, "")
    rows = dict(line.split() for line in table.stdout.splitlines())
    assert (rows["status"], rows["mean_in_system"]) == ("ok", "1.333333333")
    answer = strict_json(run("solve", *MM2, "λ=1,0", "--json").stdout)
    assert answer["status"] == "ok"
    assert answer["measures"].keys() == rows.keys() - {"status"}
    assert answer["measures"]["mean_wait"] == pytest.approx(1 / 3, rel=1e-12)


def test_an_unstable_point_is_no_answer():
    result = run("solve", *MM2, "lam=3", "--json")
    assert result.exit_code == 1
    answer = strict_json(result.stdout)
    assert (answer["status"], set(answer["measures"].values())) == ("unstable", {None})
    assert "grows without bound" in result.stderr


@pytest.mark.parametrize(
    "service",
    [
        "ers",
        "{alpha = [1, 0], T = [[-2, 2], [0, -2]]}",
        '{"alpha": [1, 0], "T": [[-2, 2], [0, -2]]}',
        '{alpha = [1, 0], T = [["-mu", "mu"], [0, "-mu"]]}',
    ],
)
def test_solve_takes_a_process_by_name_or_as_a_table(service):
    # With theta = 1 the slow mode is not slow, which leaves M/E2/1 and the Pollaczek-Khinchine mean.
    point = ["arrivals=EXA", f"service={service}", "lam=0.5", "mu=1", "eta=1", "theta=1", "N=3"]
    result = run("solve", "n_policy_working_vacation", *point, "-m", "mean_wait", "--measure", "P_empty", "--json")
    assert strict_json(result.stdout)["measures"] == pytest.approx({"mean_wait": 0.75, "p_empty": 0.5}, rel=1e-11)


def test_solve_takes_vectors_and_matrices():
    point = ["lam=1", "mu=[2, 2]", "first=[.5, .5]", "handover=[[0,1],[1,0]]"]
    result = run("solve", "replacing_servers", *point, "-m", "mean_in_system", "--json")
    assert strict_json(result.stdout)["measures"] == pytest.approx({"mean_in_system": 1}, rel=1e-12)


def test_a_users_model_is_solved_and_described(tmp_path):
    (tmp_path / "queue.py").write_text(MODEL_FILE)
    model = f"{tmp_path / 'queue.py'}:queue"
    answer = strict_json(run("solve", model, "lam=3", "mu=4", "--json").stdout)
    assert answer["measures"]["mean_in_system"] == pytest.approx(3, rel=1e-12)
    assert "mean_in_system" in run("models", model).stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["slove"], "Did you mean 'solve'"),
        (["solve", "stanby"], "Did you mean 'standby'"),
        (["solve", "absent.py:queue"], "absent.py"),
        (["solve", *MM2], "lam"),
        (["solve", *MM2, "lam=-1"], "lam must be"),
        (["solve", *MM2, "lam=nan"], "lam"),
        (["solve", *MM2, "lam=fast"], "Expected a number"),
        (["solve", *MM2, "lam=[1,2]"], "qjax sweep"),
        (["solve", *MM2, "lam", "=", "1"], "name=value"),
        (["solve", *MM2, "lamb=1"], "Did you mean 'lam'"),
        (["solve", *MM2, "lam=1", "λ=2"], "given twice"),
        (["solve", *MM2, "lam=1", "-m", "mean_wiat"], "Did you mean 'mean_wait'"),
        (["solve", "replacing_servers", "mu=[1, 2"], "bracket"),
        (["solve", "replacing_servers", "mu=" + "[" * 5000], "nested"),
        (["solve", "replacing_servers", "mu=[null]"], "Expected a number"),
        (["solve", "replacing_servers", 'mu=["lam"]'], "uses lam"),
        (["models", "retrial_bufer"], "Did you mean 'retrial_buffer'"),
        (["sweep", "absent.toml", "--out", "out"], "absent.toml"),
        (["sweep", "study.toml", "--out", "study.toml"], "a file is in the way"),
        (["sweep", "study.toml"], "--out"),
        (["export", ".", "all.csv"], "holds no sweep"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(write_study(tmp_path).parent)
    result = run(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_an_absent_device_is_refused_before_anything_is_written(tmp_path):
    for command in (["solve", *MM2, "lam=1"], ["sweep", write_study(tmp_path), "--out", tmp_path / "out"]):
        result = run(*command, "--device", "gpu")
        assert result.exit_code == 2
        assert "gpu" in result.stderr.lower()
    assert not (tmp_path / "out").exists()


def test_sweep_shows_progress_and_ends_with_a_summary(tmp_path):
    command = ["sweep", write_study(tmp_path), "--out", tmp_path / "out", "--chunk-size", CHUNK_SIZE, "--device", "cpu"]
    result = run(*command)
    assert result.exit_code == 0
    assert "30/30" in result.stderr
    _, *counts, times = result.stdout.splitlines()
    assert dict(map(str.split, counts)) == {"ok": "21", "unstable": "9", "invalid": "0", "not_converged": "0"}
    assert times.startswith("Solve time")
    assert_whole(qjax.load(tmp_path / "out"))
    again = run(*command, "--quiet")
    assert (again.stderr, again.stdout.splitlines()[1:-1]) == ("", counts)


def test_models_and_info_and_help_describe_what_exists():
    assert [line.split()[0] for line in run("models").stdout.splitlines()] == list(BUILT_IN)
    for name, model in BUILT_IN.items():
        text = run("models", name).stdout
        assert all(parameter.describe() in text for parameter in model.parameters.values())
        assert all(f"\n  {measure.name}" in text for measure in list_measures(model))
    assert "kernel" in run("info").stdout.lower()
    assert all(
        f"\n  {name} " in run("--help").stdout for name in ("export", "info", "models", "plot", "solve", "sweep")
    )


def test_commands_import_only_what_they_need(tmp_path):
    script = """if True:
        import runpy, sys
        heavy = {"pandas", "pyarrow", "pydantic", "scipy", "optax", "matplotlib", "xarray", "distributed"}
        for command in (sys.argv[1], "sweep study.toml --out out", "sweep study.toml --out out"):
            sys.argv[1:] = command.split()
            try:
                runpy.run_module("qjax", run_name="__main__")
            except SystemExit as exit:
                print("imported", exit.code, *sorted(heavy & sys.modules.keys()))
    """
    point = "solve n_policy_working_vacation arrivals=MNA service=ERS lam=1 mu=2 eta=1 theta=0.5 N=3"
    write_study(tmp_path)
    output = subprocess.check_output([sys.executable, "-c", script, point], cwd=tmp_path, text=True)
    reports = [line for line in output.splitlines() if line.startswith("imported")]
    assert reports == ["imported 0", "imported 0 pyarrow", "imported 0 pyarrow"]


@pytest.mark.parametrize("name", sorted(BUILT_IN.keys() - {"mmc", "map_ph_c"}))
def test_each_published_model_has_a_study(name):
    study = read_study(SWEEPS / f"{name}.toml")
    assert study.model is BUILT_IN[name]
    assert 100 < study.design.size < 100_000


def test_the_main_study_has_a_million_points():
    study = read_study(SWEEPS / "million_points.toml")
    assert study.design.size == 1_000_000
    np.testing.assert_array_equal(study.design.axes["N"], np.arange(1, 51))
