"""The checkpoint format: a NumPy .npz archive of named arrays and a JSON header."""

import contextlib
import glob
import io
import json
import os
import stat
import sys
import uuid
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

FORMAT = "jaxga-checkpoint"
FORMAT_VERSION = 1
ADVICE = "move it away, or pass another checkpoint path"
_MOST_NAME_BYTES = 100  # Of the name in its draft's, as file systems allow 143 to 255 in all.


def write(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replaces the file in one step, so that it is always either the old one or the new."""
    text = json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, **header})
    # Each write has a draft of its own, so threads and processes may share a path.
    draft = path.with_name(f"{_draft_stem(path)}{os.getpid()}-{uuid.uuid4().hex[:8]}.tmp")
    old = path.stat() if path.exists() else None
    mode = 0o666 if old is None else 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            _lock(file)
            np.savez(file, header=np.frombuffer(text.encode(), "u1"), **arrays)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _copy_access(old, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _copy_access(old: os.stat_result, draft: Path) -> None:
    # Windows has no groups, and some file systems have no modes.
    with contextlib.suppress(AttributeError, OSError):
        os.chown(draft, -1, old.st_gid)
    with contextlib.suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))


def remove_drafts(path: Path) -> None:
    """Removes what earlier processes left behind if they were killed while they wrote."""
    stem = _draft_stem(path)
    for draft in path.parent.glob(f"{glob.escape(stem)}*.tmp"):
        process = draft.stem.removeprefix(stem).partition("-")[0]
        if process.isdecimal() and not _is_alive(int(process)):
            with contextlib.suppress(OSError):
                with draft.open("r+b") as file:
                    is_free = _lock(file)  # Another host's process has no number here.
                if is_free:
                    draft.unlink()


def _is_alive(process: int) -> bool:
    if sys.platform == "win32":  # There a signal would kill it, and an open file cannot be removed.
        return process == os.getpid()
    try:
        os.kill(process, 0)
    except (OSError, OverflowError) as error:
        return isinstance(error, PermissionError)
    return True


def _lock(file: BinaryIO) -> bool:
    """Holds a file until it is closed. Returns False if another process holds it."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError) as error:  # Not every system has locks.
        return not isinstance(error, BlockingIOError)
    return True


def _draft_stem(path: Path) -> str:
    start = os.fsencode(path.name)[:_MOST_NAME_BYTES].decode(sys.getfilesystemencoding(), "ignore")
    return f".{start}."


def read(content: bytes, name: object) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Returns a file's header and arrays. The archive's checksums reveal any damage."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if archive.testzip() is not None:
                raise ValueError("a checksum is wrong")
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            header = json.loads(stored["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError("it has another format")
            if header["format_version"] <= FORMAT_VERSION:
                return header, {key: stored[key] for key in stored if key != "header"}
    except Exception as error:  # Broken archives fail in many ways.
        raise ValueError(
            f"checkpoint {name} is damaged or is not a jaxga checkpoint: {ADVICE}"
        ) from error
    raise newer(name, "format", header["format_version"])


def newer(name: object, part: str, version: int) -> ValueError:
    """The error for a file from a later release."""
    return ValueError(
        f"checkpoint {name} has {part} version {version}, newer than this jaxga reads: upgrade "
        f"jaxga, or {ADVICE}"
    )
