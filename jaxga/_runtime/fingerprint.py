"""Names a program by all that decides it, without tracing it, and alike in every process."""

import enum
import functools
import hashlib
import importlib.util
import os
import platform
import re
import sys
import types
from pathlib import Path

import jax
import jaxlib
import numpy as np

from jaxga._runtime.internals import trace_context

_PACKAGE = Path(__file__).parents[1]
_NOT_IN_PROGRAMS = {"__pycache__", "bias", "plots"}
_PLAIN = (type(None), bool, int, float, str, bytes)
_CONTAINERS = (tuple, list, dict, type(None))
_KNOWN_MODULES = ("jaxga.", "jax.tree_util", "jax._src.tree_util")  # JAX's are for `Partial`.


class _UnknownError(Exception):
    """Something is not ours, so it may mean another thing in another process."""


def _source_digest() -> str | None:
    digest, paths = hashlib.sha256(), list[str]()
    for folder, inner, names in os.walk(_PACKAGE):
        inner[:] = sorted(set(inner) - _NOT_IN_PROGRAMS)
        paths += [os.path.join(folder, name) for name in sorted(names) if name.endswith(".py")]
    try:
        for path in paths:
            with open(path, "rb") as file:
                digest.update(file.read() + b"\0")
    except OSError:
        return None
    return digest.hexdigest() if paths else None


# Read at import, since the files may be edited or upgraded while this process runs the old ones.
_SOURCE = _source_digest()


def source_has_changed() -> bool:
    """If it has, this process may run a mix of old modules and of new ones that it loaded later."""
    return _source_digest() != _SOURCE


def fingerprint(parts: object) -> str | None:
    """Returns a name for a program, or None if any of its `parts` is code or a type of the user's.

    It also covers our source, the libraries, the processor, and the settings of JAX and XLA.
    """
    try:
        described = _describe(parts)
    except (_UnknownError, RecursionError):
        return None
    settings = repr((trace_context(), sorted(jax.config.values.items())))
    settings = re.sub(r" at 0x\w+", "", settings) + os.environ.get("XLA_FLAGS", "")
    text = repr((described, settings, _SOURCE, _libraries(), _machine()))
    return _SOURCE and hashlib.sha256(text.encode()).hexdigest()


def _describe(item: object) -> object:
    """Returns nested lists whose text tells any two different items apart."""
    kind = type(item)
    if kind in _PLAIN or isinstance(item, np.dtype):
        return repr(item)
    if isinstance(item, type):
        if item not in _CONTAINERS and not item.__module__.startswith(_KNOWN_MODULES):
            raise _UnknownError
        return item.__module__, item.__qualname__
    if isinstance(item, np.generic) and item.dtype.kind in "biuf":
        return str(item.dtype), item.tobytes()
    if isinstance(item, types.FunctionType):
        code = item.__code__
        if not Path(code.co_filename).is_relative_to(_PACKAGE):
            raise _UnknownError
        cells = [cell.cell_contents for cell in item.__closure__ or ()]
        place = item.__globals__["__name__"], code.co_qualname, code.co_firstlineno
        return place, _describe([cells, item.__defaults__, item.__kwdefaults__])
    if isinstance(item, functools.partial):
        return "partial", _describe([item.func, item.args, item.keywords])
    if isinstance(item, jax.tree_util.PyTreeDef):
        return "tree", _describe([item.node_data(), item.children()])
    if isinstance(item, enum.Enum):
        return _describe(kind), item.name
    if isinstance(item, tuple | list | dict):
        items = item.items() if isinstance(item, dict) else item
        return _describe(kind), [_describe(each) for each in items]
    if not hasattr(item, "__dict__") or hasattr(kind, "__slots__"):
        raise _UnknownError
    return _describe(kind), _describe(vars(item))


@functools.cache
def _libraries() -> list[object]:
    found: list[object] = [sys.version, jax.__version__, jaxlib.__version__, np.__version__]
    for name in ("jax", "jaxlib", "optax"):  # Importing optax for its version would take long.
        if (spec := importlib.util.find_spec(name)) and spec.origin and os.path.isfile(spec.origin):
            found.append(Path(spec.origin).read_bytes())
    return found


@functools.cache
def _machine() -> list[object]:
    """Code for one processor may crash another that shares the folder, or round otherwise."""
    try:
        with open("/proc/cpuinfo") as lines:
            kinds = ("model name", "flags", "Features", "CPU part")
            processor = sorted({line for line in lines if line.startswith(kinds)})
    except OSError:
        processor = []
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return [sys.platform, platform.machine(), processor or platform.node(), cores]
