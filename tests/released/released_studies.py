"""Models, studies and calls as a user of the first release wrote them. What it made of them is in data/.

A change to a function here changes its model's fingerprint, so add new ones and leave these as they are.
"""

import inspect
from pathlib import Path

import click
import numpy as np

import qjax
from qjax.cli import main

HERE = Path(__file__).parent
DATA = HERE / "data"
SPEEDS = {False: 0.5, True: 1.0}


def two_speeds(s, p):
    yield qjax.Transition("arrival", p.lam, n=s.n + 1)
    if s.n > 0:
        yield qjax.Transition("departure", p.mu * SPEEDS[s.fast], n=s.n - 1, fast=s.fast and s.n > 1)
        if not s.fast:
            yield qjax.Transition("speed up", p.eta * (s.n >= p.N), fast=True)


def own_queue(**changes):
    parts = {
        "parameters": {
            "lam": qjax.Real("Arrival rate.", positive=True),
            "mu": qjax.Real(default=2.0),
            "eta": qjax.Real(high=10),
            "N": qjax.Threshold("Where the server speeds up."),
        },
        "start": {"n": 0, "fast": False},
        "transitions": two_speeds,
        "queue": qjax.Queue("arrival", serving=lambda s, p: {"departure": min(s.n, 1)}),
        "measures": {"p_fast": qjax.Mean(lambda s, p: s.fast), "p_empty": qjax.Mean(lambda s, p: s.n == 0)},
    }
    return qjax.Model("two_speeds", **parts | changes)


def every_kind():
    """It is never solved. It has each kind of parameter and of measure."""
    parameters = {
        "arrivals": qjax.Arrivals(rate="lam"),
        "service": qjax.Service(rate="mu", default=qjax.PH.erlang(2)),
        "eta": qjax.Real(low=None, optional=True),
        "N": qjax.Threshold(high=50),
        "n": qjax.Threshold(low=0, at_most="N"),
        "L": qjax.Size(),
        "first": qjax.Array(shape=(2,), stochastic=True),
        "mode": qjax.Choice(options=("a", "b"), default="a"),
    }
    measures = {
        "flow": qjax.Flow("arrival", default=False),
        "ratio": qjax.Ratio("flow", qjax.Mean(lambda s, p: s.n)),
        "formula": qjax.Formula(lambda m, p, k: m.flow * k, "k", steady_only=False),
        "share": qjax.Share(lambda s, p: s.fast, after="arrival"),
        "period": qjax.Period("arrival", ("departure",)),
        "count": qjax.Count("arrival", "arrival", "departure"),
        "wait": qjax.Wait(given="arrival", doc="a wait"),
        "level": qjax.Occupancy(minus=1),
    }
    return own_queue(parameters=parameters, measures=measures, description="Every  kind.", source="None.")


OWN = {"params": {"eta": 1.5}, "sweep": {"N": [2, 3], "lam": [0.5, 1.5, 3]}}
MMC = {"params": {"mu": 1}, "sweep": {"c": [2, 0], "lam": [0.5, 1.5, 3]}}
STAFFING = {"minimize": "c", "subject_to": ["p_wait <= 0.3"], "over": {"c": [1, 4]}}

# These are stored whole, in two chunks each.
SWEEPS = {
    "built_in": {"model": "mmc", **MMC},
    "built_in_object": {"model": qjax.get_model("mmc"), **MMC},
    "model_object": {"model": own_queue(), **OWN},
    "model_file": DATA / "model_file.toml",
    "transient": {"model": own_queue(), **OWN, "sweep": {"N": [2], "lam": [0.5, 3]}, "transient": {"times": [0, 1, 2]}},
    "optimized": {"model": "mmc", "params": {"mu": 1}, "sweep": {"lam": [0.2, 0.5, 1, 2, 3, 5]}, "optimize": STAFFING},
}
# Of these, only the fingerprint is recorded.
MEASURED = {"measures": ["mean_level"], **OWN}
FINGERPRINTED = {
    "no queue": {"model": own_queue(queue=None), **MEASURED},
    "no measures": {"model": own_queue(measures=None), **MEASURED},
    "every kind": {
        "model": every_kind(),
        "measures": ["ratio"],
        "params": {"arrivals": {"kind": "erlang", "order": 2}, "N": 3, "n": 1, "L": 2, "first": [0.5, 0.5]},
    },
    "every key": {
        "model": "n_policy_working_vacation",
        "measures": ["mean_wait", "wait_quantile(0.9)"],
        "sensitivities": ["eta"],
        "elasticities": ["rho"],
        "constants": {"price": 2},
        "params": {"arrivals": "MNA", "mu": 2},
        "sample": {"method": "sobol", "count": 8, "seed": 1, "over": {"eta": [0.1, 1], "N": [1, 9]}},
        "sweep": {
            "service": ["ERS", {"scv": 2}],
            "rho": {"from": 0.1, "to": 0.9, "step": 0.2},
            "theta": {"from": 0.1, "to": 1, "count": 3, "scale": "log"},
        },
        "derived": {"lam": "rho * mu"},
        "columns": {"cost": "price * mean_wait"},
    },
}


def results():
    """One of each kind of object that a user may have pickled."""
    point = {"lam": np.array([1.0, 3.0]), "mu": 1.0, "c": 2}
    one = np.ones((1, 1))
    return {
        "solution": qjax.solve("mmc", ["mean_wait"], **point),
        "blocks": qjax.solve_qbd([qjax.Level(local=-one, up=one), qjax.Level(down=2 * one, local=-3 * one, up=one)]),
        "transient": qjax.transient("mmc", [0, 1], measures=["mean_in_system"], **point),
        "simulation": qjax.simulate("mmc", ["mean_in_system"], events=20_000, **point),
        "optimum": qjax.optimize("mmc", **STAFFING, lam=point["lam"], mu=1, measures=["p_wait"]),
        "processes": [qjax.PH.erlang(2), qjax.MAP.poisson(2), qjax.MMAP([[-3]], [[1]], [[2]])],
    }


def signature(function):
    return [[it.name, it.kind.name, it.default is it.empty] for it in inspect.signature(function).parameters.values()]


def flags():
    context = click.Context(main)
    commands = {name: main.get_command(context, name) for name in main.list_commands(context)}
    return {name: [flag for it in command.params for flag in it.opts] for name, command in commands.items()}
