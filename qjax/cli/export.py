"""`qjax export`"""

from pathlib import Path
from typing import Any

import click

from qjax.cli._options import where_option


@click.command("export")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
@click.option("--raw", is_flag=True, help="Write text to a .csv file unchanged, for a program.")
@click.option("--rows", multiple=True, metavar="COLUMN", help="What goes down the side of a .tex table. Repeatable.")
@click.option("--columns", multiple=True, metavar="COLUMN", help="What goes across its top. Repeatable.")
@click.option("--values", multiple=True, metavar="COLUMN", help="What fills its cells. Repeatable.")
@where_option
@click.option("--digits", type=int, help="Its decimal places.  [default: four significant digits]")
def command(folder: Path, file: Path, **options: Any) -> None:
    """Write the results in DIR as one .csv, .parquet, .xlsx or .tex file."""
    from qjax.results.exporting import export

    click.echo(f"{export(folder, file, **options):,} rows in {file}")
