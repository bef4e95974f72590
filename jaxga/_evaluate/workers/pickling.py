"""Pickles f for the workers, with what cloudpickle alone would refuse or get wrong."""

import functools
import io
import pickle
import random
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

_CACHED = type(functools.cache(len))


class Pickled(NamedTuple):
    """A function as bytes."""

    code: bytes
    modules: set[str]  # Those that loading it imports.
    named: set[str]  # Those that an `import` inside it may refer to.


def pickled(function: object) -> Pickled:
    """Returns f as bytes, or says what to do if it cannot be pickled."""
    pickler = _Pickler(buffer := io.BytesIO())
    try:
        pickler.dump(function)
    except Exception as error:
        raise pickle.PicklingError(
            f"workers need a copy of f and its args, which cannot be pickled ({error}): open "
            "files and connections inside f, or pass a thread pool as workers"
        ) from error
    return Pickled(buffer.getvalue(), pickler.modules, pickler.named)


def dumps(value: object) -> bytes:
    """Returns a value as bytes."""
    _Pickler(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()


def modules_named_in(code: types.CodeType) -> Iterator[str]:
    """Yields the modules that an `import` inside a function may refer to."""
    names = set(code.co_names)
    yield from (name for name in list(sys.modules) if {name, name.rpartition(".")[2]} & names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from modules_named_in(constant)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.modules: set[str] = set()
        self.named: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        for module in (random, np.random):  # As reached by `from numpy.random import normal`.
            if value is module.random.__self__:  # type: ignore[attr-defined]
                return _global_generator, (module,)
        if isinstance(value, _CACHED) and not _can_be_imported(value):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, functools.cached_property):  # It holds a lock on Python 3.11.
            return type(value), (value.func,), {"attrname": value.attrname}
        reduced = super().reducer_override(value)
        if isinstance(value, types.ModuleType):
            self.modules.add(value.__name__)
        elif isinstance(value, types.CodeType):
            self.named.update(modules_named_in(value))
        elif reduced is NotImplemented and callable(value):  # It may be pickled by its name.
            self.modules.add(str(getattr(value, "__module__", "")))
        return reduced


def _can_be_imported(function: Any) -> bool:
    found = sys.modules.get(function.__module__) if function.__module__ != "__main__" else None
    for name in getattr(function, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    return found is function


def _cached(function: Callable[..., object], parameters: dict[str, Any]) -> object:
    return functools.lru_cache(**parameters)(function)


def _global_generator(module: types.ModuleType) -> object:
    return module.random.__self__
