"""Every public name, member, argument and flag of each release is still there."""

import json
import runpy
import sys
from pathlib import Path
from unittest import mock

import pytest

HERE = Path(__file__).parent
RELEASES = ["4d98edc", "58585b4"]
# Only qjax makes these, so their arguments are its own affair.
RESULTS = {"Solution", "Transient", "Simulation", "Optimum", "SweepSummary"}


@pytest.fixture(scope="module")
def today():
    with mock.patch.object(sys, "path", [str(HERE), *sys.path]):
        return runpy.run_path(str(HERE / "record_interface.py"))["interface"]()


@pytest.fixture(params=RELEASES)
def released(request):
    return json.loads((HERE / "data" / f"interface-{request.param}.json").read_text())


def assert_accepts(function, signature, before):
    """Every call that fitted the old signature fits this one."""
    now = {name: (place, kind, required) for place, (name, kind, required) in enumerate(signature)}
    for place, (name, kind, required) in enumerate(before):
        if kind.startswith("VAR"):
            assert any(other == kind for _, other, _ in now.values()), (function, name)
            continue
        new_place, new_kind, new_required = now[name]
        assert new_kind in (kind, "POSITIONAL_OR_KEYWORD") and new_required <= required, (function, name)
        assert kind == "KEYWORD_ONLY" or new_place == place, (function, name)
    added = now.keys() - {name for name, _, _ in before}
    assert not [name for name in added if now[name][2] and not now[name][1].startswith("VAR")], function
    # A new keyword would take the name of some user's parameter.
    assert not (added and "params" in now), function


def test_each_name_takes_the_same_arguments(released, today):
    assert released["names"].keys() - today["names"].keys() == set()
    for name, before in released["names"].items():
        if before is not None and name not in RESULTS:
            assert_accepts(name, today["names"][name], before)


def test_each_class_has_the_same_members(released, today):
    members = [(owner, name) for owner, names in released["members"].items() for name in names]
    assert ("Queue", "waiting") in members
    assert [f"{owner}.{name}" for owner, name in members if name not in today["members"][owner]] == []
    for owner, name in members:
        if (before := released["members"][owner][name]) is not None:
            assert_accepts(f"{owner}.{name}", today["members"][owner][name], before)


def test_each_command_takes_the_same_flags(released, today):
    flags = [(command, flag) for command, flags in released["flags"].items() for flag in flags]
    assert [(command, flag) for command, flag in flags if flag not in today["flags"][command]] == []
