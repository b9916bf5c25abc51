"""`qjax fit` on logs and histograms."""

import json
import re
import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from stored import run

from qjax.cli._replay import replayed_wait
from qjax.distributions import MAP


@pytest.fixture
def fit(tmp_path):
    def fit(lines, *options):
        (tmp_path / "log.csv").write_text("\n".join(map(str, lines)), encoding="utf-8")
        return run("fit", tmp_path / "log.csv", "--json", *([] if "-n" in options else ["-n", 1]), *options)

    return fit


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("header", "rows", "options"),
    [
        ("t", [1.7e9, 1.7e9 + 20, 1.7e9 + 90], ["--instants"]),
        ("t", ["23:59:30", "23:59:50", "00:01:00"], ["--instants"]),
        ("t", ["11:59:30 AM", "11:59:50 AM", "12:01:00 PM"], []),
        ("t", ["2026-02-28 23:59:30.5000000", "2026-02-28 23:59:50.5", "2026-03-01T00:01:00.5"], []),
        ("t", ["2026-03-29T01:59:30+01:00", "2026-03-29T00:59:50Z", "2026-03-29T03:01:00+0200"], []),
        ("t", ["31.01.2026 23:59:30", "31.01.2026 23:59:50", "01.02.2026 00:01:00"], []),
        ("t", ["3/2/26 23:59:30", "3/2/26 23:59:50", "3/3/26 0:01:00"], ["--dates", "month-first"]),
        ("t", ["[02/Mar/2026:09:00:00 +0000]", "2 Mar 2026 09:00:20 UTC", "Mar 2 2026 9:01:30 AM GMT"], []),
        ("d,t", ["2026-03-02,23:59:30", "2026-03-02,23:59:50", "2026-03-03,00:01:00"], ["--instants", "-c", "t"]),
    ],
)
def test_the_gaps_of_a_log(fit, header, rows, options, direction):
    found = json.loads(fit([header, *rows[::direction]], *options).stdout)
    assert_allclose([found["samples"], found["data"]["mean"], found["data"]["moment(2)"]], [2, 45, 2650])


def test_a_log_may_span_days_be_a_little_out_of_order_and_have_no_header(fit):
    rows = ["d,t", "2026-03-02,16:00:00", "2026-03-02,17:00:00", "2026-03-04,09:00:00"]
    assert json.loads(fit(rows, "--instants", "-c", "t", "--duration-unit", "hours").stdout)["data"]["mean"] == 20.5
    result = fit([f"2026-03-02 09:00:{second}" for second in (10, 20, 18, 30, 50)])
    assert (json.loads(result.stdout)["data"]["mean"], "out of order at line 3" in result.stderr) == (10, True)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (range(10, 99, 9), ["--kind", "map"], "only rises.*--instants"),
        (range(99, 10, -9), ["--kind", "map"], "only falls.*--instants"),
        ([*range(30), *range(30)], ["--kind", "map"], "only rises"),
        ([5, 90, 3, 70], ["--instants"], "far out of order"),
        (["09:00", "09:05", "09:07"], ["--instants"], "--clock hh:mm"),
        (["03/02/2026 9:00", "03/03/2026 9:00", "03/04/2026 9:30"], [], "line 3.*--dates"),
        (["2026-03-02 09:00Z", "2026-03-02 09:05"], [], "line 3.*time zone"),
        (["2026-02-28 09:00", "2026-02-30 09:05"], [], "line 3.*does not exist"),
        (["2026-02-28 09:00", "soon", "2026-02-28 09:05"], [], "line 3.*Expected a date"),
    ],
)
def test_a_doubtful_log_is_refused(fit, rows, options, message):
    result = fit(["t", *rows], *options)
    assert result.exit_code == 2
    assert re.search(message, result.stderr)


def test_sorted_times_are_fitted_with_a_warning_unless_they_are_said_to_be_gaps(fit):
    assert "--instants" in fit(range(10, 99, 9)).stderr
    assert fit(range(10, 99, 9), "--gaps").stderr == ""


LOWS, HIGHS, COUNTS = [0, 60, 120, 180, 300, 600], [60, 120, 180, 300, 600, ""], [85, 160, 140, 170, 115, 12]


@pytest.mark.parametrize(
    ("header", "bands"),
    [
        ("from,to", [f"{low},{high}" for low, high in zip(LOWS, HIGHS, strict=True)]),
        ("band", ["<60", "60-120", "120 to 180", "180–300", '"(300, 600]"', "600+"]),
        ("band", ["0-59", "60-119", "120-179", "180-299", "300-599", ">=600"]),
        ("band", ["0:00-1:00", "1:00-2:00", "2:00-3:00", "3:00-5:00", "5:00-10:00", "over 10:00"]),
        ("Bin", [*HIGHS[:-1], "More"]),
        ("seconds", LOWS),
    ],
)
def test_a_histogram_as_reports_write_it(fit, header, bands):
    rows = [f"{header},calls", *(f"{band},{count}" for band, count in zip(bands, COUNTS, strict=True)), "Total,682"]
    options = ["--kind", "histogram", "-n", 2, "--duration-unit", "seconds", "--totals", "skip"]
    found = json.loads(fit(rows, *options).stdout)
    assert (found["samples"], found["log_likelihood"]) == (682, pytest.approx(-1120.39136, abs=1e-5))


def test_a_histogram_is_printed_drawn_or_refused(fit, tmp_path):
    assert "could hold the starts or the ends" in fit(["t,n", "10,5", "20,6"], "--kind", "histogram").stderr
    assert "line 3: The band from 5" in fit(["a,b,n", "0,10,5", "5,20,6"], "--kind", "histogram").stderr
    fit(["n,to,from", "50,1,0", "25,2,1", "25,,2"])
    result = run("fit", tmp_path / "log.csv", "--kind", "histogram", "--plot", tmp_path / "fit.svg")
    assert_allclose(tomllib.loads(result.stdout)["service"]["T"], [[-np.log(2)]], rtol=1e-6)
    assert "<svg" in (tmp_path / "fit.svg").read_text()


def test_a_replay_of_even_gaps_is_the_d_m_1_queue():
    root = 0.2031878700  # of x = exp(-2 (1 - x))
    assert_allclose(replayed_wait(np.ones(7), 0.5), 0.5 * root / (1 - root), rtol=0.01)


def test_a_fit_that_misses_the_bursts_is_warned_of(fit):
    gaps = MAP.mmpp([[-0.1, 0.1], [0.3, -0.3]], [0.5, 6]).sample(5000)
    poisson, bursty = (fit(gaps, "--kind", "map", "-n", order) for order in (1, 2))
    waits = json.loads(poisson.stdout)["waits"]
    assert_allclose([it["fit"] for it in waits], [it["load"] ** 2 / (1 - it["load"]) * gaps.mean() for it in waits])
    assert (poisson.stderr.count("more than a factor of 1.5"), bursty.stderr) == (2, "")
