"""`qjax models`"""

from typing import TYPE_CHECKING

import click

from qjax.cli._output import print_table

if TYPE_CHECKING:
    from qjax.language import Model


@click.command("models")
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """List the models, or show one's parameters, ranges and measures."""
    from qjax.models import BUILT_IN
    from qjax.studies.model_file import load_model

    if name is None:
        print_table((key, _first_sentence(model.description)) for key, model in BUILT_IN.items())
    else:
        _describe(load_model(name)[0])


def _first_sentence(text: str) -> str:
    return " ".join(text.split()).partition(". ")[0].removesuffix(".")


def _describe(model: "Model") -> None:
    from qjax.analysis import list_measures

    click.echo(model.name)
    for paragraph in filter(None, [model.description, model.source and f"Source: {model.source}"]):
        click.echo("\n" + click.wrap_text(" ".join(paragraph.split()), 100))

    click.echo("\nParameters")
    rows = []
    for name, parameter in model.parameters.items():
        optional = "; optional" if parameter.default is None else f"; default {parameter.default}"
        rows.append((name, parameter.describe() + ("" if parameter.required else optional), parameter.doc))
    print_table(rows, "  ")

    for heading, default in (("Measures", True), ("Measures on request", False)):
        measures = [measure for measure in list_measures(model) if measure.default == default]
        if measures:
            click.echo(f"\n{heading}")
            print_table(((f"{it.name}({it.argument})" if it.argument else it.name, it.doc) for it in measures), "  ")
