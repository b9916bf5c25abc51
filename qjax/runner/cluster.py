"""Solving chunks on a Dask cluster. Results come back to this process, so workers need none of its files."""

import contextlib
import functools
import itertools
import logging
import threading
import uuid
import warnings
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import cast

from qjax._version import __version__
from qjax.analysis import enable_compilation_cache, use_device
from qjax.errors import InputError
from qjax.runner.local import Runner, SolvedChunk, solve_chunk
from qjax.studies.study import Study

try:
    import cloudpickle
    import distributed
except ImportError:
    raise InputError(
        "A scheduler needs Dask, which is not installed. Install the `cluster` extra of qjax-queues, "
        "or run `pip install distributed`."
    ) from None

# One chunk being solved and one waiting keep a worker busy while its last result travels.
_IN_FLIGHT_PER_WORKER = 2
# A chunk already uses all of a worker's cores. Taking turns also keeps it to one compilation and one memory budget.
_WORKER_TURN = threading.Lock()


class _ShippedStudy(distributed.WorkerPlugin):
    """Dask gives a plugin to each worker once, also to those that join or restart later."""

    def __init__(self, study: Study, device: str | None) -> None:
        self.pickled = cloudpickle.dumps(study)
        self.device = device
        self.version = __version__

    @functools.cached_property
    def study(self) -> Study:
        if self.version != __version__:
            raise InputError(f"A worker has qjax {__version__}, and the sweep was started with {self.version}.")
        enable_compilation_cache()
        return cloudpickle.loads(self.pickled)


def _solve_on_worker(plugin: str, start: int, stop: int, chunk_size: int) -> SolvedChunk:
    shipped = cast(_ShippedStudy, distributed.get_worker().plugins[plugin])
    with _WORKER_TURN, use_device(shipped.device):
        return solve_chunk(shipped.study, start, stop, chunk_size)


@contextlib.contextmanager
def cluster_runner(study: Study, device: str | None, scheduler: "str | distributed.Client") -> Iterator[Runner]:
    """A client that the caller gave stays open; one made here from an address is closed."""
    with (
        contextlib.nullcontext(scheduler)
        if isinstance(scheduler, distributed.Client)
        else _connect(scheduler) as client
    ):
        plugin = f"qjax-study-{uuid.uuid4().hex}"
        try:
            client.register_plugin(_ShippedStudy(study, device), name=plugin)
            yield functools.partial(_run, client, plugin)
        except ImportError as error:
            raise InputError(f"The cluster cannot run this study: {error}. Give it the same environment.") from error
        finally:
            if client.status == "running":
                with contextlib.suppress(OSError, KeyError, ValueError):
                    client.unregister_worker_plugin(plugin)


@contextlib.contextmanager
def _connect(address: object) -> Iterator[distributed.Client]:
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"scheduler must be an address such as tcp://HOST:8786 or a Dask Client, not {address!r}.")
    try:
        client = distributed.Client(address.strip(), set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    try:
        yield client
    finally:
        # Closing a client that has lost its scheduler logs a long traceback, which would bury the real error.
        log = logging.getLogger("distributed.client")
        was_disabled, log.disabled = log.disabled, True
        try:
            client.close()
        finally:
            log.disabled = was_disabled


def _run(
    client: distributed.Client, plugin: str, spans: Iterable[tuple[int, int]], chunk_size: int
) -> Generator[SolvedChunk, None, None]:
    spans = iter(spans)
    in_flight: set[distributed.Future] = set()
    finished = distributed.as_completed(loop=client.loop)
    try:
        while True:
            workers = len(client.nthreads())
            room = _IN_FLIGHT_PER_WORKER * max(workers, 1) - len(in_flight)
            for start, stop in itertools.islice(spans, max(room, 0)):
                future = client.submit(_solve_on_worker, plugin, start, stop, chunk_size, pure=False)
                in_flight.add(future)
                finished.add(future)
            if not in_flight:
                return
            if not workers:
                warnings.warn("The cluster has no workers. The sweep waits for one to join.", stacklevel=2)
            future = next(finished)
            yield future.result()
            in_flight.remove(future)
            future.release()
    except distributed.KilledWorker as error:
        raise ConnectionError(
            "One chunk killed several workers in turn. If they ran out of memory, give them more, or start again "
            "with a smaller --memory."
        ) from error
    except (CancelledError, OSError, distributed.client.ClosedClientError) as error:
        raise ConnectionError(f"The connection to the Dask cluster was lost ({error}).") from error
    finally:
        for future in in_flight:
            future.release()
