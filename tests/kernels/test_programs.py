"""A process does not keep every program that it compiles."""

import gc
from pathlib import Path

import numpy as np
import pytest

from qjax import kernels
from qjax.kernels import programs


@kernels.jit_by_kernel
def polynomial(degree, x):
    return (x**degree).sum()


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")
def test_released_programs_give_back_their_mappings(monkeypatch):
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())

    def mappings_taken(degrees):
        gc.collect()
        before = programs._free_mappings()
        assert [polynomial(degree, np.full(3, 2.0)) for degree in degrees] == [3 * 2**degree for degree in degrees]
        gc.collect()
        return before - programs._free_mappings()

    mappings_taken([1])
    kept = mappings_taken(range(2, 14))
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 13)
    assert mappings_taken(range(14, 26)) < kept / 2


def test_a_program_in_use_is_kept(monkeypatch, compilations):
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 2)
    for degree in (30, 31, 30, 32, 30):
        polynomial(degree, np.ones(3))
    assert len(compilations) == 3
