"""Solving chunks in this process. A Dask worker does the same with `solve_chunk`."""

import contextlib
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from qjax.analysis import use_device
from qjax.runner.columns import evaluate
from qjax.studies.study import Study


class SolvedChunk(NamedTuple):
    start: int
    columns: dict[str, np.ndarray]
    seconds: float


# Takes spans of points and the chunk size, and yields the solved chunks in any order.
Runner = Callable[[Iterable[tuple[int, int]], int], Generator[SolvedChunk, None, None]]


def solve_chunk(study: Study, start: int, stop: int, chunk_size: int) -> SolvedChunk:
    began = time.perf_counter()
    columns = evaluate(study, start, stop, pad_to=chunk_size)
    return SolvedChunk(start, columns, time.perf_counter() - began)


@contextlib.contextmanager
def local_runner(study: Study, device: str | None) -> Iterator[Runner]:
    with use_device(device):
        yield lambda spans, chunk_size: (solve_chunk(study, start, stop, chunk_size) for start, stop in spans)
