"""Gives worker processes the settings that were made in modules after their import.

A worker imports f's module afresh, so it would miss an assignment such as `model.CENTRE = 3`. The
parent and the workers each take a `survey` of the modules that f can reach, and the parent sends
the values that differ.
"""

import contextlib
import copyreg
import hashlib
import importlib
import os
import pickle
import random
import site
import sys
import sysconfig
import types
import warnings
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga._evaluate.workers import pickling

Place = tuple[str, ...]  # A module's name, and then attributes.
_NOT_SURVEYED = {"__main__", "jax", "jaxlib", "jaxga", "numpy", "scipy"}
_PLAIN = (bool, int, float, complex, str, np.ndarray, np.generic, jax.Array)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class Entry(NamedTuple):
    """What a survey says of one value."""

    digest: bytes
    empty: bool  # Such as None or {}, which f may fill on first use.
    may_be_private: bool  # Such as a temporary folder, which each process needs for itself.


class Change(NamedTuple):
    """A pickled value for the workers to take over."""

    value: bytes
    required: bool  # If not, each import makes its own, which serves if this one does not load.


Survey = dict[Place, Entry]
Changes = dict[Place, Change]


def reached_from(function: pickling.Pickled) -> list[str]:
    """Returns the modules whose values a function may read."""
    reached: list[str] = []
    waiting = sorted({*function.modules, *filter(_is_users, function.named)})
    while waiting:
        name = waiting.pop()
        if name not in reached and _is_surveyed(name):
            reached.append(name)
            if _is_users(name):
                waiting += _modules_used_by(value for _, value in _walk(name))
    return reached


def survey(modules: list[str]) -> Survey:
    """Describes the values in those of these modules that can be imported."""
    entries: Survey = {}
    for name in modules:
        try:
            importlib.import_module(name)
        except Exception:  # If f needs this module, loading f reports it.
            continue
        entries[name,] = Entry(b"", False, False)
        entries |= {place: _entry(place, value) for place, value in _walk(name)}
    return entries


def changes(modules: list[str], surveys: list[Survey]) -> Changes:
    """Returns, for `apply`, this process's values wherever the workers' surveys differ."""
    found: Changes = {}
    first = surveys[0] if surveys else {}
    for place, value in (pair for name in modules for pair in _walk(name)):
        if place[:-1] not in first or any(place[:n] in found for n in range(2, len(place))):
            continue
        theirs = first.get(place)
        if theirs is not None and theirs.digest == _entry(place, value).digest:
            continue
        # What differs between two fresh imports was made by the import, not by the user.
        varies = any(other.get(place) != theirs for other in surveys)
        if varies and theirs is not None and theirs.may_be_private:
            continue
        try:
            found[place] = Change(pickling.dumps(value), required=not varies)
        except Exception as error:
            if not varies:
                _report_unsendable(place, theirs is None or theirs.empty, error)
    return found


def apply(changed: Changes) -> None:
    """Makes the assignments that `changes` found."""
    for (module, *owners, name), change in changed.items():
        try:
            owner: Any = sys.modules[module]
            for attribute in owners:
                owner = vars(owner)[attribute]
            # Unlike setattr, object's own method also reaches into a frozen dataclass.
            assign = setattr if isinstance(owner, type) else object.__setattr__
            assign(owner, name, pickle.loads(change.value))
        except Exception as error:
            if change.required:
                raise TypeError(f"cannot set {'.'.join([module, *owners, name])}") from error


def _report_unsendable(place: Place, may_be_a_cache: bool, error: Exception) -> None:
    text = (
        f"workers cannot get {'.'.join(place)}, which has changed since its module was imported "
        f"and cannot be pickled ({error}). They would see only what the import gives: build it "
        "in the module or inside f, or leave workers out"
    )
    if not may_be_a_cache:
        raise TypeError(text) from error
    warnings.warn(text, RuntimeWarning, stacklevel=2)


def _walk(module: str) -> Iterator[tuple[Place, Any]]:
    """Yields a module's values, with those inside its own classes and objects, outermost first.

    Of an installed package it yields only the public numbers, strings and arrays.
    """
    seen: set[int] = set()

    def inside(place: Place, owner: Any) -> Iterator[tuple[Place, Any]]:
        for name, value in list(vars(owner).items()):
            if not name.startswith(("__", "@", "_abc_")):
                yield (*place, name), value
                if _is_opened(module, value) and id(value) not in seen:
                    seen.add(id(value))
                    yield from inside((*place, name), value)

    if _is_users(module):
        yield from inside((module,), sys.modules[module])
        return
    for name, value in list(vars(sys.modules[module]).items()):
        with contextlib.suppress(TypeError, ValueError):  # A dict whose keys do not sort.
            if name[0] != "_" and all(isinstance(x, _PLAIN) for x in jax.tree.leaves(value)):
                yield (module, name), value


def _is_opened(module: str, value: Any) -> bool:
    """Says whether a value is surveyed attribute by attribute, and not as a whole."""
    if isinstance(value, type | types.FunctionType):
        return value.__module__ == module
    kind = type(value)
    return (
        _is_users(kind.__module__)
        and hasattr(value, "__dict__")
        and all(_is_users(base.__module__) or base is object for base in kind.__mro__)
        and not hasattr(kind, "__slots__")
    )


def _entry(place: Place, value: Any) -> Entry:
    whole = isinstance(value, type | types.FunctionType) or not _is_opened(place[0], value)
    empty = value is None or (isinstance(value, dict | list | set) and not value)
    return Entry(_digest(value if whole else type(value)), empty, _may_be_private(value))


def _may_be_private(value: Any) -> bool:
    """Says whether a value is a name, a random generator or our process id, or holds a path."""
    if isinstance(value, (str, os.PathLike, *_GENERATORS)):
        return True
    if type(value) is int:
        return value == os.getpid()
    holder = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    parts = value if isinstance(value, list | tuple) else holder.values()
    return any(isinstance(part, str | os.PathLike) and os.path.isabs(part) for part in parts)


def _digest(value: Any) -> bytes:
    # Equal values give equal bytes only without pickle's memo, which a cycle needs.
    for without_memo in (True, False):
        pickler = _DescribingPickler(digest := _Digest(), protocol=5)
        pickler.fast = without_memo
        with contextlib.suppress(Exception):
            pickler.dump(value)
            return digest.hash.digest()
    return type(value).__name__.encode()


class _Digest:
    """A file that keeps only a hash of what is written to it."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()

    def write(self, data: Any) -> None:
        self.hash.update(pickle.PickleBuffer(data).raw())


class _DescribingPickler(pickle.Pickler):
    """Writes bytes to compare, not to load. What cannot be pickled, such as a lock, is named."""

    def reducer_override(self, value: Any) -> Any:
        if value is tuple:
            return NotImplemented
        if isinstance(value, type):
            return tuple, ((value.__module__, value.__qualname__),)
        if isinstance(value, types.ModuleType):
            return tuple, ((value.__name__,),)
        if isinstance(value, types.FunctionType):
            held: list[Any] = [value.__code__.co_firstlineno]
            if _is_users(value.__module__):
                held += [value.__defaults__, value.__kwdefaults__, _closure(value)]
            return tuple, ((value.__module__, value.__qualname__, held),)
        try:
            reduce = copyreg.dispatch_table.get(type(value))
            parts = reduce(value) if reduce else value.__reduce_ex__(5)
        except Exception:
            return tuple, ((type(value),),)
        if isinstance(parts, str):
            return tuple, ((parts,),)
        # The last two parts, where present, iterate over a container's items.
        return tuple, ((*parts[:3], *(list(items or ()) for items in parts[3:5])),)


def _closure(function: types.FunctionType) -> list[Any]:
    contents = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # Not assigned yet.
            contents.append(cell.cell_contents)
    return contents


def _modules_used_by(values: Iterable[Any]) -> Iterator[str]:
    """The modules that these values are, come from, import, or hold functions of."""
    for value in values:
        if isinstance(value, types.ModuleType):
            yield value.__name__
        elif isinstance(value, types.FunctionType):
            yield value.__module__
            if _is_users(value.__module__):
                yield from filter(_is_users, pickling.modules_named_in(value.__code__))
        elif isinstance(value, type):
            yield from (base.__module__ for base in value.__mro__)
        elif isinstance(value, dict | list | tuple):
            items = value.values() if isinstance(value, dict) else value
            yield from _modules_used_by(filter(callable, items))
        else:  # An object, or a function under a decorator or a `partial`.
            yield type(value).__module__
            inner = (getattr(value, name, None) for name in ("__wrapped__", "__func__", "func"))
            if callable(value):
                yield from _modules_used_by(x for x in inner if isinstance(x, types.FunctionType))


def _is_surveyed(module: Any) -> bool:
    package = str(module).partition(".")[0]
    if module not in sys.modules or package in _NOT_SURVEYED:
        return False
    # The user's own module may have the name of a standard one, such as `wave`.
    return package not in sys.stdlib_module_names or _lies_outside_installation(module)


def _is_users(module: Any) -> bool:
    """Says whether a module is the user's own code, and not part of an installed package."""
    return _is_surveyed(module) and _lies_outside_installation(module)


def _lies_outside_installation(module: str) -> bool:
    names = getattr(sys.modules[module], "__dict__", {})
    # A folder without an __init__.py has a path and no file.
    file = names.get("__file__") or next(iter(names.get("__path__", ())), None)
    return isinstance(file, str) and not file.startswith(_installed_folders())


@cache
def _installed_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [os.path.dirname(os.__file__), os.path.join(sys.base_exec_prefix, "DLLs")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return tuple(os.path.join(folder, "") for folder in folders)
