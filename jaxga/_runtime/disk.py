"""A folder of files that only save time: any of them may be missing, damaged or unwritable."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

FORMAT = "jaxga-programs-1"  # Its name and version, which is also the folder's name.
MOST_BYTES = 128 * 2**20
_CHECKSUM_BYTES = 32


def folder() -> Path | None:
    """Returns where the files go, or None if the user wants none."""
    if os.environ.get("JAXGA_CACHE", "").lower() in ("off", "0", "false", "no"):
        return None
    if chosen := os.environ.get("JAXGA_CACHE_DIR"):
        return Path(os.path.expanduser(chosen), FORMAT)
    usual = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    path = Path(usual or os.path.expanduser("~/.cache"), "jaxga", FORMAT)
    return path if path.is_absolute() else None  # Not every user has a home.


def read(path: Path) -> bytes | None:
    """Returns what `write` stored there, if it is whole and nobody else could have changed it."""
    try:
        if not _is_private(path.parent.stat()):
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The files that go first are those that were used longest ago.
    return content if checksum == _checksum(path, content) else None


def write(path: Path, content: bytes) -> None:
    """Stores a file in one step, if it can, and makes room for it."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(path.parent.stat()):
            return
        handle, draft = tempfile.mkstemp(dir=path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(path, content) + content)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _prune(path.parent)


def _prune(place: Path) -> None:
    total = 0
    for entry in sorted(os.scandir(place), key=lambda entry: -entry.stat().st_mtime):
        total += entry.stat().st_size
        if total > MOST_BYTES:
            os.unlink(entry)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """The files hold code that we run. Windows has no such modes, and guards the folder itself."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o22)
