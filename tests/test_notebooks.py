"""Runs the notebooks as a user would, and checks how they are stored and how they install."""

import importlib.util
import re
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import nbformat
import pytest
from IPython.core.inputtransformer2 import TransformerManager

from notebooks import refresh

each_notebook = pytest.mark.parametrize("path", refresh.NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def check_outputs(notebook):
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    text = "\n".join(o.get("text") or o.get("data", {}).get("text/plain", "") for o in outputs)
    assert "Warning" not in text
    assert re.findall(r"(?<![\w.])/\w+/\w\S*", text) == []  # No path of the machine that ran it.


@pytest.mark.slow
@each_notebook
def test_a_notebook_runs_and_draws(path):
    check_outputs(refresh.execute(path))


@each_notebook
def test_a_notebook_is_stored_with_its_title_first_and_small_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert notebook.cells[0].cell_type == "markdown"
    assert notebook.cells[0].source.startswith("# ")
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1)), "run python notebooks/refresh.py"
    check_outputs(notebook)
    assert path.stat().st_size < 150_000


@each_notebook
def test_a_notebook_links_to_files_that_exist(path):
    links = re.findall(r"\]\((?!http)([^)#]+)", path.read_text(encoding="utf-8"))
    assert [link for link in links if not (path.parent / link).exists()] == []


@each_notebook
def test_the_first_cell_installs_only_what_is_missing(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    cell = TransformerManager().transform_cell(code_cells(notebook)[0].source)

    def installs(folder, missing, source=""):
        monkeypatch.chdir(folder)
        shell = mock.Mock()
        names = {"get_ipython": lambda: shell}
        commands = []
        shell.run_line_magic.side_effect = lambda _, line: commands.append(line.format(**names))
        with mock.patch.object(importlib.util, "find_spec") as find_spec:
            find_spec.side_effect = lambda name: (
                None if name in missing else SimpleNamespace(origin="__init__.py")
            )
            exec(cell.replace('SOURCE = ""', f"SOURCE = {source!r}"), names)
        return [command.removeprefix("install --quiet ") for command in commands]

    assert installs(tmp_path, []) == []
    assert installs(refresh.FOLDER, ["jaxga"]) == [f'"{refresh.FOLDER.parent}"']
    assert installs(tmp_path, ["jaxga"], "git+file:///jaxga") == ['"git+file:///jaxga"']
    with pytest.raises(RuntimeError, match="set SOURCE"):
        installs(tmp_path, ["jaxga"])
    wheel = Path(tmp_path, "jaxga_evo-1.0-py3-none-any.whl")
    wheel.touch()
    assert installs(tmp_path, ["jaxga"]) == [f'"{wheel}"']
    code = "\n".join(cell.source for cell in code_cells(notebook))
    for extra in ("evosax", "gymnax", "pandas"):
        imported = re.search(rf"^(from|import) {extra}", code, re.M) is not None
        assert installs(tmp_path, [extra]) == [extra] * imported
