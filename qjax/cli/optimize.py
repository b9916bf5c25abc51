"""`qjax optimize`"""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qjax.cli import NO_ANSWER
from qjax.cli._output import print_json, print_table

if TYPE_CHECKING:
    from qjax.optimizer import Optimum

_NOT_CONVERGED = (
    "The search did not settle; this is the best policy that it found. "
    "If the cost falls all the way to the edge of stability, add a constraint or a cost for waiting. "
    "If it has steps, as a quantile of the level does, use a smooth measure such as level_tail in a constraint."
)
_INVALID = "No policy has a cost: a parameter is outside its range, or the cost or a constraint is undefined."


@click.command("optimize")
@click.argument("study", metavar="STUDY.toml", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--device", type=click.Choice(["cpu", "gpu"], case_sensitive=False), help="Where to solve.")
def command(study: Path, as_json: bool, device: str | None) -> None:
    """Find the best policy of a study with an [optimize] table.

    Where something varies, it prints the best policy at each point. `qjax sweep` stores them instead.
    """
    from qjax.analysis import enable_compilation_cache, use_device
    from qjax.optimizer import optimize

    enable_compilation_cache()
    with use_device(device):
        found = optimize(study)
    if as_json:
        fields = ["best", "cost", "measures", "converged", "binding_bounds", "binding_constraints", "neighbours"]
        fields += ["points"] * bool(found.points)
        print_json({"status": found.status.name} | {name: getattr(found, name) for name in fields})
    elif found.points:
        _print_points(found)
    else:
        _print_one(found)
    if not found.points and not found.ok:
        messages = {"invalid": _INVALID} | ({"not_converged": _NOT_CONVERGED} if _has_policy(found) else {})
        click.echo(messages.get(found.status.name, found.status.message), err=True)
        click.get_current_context().exit(NO_ANSWER)


def _has_policy(found: "Optimum") -> bool:
    return not math.isnan(found.cost)


def _print_one(found: "Optimum") -> None:
    print_table([("status", found.status.name), *([("cost", _text(found.cost))] if _has_policy(found) else [])])
    if not _has_policy(found):
        return
    sides = {name: side and f"at its {side} bound" for name, side in found.binding_bounds.items()}
    sections: dict[str, list[tuple[str, ...]]] = {
        "Best policy": [(name, _text(value), sides[name]) for name, value in found.best.items()],
        "Constraints": [(text, "binds" if binds else "slack") for text, binds in found.binding_constraints.items()],
        "Cost of the neighbours": [
            (name, {"nan": "out of range", "inf": "infeasible"}.get(_text(cost), _text(cost)))
            for name, cost in found.neighbours.items()
        ],
        "Measures": [(name, _text(value)) for name, value in found.measures.items()],
    }
    for title, rows in sections.items():
        if rows:
            click.echo(f"\n{title}")
            print_table(rows, indent="  ")


def _print_points(found: "Optimum") -> None:
    columns = found.points | found.best | {"cost": found.cost}
    columns |= (found.measures if "time" in found.points else {}) | {"status": found.status.name}
    print_table([list(columns), *zip(*(map(_text, column.flat) for column in columns.values()), strict=True)])


def _text(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.10g}"
