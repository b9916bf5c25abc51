"""Options that `qjax plot` and `qjax export` share."""

from collections.abc import Sequence

import click

from qjax.errors import InputError


def _read_where(_context: click.Context, _option: click.Parameter, conditions: Sequence[str]) -> dict[str, list[str]]:
    kept: dict[str, list[str]] = {}
    for condition in conditions:
        name, equals, values = condition.partition("=")
        if not equals:
            raise InputError(f"--where {condition}: write COLUMN=VALUE, such as N=5 or N=1,5,10.")
        kept.setdefault(name.strip(), []).extend(value.strip() for value in values.split(","))
    return kept


where_option = click.option(
    "--where",
    multiple=True,
    metavar="COLUMN=VALUE[,VALUE]",
    callback=_read_where,
    help="Keep only these values. Repeatable.",
)
