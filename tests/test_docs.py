"""The manual's examples run, and print what the manual shows.

A `python` or `sh` block is run, and the `text` block right after it is its output, warnings included. A `text` block
with a title is a file. `py` and `bash` blocks are only shown. With TORCHCREDO_REWRITE_DOCS=1 the outputs and the
pictures are written into the manual instead of being checked.
"""

import io
import os
import re
import shlex
import shutil
import textwrap
import warnings
from contextlib import redirect_stdout, suppress
from pathlib import Path

import pytest

import torchcredo as tc
from torchcredo import cli

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
REWRITE = bool(os.environ.get("TORCHCREDO_REWRITE_DOCS"))
LINES = r"(?:(?!```).*\n)*"
SOURCE = rf"```(?P<kind>python|sh)\n(?P<code>{LINES})```\n"
EXAMPLE = re.compile(rf"^(?P<source>{SOURCE})(\n```text\n(?P<shown>{LINES})```\n)?", re.M)
FILE = re.compile(rf'^```text title="(.*)"\n({LINES})```', re.M)
NUMBER = re.compile(r"(\d+(?:,\d{3})*(?:\.\d+)?)")
PAGES = [page for page in [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))] if EXAMPLE.search(page.read_text())]
ON_PUBLIC_DATA = [DOCS / "battery.md", DOCS / "routes.md"]


def show_warning(message, category, *place):
    if issubclass(category, tc.CredoWarning):
        print(f"{category.__name__}: {message}")


def output_of(example, page, names):
    printed = io.StringIO()
    with redirect_stdout(printed), warnings.catch_warnings(action="always", category=tc.CredoWarning):
        warnings.showwarning = show_warning
        if example["kind"] == "python":
            # The blank lines make a traceback name the page's own line.
            above = "\n" * example.string.count("\n", 0, example.start("code"))
            exec(compile(above + example["code"], str(page), "exec"), names)
        else:
            for line in example["code"].replace("\\\n", "").splitlines():
                program, *words = shlex.split(line, comments=True)
                assert program == "torchcredo" and cli.main(words) == 0
    return "".join(textwrap.fill(line.rstrip(), 120) + "\n" for line in printed.getvalue().splitlines())


def agree(printed, shown):
    """The same words, and numbers that differ by at most one in the last digit, as they may between machines."""
    printed, shown = NUMBER.split(printed), NUMBER.split(shown)
    if ["".join(words.split()) for words in printed[::2]] != ["".join(words.split()) for words in shown[::2]]:
        return False
    for ours, theirs in zip(printed[1::2], shown[1::2], strict=True):
        last_digit = 10.0 ** -max(len(number.partition(".")[2]) for number in (ours, theirs))
        if abs(float(ours.replace(",", "")) - float(theirs.replace(",", ""))) > 1.001 * last_digit:
            return False
    return True


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    text = page.read_text()
    for name, content in FILE.findall(text):
        Path(name).write_text(content)
    names = {"__name__": "__main__"}
    outputs = [(example, output_of(example, page, names)) for example in EXAMPLE.finditer(text)]

    if page in ON_PUBLIC_DATA and not os.environ.get("TORCHCREDO_DATA"):
        assert any("simulated" in printed for _, printed in outputs)
    elif REWRITE:
        for example, printed in reversed(outputs):
            block = f"\n```text\n{printed}```\n" if printed else ""
            text = text[: example.end("source")] + block + text[example.end() :]
        page.write_text(text)
        for picture in tmp_path.glob("*.png"):
            shutil.copy(picture, DOCS / "images")
    else:
        for example, printed in outputs:
            assert agree(printed, example["shown"] or ""), f"This example:\n{example['code']}\nprints:\n{printed}"
    assert all(f"images/{picture.name}" in text for picture in tmp_path.glob("*.png"))


def test_only_the_last_digit_may_differ():
    assert agree("cost  1,204.6 EUR", "cost 1,204.5 EUR") and agree("risk 0.3", "risk 0.29")
    assert not agree("cost 1,204.7", "cost 1,204.5")
    assert not agree("cost -3", "cost 3")
    assert not agree("take road", "take ferry")


def test_no_example_silences_a_warning():
    for page in [*PAGES, *ROOT.glob("notebooks/*.ipynb")]:
        assert not re.search(r"simplefilter|filterwarnings|catch_warnings", page.read_text()), page


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w/-]+\.md)", (ROOT / "README.md").read_text()))
    assert listed == {page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md")}


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"^::: .*\.(\w+)$", (DOCS / "reference.md").read_text(), re.M))
    assert set(tc.__all__) - listed - set(tc.errors.__all__) == {"__version__", "models"}


@pytest.mark.parametrize("command", ["audit", "backtest", "monitor"])
def test_the_appendix_lists_every_option(command, capsys):
    with suppress(SystemExit):
        cli.main([command, "--help"])
    options = set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.M))
    assert len(options) > 10
    assert options <= set(re.findall(r"--[\w-]+", (DOCS / "appendix" / "options.md").read_text()))
