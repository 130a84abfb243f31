import re
from pathlib import Path

import pytest

import analysis
import grid
import lyapunov_qkd
import oracle

nbclient = pytest.importorskip("nbclient", reason="needs the extra 'notebooks'")
nbformat = pytest.importorskip("nbformat", reason="needs the extra 'notebooks'")

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
PACKAGES = {"lq": lyapunov_qkd, "oracle": oracle, "grid": grid, "analysis": analysis}


@pytest.mark.examples
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_on_the_public_interface_and_shows_plots_and_tables(
    path, tmp_path, monkeypatch
):
    notebook = nbformat.read(path, as_version=4)
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    for package, name in re.findall(rf"\b({'|'.join(PACKAGES)})\.(\w+)", code):
        assert name in PACKAGES[package].__all__
    monkeypatch.delenv("MPLBACKEND", raising=False)
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
    assert any("text/html" in output.get("data", {}) for output in outputs)
    for cell in notebook.cells:
        if cell.cell_type == "code" and re.search(r"\.(plot|draw)", cell.source):
            assert any("image/png" in output.get("data", {}) for output in cell.outputs)
