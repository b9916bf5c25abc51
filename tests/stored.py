"""A small study with a closed form, and helpers, for the tests of stored results."""

import numpy as np
from click.testing import CliRunner

from qjax.cli import main

# Stand-bys as fast as the servers make this an M/M/2 queue with mu = 1, whatever alpha is.
STUDY = """
model = "standby"
measures = ["mean_in_system", "p_empty"]

[params]
mu = 1.0
nu = 1.0
beta = 1.0

[sweep]
alpha = [2.0, 0.5, 1.0]
lam = { from = 0.25, to = 2.5, count = 10 }
"""
# A user's own M/M/1 queue.
MODEL_FILE = """
import qjax


def transitions(s, p):
    yield qjax.Transition("arrival", p.lam, n=s.n + 1)
    if s.n > 0:
        yield qjax.Transition("departure", p.mu, n=s.n - 1)


queue = qjax.Model(
    "queue",
    parameters={"lam": qjax.Real("Arrival rate, λ."), "mu": qjax.Real("Service rate.")},
    start={"n": 0},
    transitions=transitions,
    measures={"mean_in_system": qjax.Mean(lambda s, p: s.n)},
)
"""
CHUNK_SIZE = 8
ALPHA = np.repeat([2.0, 0.5, 1.0], 10)
LAM = np.tile(np.arange(1, 11) / 4, 3)


def mm2_mean(lam):
    load = np.where(np.asarray(lam) < 2, lam, np.nan) / 2
    return 2 * load / (1 - load**2)


def assert_whole(table):
    """The table is that of STUDY, with every point in order."""
    assert list(table.columns) == ["point", "alpha", "lam", "mean_in_system", "p_empty", "status"]
    assert table["point"].tolist() == list(range(30))
    np.testing.assert_array_equal(table["alpha"], ALPHA)
    np.testing.assert_allclose(table["lam"], LAM, rtol=1e-15)
    np.testing.assert_allclose(table["mean_in_system"], mm2_mean(LAM), rtol=1e-11)
    assert table["status"].tolist() == ["ok" if lam < 2 else "unstable" for lam in LAM]


def chunks(folder):
    return sorted(folder.glob("*.parquet"))


def snapshot(folder):
    """What is needed to tell that no visible file was written again."""
    return {path.name: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.glob("[!.]*")}


def run(*arguments):
    """Run a command in this process. An exception that would be a traceback fails the test."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def write_study(folder, text=STUDY):
    path = folder / "study.toml"
    path.write_text(text)
    return path
