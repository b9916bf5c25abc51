"""`qjax info`"""

import click

from qjax.cli._output import print_table


@click.command("info")
def command() -> None:
    """Show the versions, the devices and the kernel in use."""
    from qjax.analysis import describe_machine, enable_compilation_cache

    enable_compilation_cache()
    print_table(describe_machine().items())
