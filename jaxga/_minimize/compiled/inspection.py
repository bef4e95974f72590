"""Reads what a function refers to, without calling it.

Tracing is a call too, and one that a counter, a log or a simulator would notice. So only code that
uses JAX, or that is plain arithmetic, is ever traced.
"""

import builtins
import collections
import dataclasses
import dis
import functools
import itertools
import numbers
import sys
import types
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

_JAX = frozenset({"jax", "jaxlib", "jaxga"})
_NEVER_JAX = sys.stdlib_module_names | {"numpy", "scipy", "pandas", "torch"}
_PURE_BUILTINS = frozenset(
    {"abs", "enumerate", "len", "list", "map", "pow", "range", "reversed", "sum", "tuple", "zip"}
)
_IMPURE_BUILTINS = frozenset({"eval", "exec", "input", "next", "open"})
_STORES = frozenset({"STORE_ATTR", "STORE_GLOBAL", "STORE_SLICE", "STORE_SUBSCR"})
_MOST_OBJECTS = 2000
_MOST_ITEMS = 32  # Of any one container or array.


@dataclasses.dataclass
class Survey:
    """What some functions can reach."""

    uses_jax: bool = False
    plain: bool = True  # Only arithmetic on numbers and arrays, so a call leaves no mark.
    volatile: bool = False  # Something that may differ between calls: a clock, a file, a generator.
    state: list[Any] = dataclasses.field(default_factory=list)  # To compare with a later survey.
    lists: list[tuple[list[Any], int]] = dataclasses.field(default_factory=list)

    def drop_recorded_tracers(self) -> bool:
        """Takes back the placeholders that a trace has left in lists, and says if it had to."""
        found = False
        for items, length in self.lists:
            if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(items[length:])):
                del items[length:]
                found = True
        return found


def survey(*roots: Any) -> Survey:
    """Follows closures, globals, attributes and containers from the given objects."""
    found = Survey()
    queue = collections.deque((root, frozenset[str]()) for root in roots)
    seen: dict[Any, Any] = {}  # Holds the objects, so that no id is used twice.
    while queue and len(seen) < _MOST_OBJECTS:
        item, names = queue.popleft()
        mark = (id(item), names if isinstance(item, types.ModuleType) else None)
        if item is None or isinstance(item, numbers.Number | str | bytes | np.generic):
            found.state.append(item)
        elif mark not in seen:
            seen[mark] = item
            if isinstance(item, types.FunctionType):
                names = _read_code(item.__code__).names
            queue.extend((child, names) for child in _visit(found, item, names))
    found.plain &= not queue
    return found


def _visit(found: Survey, item: Any, names: frozenset[str]) -> Iterable[Any]:
    """Notes what one object shows, and returns those that it refers to."""
    if isinstance(item, np.ndarray):
        found.state.append(item.flat[:_MOST_ITEMS].tobytes())
        return ()
    if isinstance(item, tuple):
        return item[:_MOST_OBJECTS]
    if isinstance(item, functools.partial):
        return item.func, *item.args, *item.keywords.values()
    if isinstance(item, types.MethodType):
        return item.__func__, item.__self__
    if isinstance(item, staticmethod | classmethod):
        return (item.__func__,)
    package = _package(item)
    if package in _JAX or isinstance(item, jax.Array):
        found.uses_jax = True
        return ()
    if isinstance(item, types.FunctionType) and package not in _NEVER_JAX:
        return _visit_function(found, item)
    found.plain = False
    if isinstance(item, list | dict | set | collections.deque):
        found.state.append(len(item))
        if isinstance(item, list):
            found.lists.append((item, len(item)))
        return list(
            itertools.islice(item.values() if isinstance(item, dict) else item, _MOST_ITEMS)
        )
    if package in _NEVER_JAX and not isinstance(item, types.SimpleNamespace):
        steady = isinstance(item, types.ModuleType) and item.__name__ in ("math", "numpy")
        found.volatile |= not steady or "random" in names
        return ()
    attributes = getattr(item, "__dict__", {})
    if isinstance(item, types.ModuleType):
        return [attributes[name] for name in sorted(names) if name in attributes]
    if isinstance(item, type):
        return *attributes.values(), *item.__bases__
    slots = [getattr(item, name, None) for name in getattr(type(item), "__slots__", ())]
    return *attributes.values(), *slots, type(item)


def _visit_function(found: Survey, function: types.FunctionType) -> Iterable[Any]:
    code, scope = _read_code(function.__code__), function.__globals__
    used_builtins = {name for name in code.globals if name not in scope and hasattr(builtins, name)}
    found.uses_jax |= bool(code.imports & _JAX)
    found.plain &= used_builtins <= _PURE_BUILTINS and not (code.stores or code.imports)
    found.volatile |= bool(used_builtins & _IMPURE_BUILTINS or code.imports - _JAX)
    if "-packages" in function.__code__.co_filename:
        # An installed library's globals lead everywhere, so it is judged by its imports.
        modules = (value for value in scope.values() if isinstance(value, types.ModuleType))
        found.uses_jax |= any(_package(module) in _JAX for module in modules)
        found.plain, found.volatile = False, True
    else:
        yield from (scope[name] for name in code.globals if name in scope)
    yield from function.__defaults__ or ()
    yield from (function.__kwdefaults__ or {}).values()
    yield from vars(function).values()
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # Not yet assigned.
            continue


def _package(item: Any) -> str:
    if isinstance(item, types.ModuleType):
        module = item.__name__
    elif isinstance(item, types.FunctionType):
        module = item.__globals__.get("__name__", "")
    else:
        module = (item if isinstance(item, type) else type(item)).__module__
    return str(module).partition(".")[0]


class _Code(NamedTuple):
    names: frozenset[str]
    globals: tuple[str, ...]
    imports: frozenset[str]
    stores: bool  # Whether it assigns to anything but its own variables.


@functools.lru_cache(maxsize=512)
def _read_code(code: types.CodeType) -> _Code:
    steps = list(dis.get_instructions(code))
    names = set(code.co_names)
    loaded = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    imports = {step.argval.partition(".")[0] for step in steps if step.opname == "IMPORT_NAME"}
    stores = any(
        step.opname in _STORES or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
        for step in steps
    )
    for inner in (_read_code(c) for c in code.co_consts if isinstance(c, types.CodeType)):
        names |= inner.names
        loaded |= set(inner.globals)
        imports |= inner.imports
        stores |= inner.stores
    return _Code(frozenset(names), tuple(sorted(loaded)), frozenset(imports), stores)
