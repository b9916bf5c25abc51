"""`qjax plot`"""

from pathlib import Path
from typing import Any

import click

from qjax.cli._options import where_option


@click.command("plot")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--x", "-x", multiple=True, metavar="COLUMN", help="The horizontal axis.")
@click.option("--y", "-y", multiple=True, metavar="COLUMN", help="The vertical axis. Repeatable.")
@click.option("--z", "-z", multiple=True, metavar="COLUMN", help="Draw a map, coloured by this column.")
@click.option("--by", multiple=True, metavar="COLUMN", help="One curve for each value. Repeatable.")
@click.option("--panels", multiple=True, metavar="COLUMN", help="One panel for each value. Repeatable.")
@where_option
@click.option("--log", multiple=True, type=click.Choice(["x", "y", "z"]), help="A logarithmic scale. Repeatable.")
@click.option("--title", help="The title, in place of the model's name. '' for none.")
@click.option("--xlabel", metavar="TEXT", help="The label of the horizontal axis. $...$ is mathematics.")
@click.option("--ylabel", multiple=True, metavar="TEXT", help="The label of the vertical axis, one for each --y.")
@click.option("--zlabel", metavar="TEXT", help="The label of the colours.")
@click.option("--xlim", nargs=2, type=float, metavar="LOW HIGH", help="The ends of the horizontal axis.")
@click.option("--ylim", nargs=2, type=float, metavar="LOW HIGH", help="The ends of the vertical axis.")
@click.option("--zlim", nargs=2, type=float, metavar="LOW HIGH", help="The ends of the colour scale.")
@click.option("--size", nargs=2, type=float, metavar="WIDTH HEIGHT", help="The size of the picture, in inches.")
@click.option("--out", "-o", required=True, metavar="FILE", type=click.Path(path_type=Path), help=".png, .svg or .pdf.")
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
def command(folder: Path, **options: Any) -> None:
    """Draw curves, a heat map or a policy map from the results in DIR.

    With no --x and --y, a day is drawn as its demand, staffing and service level.
    """
    from qjax.plots.picture import plot

    plot(folder, **options)
    click.echo(options["out"])
