"""The example notebook, in a real kernel."""

import re

import pytest

from support.libraries import require_library
from support.manual import ROOT


def test_the_notebook_goes_from_a_function_to_a_figure_with_a_live_plot(tmp_path):
    require_library("nbclient")
    require_library("ipykernel")
    import nbclient
    import nbformat

    updates = []

    class Client(nbclient.NotebookClient):
        def process_message(self, message, cell, index):
            if message["msg_type"] == "update_display_data":
                updates.append(message["content"]["data"]["text/html"])
            return super().process_message(message, cell, index)

    notebook = nbformat.read(ROOT / "examples" / "first_run.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell("print(frequency.mean, frequency.sd, gain)"))
    Client(notebook, resources={"metadata": {"path": tmp_path}}).execute()

    mean, sd, gain = map(float, notebook.cells[-1].outputs[0].text.split())
    assert mean == pytest.approx(0.31, abs=4 * sd)
    assert gain > 1.5
    assert (tmp_path / "ramsey.pdf").read_bytes().startswith(b"%PDF")
    assert "Measured 0 of 80" in updates[0]
    assert re.search("after 80 measurements.*<img", updates[-1], re.DOTALL)
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", ())]
    assert [each.text for each in outputs if each.get("name") == "stderr"] == []
