"""A terminal that lacks a letter."""

from click.testing import CliRunner
from stored import write_study

from qjax.cli import main


def test_a_folder_may_have_a_name_that_the_terminal_cannot_show(tmp_path):
    arguments = ["sweep", str(write_study(tmp_path)), "-q", "-o", str(tmp_path / "out-λ")]
    result = CliRunner(charset="cp1252").invoke(main, arguments, catch_exceptions=False)
    assert (result.exit_code, "out-\\u03bb" in result.stdout) == (0, True)
