"""Makes data/second-release/. Run it with that release (commit 58585b4) installed, and never with a later one."""

import contextlib
import pickle
import sys
import tempfile
from pathlib import Path
from types import CodeType

import cloudpickle
import numpy as np
import xarray
from released_studies import DATA, SWEEPS, results

import qjax


def impatient(s, p):
    yield qjax.Transition("arrival", p.arrivals, n=s.n + 1)
    yield qjax.Transition("departure", p.mu * np.minimum(s.n, p.c), n=s.n - 1)
    yield qjax.Transition("abandon", p.mu * np.maximum(s.n - p.c, 0), n=s.n - 1)


model = qjax.Model(
    "impatient",
    parameters={"arrivals": qjax.Arrivals(rate="lam"), "mu": qjax.Real(default=1.0), "c": qjax.Threshold(whole=True)},
    start={"n": 0},
    transitions=impatient,
    queue=qjax.Queue("arrival", lambda s, p: {"departure": np.minimum(s.n, p.c)}, leaves={"abandon": "any"}),
    measures={"cost": qjax.Formula(lambda m, p: 2 * m.mean_level), "gap": qjax.Period("arrival", "arrival")},
)
one = np.ones((1, 1))
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    summary = qjax.sweep(SWEEPS["built_in"], "out", progress=False)
made = results() | {
    "named_axes": qjax.solve("mmc", ["mean_wait"], lam=xarray.DataArray([0.5, 1.0], dims="load"), mu=1.0, c=2),
    "cut": qjax.solve("erlang_a", ["mean_level"], lam=2.0, mu=1.0, gamma=1.0, c=2),
    "sizes": qjax.solve("map_ph_c", ["mean_wait"], arrivals="EXA", service="EXS", lam=0.5, mu=1.0, c=[1, 2]),
    "fixed": qjax.solve("map_ph_c", ["mean_wait"], arrivals="EXA", service=qjax.Fixed(1.0), lam=0.5, c=1),
    "matrices": qjax.fundamental_matrices(down=2 * one, local=-3 * one, up=one),
    "summary": summary,
    "measures": qjax.list_measures("mmc"),
    "built_in_model": qjax.get_model("mmc"),
    "later_processes": [qjax.BMAP([[[-1]], [[0]], [[1]]]), qjax.Fixed(2.0)],
}
# A model holds lambdas, so it is pickled as Dask and joblib do it: with its bytecode.
with_code = {"own_solution": qjax.solve(model, ["cost"], arrivals="EXA", lam=2.0, c=2), "own_model": model}

# The pickles are to hold no folder of the machine that made them.
reducers = cloudpickle.Pickler.dispatch_table
reduce_code = reducers[CodeType]
reducers[CodeType] = lambda code: reduce_code(code.replace(co_filename=Path(code.co_filename).name))
for name, module in sys.modules.items():
    if name.startswith(("qjax", "__main__")):
        module.__file__ = name

(DATA / "second-release").mkdir(exist_ok=True)
for name, value in (made | with_code).items():
    dumps = cloudpickle.dumps if name in with_code else pickle.dumps
    (DATA / "second-release" / f"{name}.pickle").write_bytes(dumps(value))
