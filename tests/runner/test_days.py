"""An interval report that is read as days."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import qjax
from qjax.cli import main

LEVEL = "service_level(15)"
LEVELS = [0.975019289, 0.939069788, 0.842743395, 0.654482111, 0.380489336, 0.231013849]
DAY = pd.DataFrame(
    {
        "Time": ["22:00", "23:00", "00:00", "01:00", "02:00", "03:00"],
        "calls": [4, 8, 12, 10, 6, 3],
        "c": [4, 7, 10, 10, 7, 4],
        "aht": 60,
    }
)
STUDY = """
model = "erlang_a"
points = "{report}"
[day]
length = 60
start = "Time"
by = "Queue"
[derived]
lam = "calls / 60"
mu = "1 / aht"
gamma = "1 / 120"
"""
pytestmark = pytest.mark.filterwarnings("ignore:These columns")


def study(report, **day):
    derived = {"lam": "calls / 60", "mu": "1 / aht", "gamma": "1 / 120"}
    return {"model": "erlang_a", "points": report, "measures": [LEVEL], "derived": derived, "day": {"length": 60} | day}


@pytest.mark.parametrize("report", ["report.csv", "report.xlsx"])
def test_queues_whose_rows_alternate_are_days_of_their_own(report, tmp_path):
    rows = pd.concat([DAY.assign(Queue="sales"), DAY.assign(Queue="bad", calls=-1)]).sort_index(kind="stable")
    (rows.to_csv if report.endswith("csv") else rows.to_excel)(tmp_path / report, index=False)
    (tmp_path / "day.toml").write_text(f'measures = ["{LEVEL}"]' + STUDY.format(report=report))
    qjax.sweep(tmp_path / "day.toml", tmp_path / "out", chunk_size=5, progress=False)
    table = qjax.load(tmp_path / "out")
    assert table["status"].tolist() == ["ok", "invalid"] * 6
    assert table["time"][::2].tolist() == [0, 60, 120, 180, 240, 300]
    assert_allclose(table[LEVEL][::2], LEVELS, atol=1e-8)


def test_a_sweep_beside_the_report_and_an_interval_with_no_calls():
    quiet = DAY.assign(calls=[4, 8, 12, 10, 6, 0], aht=[60] * 5 + [0]).rename(columns={"c": "agents"})
    swept = study(quiet) | {"sweep": {"extra": [0, 1]}, "columns": {"misses": f"calls * (1 - {LEVEL})"}}
    swept["derived"]["c"] = "agents + extra"
    table = qjax.sweep(swept, progress=False)
    assert (table["status"] == "ok").all() and (table[LEVEL][1::2].to_numpy() > table[LEVEL][::2]).all()
    assert_allclose(table["misses"][:10:2], DAY["calls"][:5] * (1 - np.array(LEVELS[:5])), atol=1e-7)


def test_a_day_runs_on_dask():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "processes": False, "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        table = qjax.sweep(study(DAY), scheduler=client, chunk_size=4, progress=False)
    assert_allclose(table[LEVEL], LEVELS, atol=1e-8)


def test_a_supplied_measure_gives_way_to_a_column():
    over_time = {"model": "mmc", "params": {"lam": 1, "mu": 1, "c": 1}, "transient": {"times": [0]}}
    assert qjax.sweep(over_time | {"columns": {"p_abandon": "p_empty"}}, progress=False)["p_abandon"].tolist() == [1]
    assert qjax.sweep(over_time | {"measures": ["service_level(1)"]}, progress=False)["service_level(1)"][0] == 1


def test_the_commands_plan_a_day_and_draw_it(tmp_path):
    DAY[:3].assign(Queue="sales", calls=[3, 7, 2]).drop(columns="c").to_csv(tmp_path / "report.csv", index=False)
    plan = f'[optimize]\nminimize = "c"\nsubject_to = ["{LEVEL} >= 0.8"]\nover = {{ c = [1, 12] }}\n'
    (path := tmp_path / "day.toml").write_text(STUDY.format(report="report.csv") + plan)
    printed = CliRunner().invoke(main, ["optimize", str(path)])
    assert printed.exit_code == 0 and LEVEL in printed.output and "0.81500" in printed.output, printed.output
    assert CliRunner().invoke(main, ["sweep", str(path), "-o", str(tmp_path / "out")]).exit_code == 0
    assert qjax.load(tmp_path / "out")["c"].tolist() == [2, 5, 6]
    drawn = CliRunner().invoke(main, ["plot", str(tmp_path / "out"), "-o", str(tmp_path / "day.png")])
    assert drawn.exit_code == 0 and (tmp_path / "day.png").exists(), drawn.output
    demand, staff, level = (axes.lines[0].get_ydata() for axes in qjax.plot(tmp_path / "out").axes)
    assert_allclose([demand * 60, staff, level], [[3, 7, 2], [2, 5, 6], [0.858620, 0.815001, 0.860798]], atol=1e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (study(DAY.drop(index=2), start="Time"), "01:00 is not the interval after 23:00"),
        (study(pd.concat([DAY, DAY]), start="Time"), "tells them apart"),
        (study(DAY, by="Queue"), "by: Unknown column"),
        (study(DAY, length=0), "must last some time"),
        (study(DAY) | {"sensitivities": ["aht"]}, "cannot be in one study"),
    ],
)
def test_bad_days(given, message):
    with pytest.raises(qjax.InputError, match=message):
        qjax.sweep(given, progress=False)
