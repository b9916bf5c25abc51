"""The fingerprint of a model object follows what its functions say, whichever Python runs them."""

import enum
import linecache
import runpy

import numpy as np
import pytest

from qjax.studies.fingerprint import digest

SOURCE = '''
import functools
import numpy as np
import qjax

SPEEDS = {False: 0.5, True: 1.0}


def slowed(factor):
    return lambda rate: lambda s: factor * rate * SPEEDS[s.n > 2]


@functools.cache
def names(count):
    return [f"{name:>{count}}" for name in ("arrival", "departure")]


def transitions(s, p, slow=slowed(0.9)):
    """Arrivals and departures.

    Each has its name.
    """
    yield qjax.Transition(names(1)[0], p.lam, n=s.n + 1)
    if 0 < s.n and not s.n in {7, 8}:
        yield qjax.Transition(names(1)[1], slow(np.minimum(p.mu, 9))(s), n=s.n - 1)


measures = {"one": qjax.Mean(lambda s, p: 1), "a": qjax.Mean(lambda s, p: s.n), "b": qjax.Mean(lambda s, p: s.n**2)}
parameters = {"lam": qjax.Real(), "mu": qjax.Real()}
model = qjax.Model("own", parameters=parameters, start={"n": 0}, transitions=transitions, measures=measures)
'''
# Python 3.11 and 3.13 both give this.
RECORDED = "9a1ed81ee20465a478c2e18dfc0e9aad5818ed74faa7f322354fbc117720e54f"


def load(path, source):
    path.write_text(source)
    linecache.checkcache()
    return runpy.run_path(str(path))["model"]


def test_a_model_has_one_digest_on_every_python_and_in_any_layout(tmp_path):
    assert digest(load(tmp_path / "a.py", SOURCE)) == RECORDED
    moved = "# A note\n" + SOURCE.replace("Each has its name.", "").replace("s.n + 1)", "s.n+1\n    )")
    assert digest(load(tmp_path / "b.py", moved)) == RECORDED


@pytest.mark.parametrize(
    "change",
    [("0.9", "0.8"), ("0.5", "0.4"), ("> 2", "> 3"), ("n**2", "n**3"), (": 1)", ": 2)"), ("np.minimum", "np.maximum")],
)
def test_each_change_of_meaning_changes_the_digest(tmp_path, change):
    assert digest(load(tmp_path / "a.py", SOURCE.replace(*change))) != RECORDED


def test_a_file_that_was_edited_after_it_ran_does_not_speak_for_the_model(tmp_path):
    running = load(tmp_path / "a.py", SOURCE.replace("n**2", "n**33"))
    assert digest(load(tmp_path / "a.py", SOURCE)) == RECORDED != digest(running)


def test_values_without_source_are_told_apart():
    modes = enum.Enum("Mode", "ON OFF")
    values = [eval("lambda s: s + 1"), eval("lambda s: s - 1"), modes.ON, modes.OFF, np.minimum, np.maximum]
    assert len(set(map(digest, values))) == len(values)
