import nbformat
from data import ROOT
from nbclient import NotebookClient

CHECK = """
allowed = 4 * result.excitation_error + 2 * result.excitation_method_error
assert (abs(result.excitation - quantum.excitation) < allowed + quantum.excitation_error).all()
assert result.reliable.all()
"""


def test_the_notebook_runs_in_a_kernel_and_agrees_with_the_quantum_result(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "examples" / "own_junction.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECK))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
