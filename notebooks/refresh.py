"""Runs the notebooks on this checkout's code, and saves them with their outputs.

python notebooks/refresh.py [NOTEBOOK ...]
"""

import argparse
import base64
import io
import os
import tempfile
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image

FOLDER = Path(__file__).resolve().parent
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
_COLOURS = 128


def execute(path: Path) -> NotebookNode:
    """Returns a notebook with fresh outputs, from a run in an empty folder."""
    notebook = nbformat.read(path, as_version=4)
    # A test run sets these two, and a user does not.
    environment = {k: v for k, v in os.environ.items() if k not in ("MPLBACKEND", "XLA_FLAGS")}
    environment["PYTHONPATH"] = str(FOLDER.parent)
    # With no folders to search, the only kernel is this interpreter's.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, kernel, timeout=900, record_timing=False)
    client.coalesce_streams = True
    with tempfile.TemporaryDirectory() as empty:
        client.execute(cleanup_kc=True, cwd=empty, env=environment)
    return notebook


def shrink(notebook: NotebookNode) -> None:
    """Gives each picture a palette, which makes it a third of the size. Drops progress bars."""
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        cell.outputs = [output for output in cell.outputs if not _is_progress_bar(output)]
        for output in cell.outputs:
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = _with_palette(output.data["image/png"])


def _is_progress_bar(output: NotebookNode) -> bool:
    return output.output_type == "display_data" and "image/png" not in output.data


def _with_palette(encoded: str) -> str:
    picture, saved = Image.open(io.BytesIO(base64.b64decode(encoded))), io.BytesIO()
    picture = picture.convert("RGB").quantize(_COLOURS, Image.Quantize.MAXCOVERAGE)
    picture.save(saved, "PNG", optimize=True)
    return base64.b64encode(saved.getvalue()).decode()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", type=Path, nargs="*", default=NOTEBOOKS)
    for path in parser.parse_args().notebooks:
        notebook = execute(path)
        shrink(notebook)
        nbformat.write(notebook, path)
        print(f"{path.name}: {path.stat().st_size // 1000} kB", flush=True)


if __name__ == "__main__":
    main()
