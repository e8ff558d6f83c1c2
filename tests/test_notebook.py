"""The example notebook, run by a real kernel."""

import shutil
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "docs/notebook"


@pytest.mark.slow
def test_the_notebook_goes_from_a_spreadsheet_to_a_plot(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    shutil.copy(FOLDER / "simulated_birds.xlsx", tmp_path)
    notebook = nbformat.read(FOLDER / "spreadsheet_to_plot.ipynb", as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output["data"] for output in outputs if "data" in output]
    assert sum("image/png" in each for each in shown) == 1
    assert any("<svg" in each.get("text/html", "") for each in shown)
    assert [output["text"] for output in outputs if "InferenceWarning" in output.get("text", "")] == []
    assert (tmp_path / "birds-fit/report.html").exists()
