"""The checkpoint format: a NumPy .npz archive of named arrays and a JSON header."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = "jaxga-checkpoint"
FORMAT_VERSION = 1
ADVICE = "move it away, or pass another checkpoint path"


def write(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replaces the file in one step, so that it is always either the old one or the new."""
    text = json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, **header})
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            np.savez(file, allow_pickle=False, header=np.frombuffer(text.encode(), "u1"), **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Returns the header and the arrays. The archive's checksums reveal any damage."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum is wrong")
            file.seek(0)
            with np.load(file, allow_pickle=False) as stored:
                header = json.loads(stored["header"].tobytes())
                if header["format"] != FORMAT:
                    raise ValueError("it has another format")
                if header["format_version"] <= FORMAT_VERSION:
                    return header, {name: stored[name] for name in stored if name != "header"}
        except Exception as error:  # Broken archives fail in many ways.
            raise ValueError(
                f"checkpoint {path} is damaged or is not a jaxga checkpoint: {ADVICE}"
            ) from error
    raise ValueError(
        f"checkpoint {path} has format version {header['format_version']}, newer than this jaxga "
        f"reads: upgrade jaxga, or {ADVICE}"
    )
