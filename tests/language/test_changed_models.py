"""Each call uses what a model's functions read at that time."""

import collections
import dataclasses
import functools
import os
import pickle
import sys
import types

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
import scipy.stats
import xarray as xr

import qjax
from qjax import Formula, Mean, Model, Queue, Real, Transition

SETUP = """
import types
def put(table, key):
    table[key] = 2.0
def module(**values):
    made = types.ModuleType("settings")
    vars(made).update(values)
    return made
"""
# What is defined, how the speed of service is read, and what changes it from 1 to 2.
FORMS = [
    ("x = 1.0", "x", "x = 2.0"),
    ("x = 1.0\ndef f(): return [x for _ in 'a'][0]\ndef g(): return f()", "g()", "x = 2.0"),
    ("def f(): return 1.0", "f()", "def f(): return 2.0"),
    ("def f(x=[1.0]): return x[0]", "f()", "f.__defaults__[0][0] = 2.0"),
    ("def f(*, x=1.0): return x", "f()", "put(f.__kwdefaults__, 'x')"),
    ("def f(): return f.x\nf.x = 1.0", "f()", "f.x = 2.0"),
    ("x = 1.0", "globals()['x']", "x = 2.0"),
    ("m = module(x=1.0)", "m.x", "m.x = 2.0"),
    ("m = module(x=1.0); name = 'x'", "getattr(m, name)", "m.x = 2.0"),
    ("m = sys.modules['settings']\ndef f():\n from settings import x\n return x", "f()", "m.x = 2.0"),
    ("class A: x = 1.0\nclass B(A): pass", "B().x", "A.x = 2.0"),
    ("x = 1.0\nclass A:\n def __init__(self): self.y = x", "A().y", "x = 2.0"),
    ("class A:\n _x = 1.0\n y = property(lambda self: self._x)\na = A()", "a.y", "a._x = 2.0"),
    ("class A:\n x = 1.0\n f = classmethod(lambda kind: kind.x)", "A.f()", "A.x = 2.0"),
    ("x = 1.0\nclass A: f = staticmethod(lambda: x)", "A.f()", "x = 2.0"),
    ("class A:\n def __call__(self): return self.x\na = A(); a.x = 1.0", "a()", "a.x = 2.0"),
    ("class A:\n def f(self): return self.x\na = A(); a.x = 1.0; f = a.f", "f()", "a.x = 2.0"),
    ("a = dataclasses.make_dataclass('A', ['x'], slots=True)(1.0)", "a.x", "a.x = 2.0"),
    ("a = types.SimpleNamespace(x=[1.0])", "a.x[0]", "put(a.x, 0)"),
    ("a = collections.namedtuple('A', 'x')([1.0])", "a.x[0]", "put(a.x, 0)"),
    ("t = {'a': [{'b': 1.0}]}", "t['a'][0]['b']", "put(t['a'][0], 'b')"),
    ("t = {'a': 1.0}; f = t.get", "f('a')", "put(t, 'a')"),
    ("t = collections.defaultdict(lambda: 1.0)", "t[5]", "put(t, 5)"),
    ("t = collections.deque([1.0])", "t[0]", "put(t, 0)"),
    ("t = {0}", "len(t)", "t.add(1)"),
    ("t = np.ones(100_000)", "t[54321]", "put(t, 54321)"),
    ("t = np.ones((3, 3)); view = t[:, 1]", "view[2]", "put(t, (2, 1))"),
    ("t = np.array([[1.0], None], object)", "t[0][0]", "put(t[0], 0)"),
    ("t = np.ma.array([1.0, 2.0], mask=False)", "t.min()", "t[0] = np.ma.masked"),
    ("t = pd.DataFrame({'a': [1.0], 'indexes': 'x', 'c': pd.Timestamp(0)})", "t.a[0]", "put(t.loc, (0, 'a'))"),
    ("t = pd.Series([1.0, 2.0], ['a', 'b'])", "t['a']", "t.index = ['b', 'a']"),
    ("t = xr.Dataset({'a': ('k', [1.0])}, {'k': [7]})", "float(t.a.sel(k=7))", "put(t.a.values, 0)"),
    ("f = scipy.interpolate.interp1d([0, 1], [1, 1])", "f(0)", "f = scipy.interpolate.interp1d([0, 1], [2, 2])"),
    ("law = scipy.stats.poisson(mu=1.0)", "law.mean()", "put(law.kwds, 'mu')"),
    ("t = [1.0]; f = functools.partial(max, t)", "f()", "put(t, 0)"),
    ("x = 1.0; f = np.vectorize(lambda n: x)", "f(0)", "x = 2.0"),
    ("x = 1.0; f = functools.cache(lambda: x)", "f()", "x = 2.0; f.cache_clear()"),
    ("", "float(os.environ['SPEED'])", "os.environ['SPEED'] = '2'"),
]


def single_server(speed, **options):
    def transitions(s, p):
        yield Transition("arrival", p.lam, n=s.n + 1)
        if s.n > 0:
            yield Transition("departure", speed(), n=s.n - 1)

    return Model("single", parameters={"lam": Real()}, start={"n": 0}, transitions=transitions, **options)


def notebook(*cells):
    scope = {"__name__": "__main__", "np": np, "pd": pd, "xr": xr}
    scope |= {module.__name__: module for module in (collections, dataclasses, functools, os, scipy, sys)}
    for cell in (SETUP, *cells):
        exec(cell, scope)
    return scope


def mean_level(model):
    return float(qjax.solve(model, "mean_level", lam=0.5).measures["mean_level"])


@pytest.mark.parametrize(("setup", "speed", "change"), FORMS)
def test_a_change_makes_a_new_version_and_nothing_else_does(setup, speed, change, monkeypatch):
    monkeypatch.setenv("SPEED", "1")
    monkeypatch.setitem(sys.modules, "settings", types.ModuleType("settings"))
    sys.modules["settings"].x = 1.0
    scope = notebook(setup, f"speed = lambda: {speed}")
    model = single_server(scope["speed"])
    assert scope["speed"]() == 1
    first = model.version()
    scope["speed"]()
    np.random.random()
    assert model.version() is first
    exec(change, scope)
    assert model.version() is not first
    assert scope["speed"]() == 2


def test_what_the_functions_do_not_read_may_change():
    scope = notebook("a = types.SimpleNamespace(x=1.0, results=[]); x = 0", "speed = lambda: a.x")
    model = single_server(scope["speed"])
    first = model.version()
    exec("a.results.append(1); x = 5", scope)
    assert model.version() is first


def test_solve_follows_a_closure_and_compiles_once_for_each_value(compilations):
    speed = price = 1.0
    model = single_server(lambda: speed, measures={"cost": Formula(lambda m, p: price * m.mean_level)})

    def cost():
        return float(qjax.solve(model, lam=0.5).measures["cost"])

    assert cost() == pytest.approx(1)
    speed = 2.0
    assert cost() == pytest.approx(1 / 3)
    price = 6.0
    assert cost() == pytest.approx(2)
    compilations.clear()
    assert cost() == pytest.approx(2)
    speed = price = 1.0
    assert cost() == pytest.approx(1)
    assert not compilations


def test_the_attributes_of_a_model_can_be_assigned():
    model = single_server(lambda: 1.0)
    assert mean_level(model) == pytest.approx(1)
    model.transitions = single_server(lambda: 2.0).transitions
    model.measures = {"idle": Mean(lambda s, p: s.n == 0)}
    model.measures["tag"] = Mean(lambda s, p: s.tag)
    model.start = {"n": 0, "tag": 7}
    model.queue = Queue("arrival", lambda s, p: {"departure": min(s.n, 1)})
    found = qjax.solve(model, lam=0.5).measures
    assert [found[name] for name in ("idle", "tag", "mean_sojourn")] == pytest.approx([0.75, 7, 1 / 1.5])
    model.start["n"] = 1
    with pytest.raises(qjax.ModelError, match="must be 0"):
        mean_level(model)


def test_transients_simulations_and_sweeps_follow_a_table():
    table = {}
    model = single_server(lambda: table["speed"])
    for table["speed"], expected in [(1.0, 1), (2.0, 1 / 3)]:
        assert qjax.transient(model, 1000, lam=0.5).measures["mean_level"] == pytest.approx(expected)
        simulated = qjax.simulate(model, "mean_level", events=5000, lam=0.5)
        assert simulated.measures["mean_level"] == pytest.approx(expected, rel=0.2)
        swept = qjax.sweep({"model": model, "sweep": {"lam": [0.5]}})
        assert list(swept["mean_level"]) == pytest.approx([expected])


def test_a_pickled_solution_is_not_rebuilt_from_a_changed_model():
    speed = 1.0
    solution = qjax.solve(single_server(lambda: speed), "mean_level", lam=0.5)
    assert pickle.loads(cloudpickle.dumps(solution)).states(1) == [{"n": 1}]
    speed = 2.0
    restored = pickle.loads(cloudpickle.dumps(solution))
    assert restored.measures["mean_level"] == pytest.approx(1)
    with pytest.raises(qjax.InputError, match="has changed"):
        restored.level_pmf(0)


def test_the_optimizer_follows_a_closure():
    speed = 1.0
    model = single_server(lambda: speed)
    for speed in (1.0, 4.0):
        best = qjax.optimize(model, minimize="mean_level - 4 * lam", over={"lam": (0.1, 3.9)})
        assert float(best.best["lam"]) == pytest.approx(speed - (speed / 4) ** 0.5, rel=1e-5)


def test_an_older_solution_gives_its_own_values_or_an_error():
    speed = 1.0
    measures = {"work": Formula(lambda m, p, k: k * m.mean_level / speed, "k")}
    measures["fast"] = qjax.Share(lambda s, p: int(s.n > speed))
    older = qjax.solve(single_server(lambda: speed, measures=measures), "mean_level", lam=0.5)
    speed = 2.0
    assert older.level_pmf(0) == pytest.approx(0.5)
    assert older.fast(1) == pytest.approx(0.25)
    with pytest.raises(qjax.InputError, match="has changed"):
        older.work(1)
    speed = 1.0
    assert older.work(3) == pytest.approx(3)


def test_what_the_functions_change_themselves_is_no_change(compilations):
    log = []
    measures = {"busy": qjax.Share(lambda s, p: log.append(1) or int(s.n > 0))}
    measures["cost"] = Formula(lambda m, p: log.append(2) or m.mean_level)
    model = single_server(lambda: log.append(3) or 1.0, measures=measures)
    assert qjax.solve(model, lam=0.5).busy(1) == pytest.approx(0.5)
    assert set(log) == {1, 2, 3}
    compilations.clear()
    assert qjax.solve(model, lam=0.25).busy(1) == pytest.approx(0.25)
    assert not compilations
