"""Result files: versioned JSON, written atomically."""

import dataclasses
import itertools
import json
import os
import platform
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

import jaxga
from jaxga.experiments._harness.cells import Cell, Settings

FORMAT = "jaxga-experiment"
FORMAT_VERSION = 1


def write_text(path: Path, text: str) -> None:
    """Replaces a file in one step, so that an interruption never leaves half of it."""
    path = path.resolve()
    if path.exists() and not path.is_file():  # Such as /dev/stdout, which must not be replaced.
        path.write_text(text, encoding="utf-8")
        return
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def save(path: Path, name: str, command: str, settings: Settings, cells: Sequence[Cell]) -> None:
    """Writes cells, one a line, with all that is needed to repeat them."""
    devices = jax.devices()
    head = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "experiment": name,
        "command": command,
        "settings": dataclasses.asdict(settings),
        "versions": {
            "jaxga": jaxga.__version__,
            "jax": jax.__version__,
            "jaxlib": jaxlib.__version__,
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
        "device": {
            "platform": devices[0].platform,
            "kind": devices[0].device_kind,
            "count": len(devices),
        },
    }
    fields = "".join(f"  {json.dumps(key)}: {json.dumps(value)},\n" for key, value in head.items())
    lines = ",\n".join(f"    {json.dumps(dataclasses.asdict(cell))}" for cell in cells)
    write_text(path, f'{{\n{fields}  "cells": [\n{lines}\n  ]\n}}\n')


def load(path: Path) -> tuple[Settings, list[Cell]]:
    """Reads a result file. One that it cannot read whole is refused, and left as it is."""
    advice = "move it away, or choose another --out folder"
    try:
        stored: Any = json.loads(path.read_bytes())
        if stored["format"] != FORMAT:
            raise KeyError("format")
        if stored["format_version"] <= FORMAT_VERSION:
            return Settings(**stored["settings"]), [Cell(**cell) for cell in stored["cells"]]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged or is not a jaxga result file: {advice}") from error
    raise ValueError(f"{path} has a newer format than this jaxga reads: upgrade jaxga, or {advice}")


def set_aside(path: Path) -> Path:
    """Renames a result file to the first free NAME.k.json, and returns that path."""
    names = (path.with_suffix(f".{number}.json") for number in itertools.count(1))
    return path.rename(next(name for name in names if not name.exists()))
