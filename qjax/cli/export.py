"""`qjax export`"""

from pathlib import Path

import click


@click.command("export")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
def command(folder: Path, file: Path, overwrite: bool) -> None:
    """Write the results in DIR as one .csv or .parquet file."""
    from qjax.results.exporting import export

    click.echo(f"{export(folder, file, overwrite):,} rows in {file}")
