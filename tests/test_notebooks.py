"""With TORCHCREDO_REWRITE_DOCS=1, the notebooks are run in Jupyter's kernel and saved with their new outputs."""

import os
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def rewrite(path, monkeypatch):
    from nbclient import NotebookClient

    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False).execute()
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


@pytest.mark.notebooks
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_without_a_warning_and_draws_its_pictures(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if os.environ.get("TORCHCREDO_REWRITE_DOCS"):
        rewrite(path, monkeypatch)
        pytest.skip("rewritten")
    notebook = nbformat.read(path, as_version=4)
    plt.switch_backend("Agg")
    plt.close("all")
    names = {"__name__": "__main__"}
    for number, cell in enumerate(notebook.cells):
        if cell.cell_type == "code":
            exec(compile(cell.source, f"{path.name}, cell {number}", "exec"), names)
    drawn = len(plt.get_fignums())
    plt.close("all")
    assert drawn == sum("image/png" in output.get("data", {}) for output in outputs(notebook)) >= 2
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_saved_outputs_hold_no_error_and_no_path(path):
    for output in outputs(nbformat.read(path, as_version=4)):
        assert output.output_type != "error" and output.get("name") != "stderr"
        assert not re.search(r"/\w+/\w+", output.get("text") or output.data["text/plain"])
