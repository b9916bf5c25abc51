"""`qjax fit`"""

from pathlib import Path

import click

from qjax.cli._output import print_json
from qjax.syntax.sheets.settings import CHOICES, read_settings


@click.command("fit")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--column", "-c", metavar="NAME", help="The column of times, if the file has several.")
@click.option("--order", "-n", type=int, default=5, show_default=True, help="The number of phases.")
@click.option(
    "--kind",
    type=click.Choice(["ph", "map"], case_sensitive=False),
    default="ph",
    show_default=True,
    help="ph for independent times, such as services; map for successive gaps between arrivals.",
)
@click.option("--plot", metavar="FILE", type=click.Path(path_type=Path), help="Draw data and fit: .png, .svg or .pdf.")
@click.option("--overwrite", is_flag=True, help="Replace the picture if it exists.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--duration-unit", type=click.Choice(CHOICES["duration_unit"]), help="The unit for times such as 3:00.")
@click.option("--clock", type=click.Choice(CHOICES["clock"]), help="What the two parts of 3:00 are.")
@click.option("--decimal", type=click.Choice(CHOICES["decimal"]), help="The decimal mark.")
@click.option("--totals", type=click.Choice(CHOICES["totals"]), help="What to do with rows that look like totals.")
@click.option("--quotes", type=click.Choice(CHOICES["quotes"]), help="Whether quotes enclose cells or are text.")
@click.option("--encoding", metavar="NAME", help="The code page, such as cp1250.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook.")
def command(
    file: Path,
    column: str | None,
    order: int,
    kind: str,
    plot: Path | None,
    overwrite: bool,
    as_json: bool,
    **reading: str | None,
) -> None:
    """Fit a PH or a MAP to a column of times in FILE, and print it as a study file takes it."""
    from qjax.distributions import MAP, PH
    from qjax.distributions.estimation.comparison import compare
    from qjax.syntax.recipes import as_toml
    from qjax.syntax.sheets.column import read_times

    settings = read_settings({key: value for key, value in reading.items() if value is not None}, as_options=True)
    if plot is not None:
        from qjax.plots import fits

        fits.check_destination(plot, overwrite)
    name, times = read_times(file, column, settings)
    process = PH.from_samples(times, order) if kind == "ph" else MAP.from_trace(times, order)
    comparison = compare(process, times)
    if as_json:
        matrices = {key: getattr(process, key) for key in process._fields}
        print_json({"process": {"kind": kind, **matrices}, "samples": len(times), **comparison._asdict()})
    else:
        click.echo(f"# {len(times):,} times; log-likelihood {comparison.log_likelihood / len(times):.6f} a sample")
        click.echo(f"# {'':<20}{'data':>12}{'fit':>12}")
        for statistic, observed in comparison.data.items():
            click.echo(f"# {statistic:<20}{observed:>12.5g}{comparison.fit[statistic]:>12.5g}")
        click.echo(as_toml("service" if kind == "ph" else "arrivals", process))
    if plot is not None:
        fits.save(process, times, name, plot)
