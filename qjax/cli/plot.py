"""`qjax plot`"""

from pathlib import Path
from typing import Any

import click

from qjax.errors import InputError


@click.command("plot")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--x", "-x", required=True, metavar="COLUMN", help="The horizontal axis.")
@click.option("--y", "-y", required=True, metavar="COLUMN", help="The vertical axis.")
@click.option("--z", "-z", metavar="COLUMN", help="Draw a map, coloured by this column.")
@click.option("--by", multiple=True, metavar="COLUMN", help="One curve for each value. Repeatable.")
@click.option("--panels", metavar="COLUMN", help="One panel for each value.")
@click.option("--where", multiple=True, metavar="COLUMN=VALUE[,VALUE]", help="Keep only these values. Repeatable.")
@click.option("--log", multiple=True, type=click.Choice(["x", "y", "z"]), help="A logarithmic scale. Repeatable.")
@click.option("--title", help="The title, in place of the model's name.")
@click.option("--out", "-o", required=True, metavar="FILE", type=click.Path(path_type=Path), help=".png, .svg or .pdf.")
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
def command(folder: Path, out: Path, overwrite: bool, where: tuple[str, ...], **options: Any) -> None:
    """Draw curves, a heat map or a policy map from the results in DIR."""
    from qjax.plots.picture import save

    kept: dict[str, list[str]] = {}
    for condition in where:
        name, equals, values = condition.partition("=")
        if not equals:
            raise InputError(f"--where {condition}: write COLUMN=VALUE, such as N=5 or N=1,5,10.")
        kept.setdefault(name.strip(), []).extend(value.strip() for value in values.split(","))
    save(folder, out, overwrite, where=kept, **options)
    click.echo(out)
