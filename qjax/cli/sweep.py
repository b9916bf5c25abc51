"""`qjax sweep`"""

import contextlib
import dataclasses
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click


@click.command("sweep")
@click.argument("study", metavar="STUDY.toml", type=click.Path(path_type=Path))
@click.option("--out", "-o", required=True, metavar="DIR", type=click.Path(path_type=Path), help="The results folder.")
@click.option("--memory", metavar="SIZE", help="Working memory for a chunk, such as 2GB.  [default: 256MiB]")
@click.option("--chunk-size", metavar="POINTS", type=click.IntRange(1), help="Points a chunk, in place of --memory.")
@click.option("--device", type=click.Choice(["cpu", "gpu"], case_sensitive=False), help="Where to solve.")
@click.option("--scheduler", metavar="ADDRESS", help="Solve on the Dask cluster at this address.")
@click.option("--overwrite", is_flag=True, help="Discard the results in DIR and start again.")
@click.option("--quiet", "-q", is_flag=True, help="Show no progress bar.")
def command(study: Path, out: Path, quiet: bool, **options: Any) -> None:
    """Solve every point of a study into a folder. Run it again to resume."""
    began = time.perf_counter()
    from qjax.analysis import enable_compilation_cache
    from qjax.runner.sweeping import sweep

    enable_compilation_cache()
    given = {name: value for name, value in options.items() if value is not None}
    with _stopping_cleanly():
        summary = sweep(study, out, progress=not quiet, **given)
    click.echo(dataclasses.replace(summary, total_seconds=time.perf_counter() - began))


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which a job scheduler sends when the time is up."""


@contextlib.contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """SIGTERM stops a sweep as Ctrl-C does: it stores what is solved, and frees its folder and its cluster."""

    def stop(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a second one ends the process at once
        raise _Terminated

    with contextlib.ExitStack() as restoring:
        if threading.current_thread() is threading.main_thread():
            restoring.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, stop))
        try:
            yield
        except _Terminated as error:
            click.echo("\n".join(["Terminated.", *getattr(error, "__notes__", ())]), err=True)
            click.get_current_context().exit(128 + signal.SIGTERM)
