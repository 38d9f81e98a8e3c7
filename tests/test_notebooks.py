"""The notebooks run, and what is committed of them is fit to read."""

import os
import re
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
DATA = {
    "05_tokyo": ("COUNTSHRINK_TOKYO", "tokyo.csv"),
    "07_drug_safety": ("COUNTSHRINK_FAERS", "faers_gadolinium.csv"),
}
each = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def images(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@each
def test_committed_outputs_are_whole_and_clean(path):
    notebook = nbformat.read(path, 4)
    runs = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert runs == list(range(1, len(runs) + 1))
    assert images(notebook) > 0
    assert path.stat().st_size < 300_000
    for output in outputs(notebook):
        assert output.output_type != "error"
        text = output.get("text") or output.data["text/plain"]
        assert not re.search(r"(^|\s)/\w+/|\.py:\d|\x1b|\r|Output\(\)", text), text


@pytest.mark.notebooks
@each
def test_notebook_runs(path, request, monkeypatch, tmp_path):
    if path.stem in DATA:
        variable, name = DATA[path.stem]
        monkeypatch.setenv(variable, str(request.getfixturevalue("shared") / "data" / name))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    committed = images(notebook)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert images(notebook) == committed
