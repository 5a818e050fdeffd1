import pytest

FIT = """
import claimcast as cc
files = [cc.example_path(f"swiss_motor_excess_{name}") for name in ("counts", "statistics")]
fit = cc.ExcessLayer().fit(*files)
fit
"""
PLOT, EXPORT = "fit.plot();", "fit.export('report.html');"


@pytest.mark.parametrize(("first", "outputs"), [(PLOT, 1), (EXPORT, 0)])
def test_notebook_displays_plots_after_first_figure(first, outputs, tmp_path, monkeypatch):
    pytest.importorskip("ipykernel")
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.v4.new_notebook(
        cells=[nbformat.v4.new_code_cell(code) for code in (FIT, first, PLOT)]
    )
    nbclient.NotebookClient(notebook).execute(cwd=tmp_path)
    assert "<table>" in notebook.cells[0].outputs[-1]["data"]["text/html"]
    images = [
        sum("image/png" in output.get("data", {}) for output in cell.outputs) for cell in notebook.cells
    ]
    assert images == [0, outputs, 1]
