"""The example notebook, on a real kernel."""

import base64
import re
from html import unescape
from io import BytesIO
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from PIL import Image

import fbcontrol as fb

NOTEBOOK = Path(__file__).parents[2] / "demos" / "thaw.ipynb"


def is_picture(text):
    return np.asarray(Image.open(BytesIO(base64.b64decode(text))).convert("L")).std() > 10


def test_the_notebook_runs_shows_everything_and_main_says_what_to_use(tmp_path):
    book = nbformat.read(NOTEBOOK, 4)
    book.cells.append(nbformat.v4.new_code_cell("fb.main(thaw)"))
    place = {"metadata": {"path": tmp_path}}
    NotebookClient(
        book, allow_errors=True, resources=place, timeout=600, kernel_name="python3"
    ).execute()
    *cells, (refusal,) = (cell.outputs for cell in book.cells if cell.cell_type == "code")
    assert [o.evalue for outputs in cells for o in outputs if o.output_type == "error"] == []
    assert (
        refusal.ename == "InputError"
        and "fb.minimize" in refusal.evalue
        and "fb.save" in refusal.evalue
    )

    domain, run, result, saved, figure = (outputs[-1].data for outputs in cells)
    for shown, word in (
        (domain, "mirrors"),
        (run, "final time (s)"),
        (result, "violation of pipe"),
    ):
        assert word in shown["text/html"]
        assert is_picture(re.search(r'base64,([^"]+)', shown["text/html"])[1])
    printed = "".join(o.text for o in cells[2] if o.get("name") == "stdout")
    assert "gradient norm" in printed and "converged" in printed
    assert "The result holds." in unescape(saved["text/html"]) and is_picture(figure["image/png"])

    found = fb.load(tmp_path / "results" / "thaw")
    assert found.observables["water"][-1] == pytest.approx(np.pi / 4 * 3e-4, rel=1e-3)
    assert found.summary["warnings"] == []
