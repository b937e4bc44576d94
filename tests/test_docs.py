import os
import re
import shlex
from pathlib import Path

import pytest

from torchcredo import cli

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^torchcredo (.*)$", re.MULTILINE)
WORKED = ["battery", "warehouses", "portfolio", "routes"]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text())]


def run(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    text = page.read_text()
    names = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # The blank lines make a traceback name the page's own line.
        exec(compile("\n" * text.count("\n", 0, block.start(1)) + block[1], str(page), "exec"), names)
    return names


@pytest.mark.parametrize("page", [page for page in PAGES if page.stem not in WORKED], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    assert "tc" in run(page, tmp_path, monkeypatch)


@pytest.mark.parametrize("name", WORKED)
def test_a_worked_example_is_short_and_draws_its_picture(name, tmp_path, monkeypatch):
    page = ROOT / "docs" / f"{name}.md"
    assert len(BLOCK.search(page.read_text())[1].splitlines()) < 40
    run(page, tmp_path, monkeypatch)
    assert (tmp_path / f"{name}.png").exists()
    for command in COMMAND.findall(page.read_text()):
        assert cli.main([*shlex.split(command), "--out", "advice.txt"]) == 0
        assert "Take “north + south”" in (tmp_path / "advice.txt").read_text()


@pytest.mark.skipif(not os.environ.get("TORCHCREDO_DATA"), reason="the test above has run on simulated rows")
@pytest.mark.parametrize("name", ["battery", "routes"])
def test_without_public_data_an_example_says_that_it_is_simulated(name, tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("TORCHCREDO_DATA")
    run(ROOT / "docs" / f"{name}.md", tmp_path, monkeypatch)
    assert capsys.readouterr().out.startswith("simulated")


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text()))
    assert listed == {page.name for page in ROOT.glob("docs/*.md")}
