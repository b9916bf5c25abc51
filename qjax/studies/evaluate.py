"""From a span of a study's points to columns of results."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qjax import analysis, status
from qjax.studies.batches import Group, call_length, groups, probe
from qjax.studies.outputs import TIME
from qjax.studies.sensitivities import with_derivatives
from qjax.studies.study import Study

_LARGEST_CHUNK = 2**18
_LARGEST_OPTIMIZED_CHUNK = 1024
# A chunk's columns exist several times over: being filled, waiting to be written, and encoded.
_COPIES_OF_A_ROW = 5
# The solver holds only a small part of a chunk at a time. This keeps the time that a chunk takes in bounds too.
_SOLVER_PASSES = 32
_SOLVES_PER_OPTIMUM = 256


def evaluate(study: Study, start: int, stop: int, pad_to: int | None = None) -> dict[str, np.ndarray]:
    """`point`, what varies, the results and `status`, in the order of the design.

    `pad_to` is the sweep's chunk size. With it, all chunks share their compilations.
    """
    stop = min(stop, study.design.size)
    # Time is the last axis of a transient study, and one call gives a point's results at all times.
    times = len(study.transient.times) if study.transient else 1
    first, count = start // times, max(-(-stop // times) - start // times, 0)
    drawn = study.design.draw(np.arange(first, first + count) * times)
    if study.transient:
        del drawn[TIME]

    shape = (count, times) if study.transient else (count,)
    results = _blank_results(study, shape)
    length = call_length(study, pad_to)
    for group in groups(study, drawn, count):
        for rows, values in group.calls(length):
            padded = (length or len(group.rows), *shape[1:])
            where = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows
            for name, column in _solve(study, group, values).items():
                results[name][where] = np.broadcast_to(column, padded)[: len(rows)]

    inputs = study.design.points(start, stop) if study.transient else study.design.labelled(drawn)
    wanted = slice(start - first * times, stop - first * times)
    return {"point": np.arange(start, stop), **inputs, **{k: v.reshape(-1)[wanted] for k, v in results.items()}}


def _blank_results(study: Study, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """The columns as they stay at a point that never reaches the solver."""
    names = [*study.measures, *study.columns, *study.derivatives, *(["error_bound"] if study.transient else [])]
    return {name: np.full(shape, np.nan) for name in names} | {"status": np.full(shape, status.INVALID, np.int32)}


def _solve(study: Study, group: Group, values: dict[str, Any]) -> dict[str, Any]:
    def stationary(values: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        solution = analysis.solve(
            study.model, measures=study.measures_to_solve, bounds=group.bounds or None, **_params(study, values)
        )
        measures = solution.measures
        return {name: measures[name] for name in study.measures} | _columns(
            study, values, measures
        ), solution.status.code

    results, code = with_derivatives(study, group, values, stationary) if study.derivatives else stationary(values)
    for name in (*study.columns, *study.derivatives):
        results[name] = np.where(np.asarray(code) == status.OK, results[name], np.nan)
    return results | {"status": code}


def _params(study: Study, values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name in study.model.parameters}


def _columns(study: Study, values: Mapping[str, Any], results: Mapping[str, Any]) -> dict[str, Any]:
    known = {**values, **results}
    if study.columns and not study.derivatives:
        known |= {name: np.asarray(column) for name, column in results.items()}  # NumPy compiles nothing.
    for name, expression in study.columns.items():
        known[name] = expression.evaluate(known)
    return {name: known[name] for name in study.columns}


def chunk_size(study: Study, memory_bytes: int) -> int:
    """How many points to solve and store at a time. A model that is too large is refused here."""
    solver_bytes = 1
    for group in probe(study, study.design.size):
        for _, values in group.calls(1):
            controls = {name: high for name, (_, high) in study.optimize.over.items()} if study.optimize else {}
            params = _params(study, values | controls)
            needed = analysis.bytes_per_point(study.model, study.measures_to_solve, group.bounds or None, **params)
            solver_bytes = max(solver_bytes, needed)
            break
    columns = 2 + len(study.design.columns) + len(study.measures) + len(study.columns) + len(study.derivatives)
    solves = _SOLVES_PER_OPTIMUM if study.optimize else 1
    size = min(
        memory_bytes // (8 * columns * _COPIES_OF_A_ROW),
        memory_bytes * _SOLVER_PASSES // (solver_bytes * solves),
        _LARGEST_OPTIMIZED_CHUNK if study.optimize else _LARGEST_CHUNK,
    )
    size = 1 << max(size.bit_length() - 1, 0)
    times = len(study.transient.times) if study.transient else 1
    return max(size // times, 1) * times
