"""Every example in the README and the docs runs, and every link between them leads somewhere."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

from qjax.cli import main
from qjax.studies.study import read_study

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These need a cluster, a GPU or a file of the reader's own. test_cluster.py and test_cli.py cover their like.
NEEDS_MORE = ("--scheduler", "--device gpu", "study.toml", "my_model.py")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "sweeps", "sweeps")
    million = Path("sweeps/million_points.toml")
    million.write_text(re.sub(r"count = \d+", "count = 2", million.read_text()))

    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    for block in blocks(page, "sh"):
        for command in re.findall(r"(?:^|/bin/)qjax (.*)", block, re.MULTILINE):
            if not any(part in command for part in NEEDS_MORE):
                result = CliRunner().invoke(main, shlex.split(command, comments=True))
                assert result.exit_code == 0, f"{command}\n{result.output}"
    for block in blocks(page, "toml"):
        if "model" in (study := tomllib.loads(block)):
            assert read_study(study).design.size > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
