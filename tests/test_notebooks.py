"""Runs the notebooks as a user would, and checks the cell that installs the package."""

import importlib.metadata
from pathlib import Path
from unittest import mock

import nbformat
import pytest
from IPython.core.inputtransformer2 import TransformerManager
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
each_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem
)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.mark.slow
@each_notebook
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    for name in ("MPLBACKEND", "XLA_FLAGS"):  # The test run sets these, and a user does not.
        monkeypatch.delenv(name, raising=False)
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, the only kernel is this interpreter's.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(
        notebook, kernel, timeout=900, resources={"metadata": {"path": tmp_path}}
    )
    client.execute(cleanup_kc=True)
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output.text for output in outputs if "Warning" in output.get("text", "")] == []


@each_notebook
def test_a_notebook_is_stored_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))


@each_notebook
def test_the_first_cell_installs_only_what_is_missing(path, tmp_path, monkeypatch):
    cell = TransformerManager().transform_cell(nbformat.read(path, as_version=4).cells[0].source)

    def installs(folder, missing, source=""):
        monkeypatch.chdir(folder)
        shell = mock.Mock()
        names = {"get_ipython": lambda: shell}
        with mock.patch.object(importlib.metadata, "distributions") as distributions:
            distributions.side_effect = lambda name: [] if name in missing else [name]
            exec(cell.replace('SOURCE = ""', f"SOURCE = {source!r}"), names)
        return [call.args[1].format(**names) for call in shell.run_line_magic.call_args_list]

    assert installs(tmp_path, []) == []
    assert installs(FOLDER, ["jaxga-evo"]) == [f'install --quiet "{FOLDER.parent.resolve()}"']
    assert installs(tmp_path, ["jaxga-evo"], "a.whl") == ['install --quiet "a.whl"']
    with pytest.raises(RuntimeError, match="set SOURCE"):
        installs(tmp_path, ["jaxga-evo"])
    needs_evosax = "from evosax" in path.read_text(encoding="utf-8")
    assert installs(tmp_path, ["evosax"]) == ["install --quiet evosax"] * needs_evosax
