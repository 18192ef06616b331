import shutil
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
# What each must show, beyond running without an error.
SHOWN = {
    "1_first_registration": "Registered",
    "2_the_method": "lies -32 columns and 20 rows away",  # The truth is (-31.6, 19.6).
    "3_raw_scene": "rms_px",
    "4_cluster_and_mosaic": "sar_1",
    "5_time_stack": "4 of 5 dates",
}


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    shutil.copy(NOTEBOOKS / "simulated.py", tmp_path)
    book = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in book.cells)
    NotebookClient(book, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in book.cells for output in cell.get("outputs", [])]
    assert SHOWN[path.stem] in str(outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)
