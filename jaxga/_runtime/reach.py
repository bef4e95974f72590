"""The Python objects that a function can reach, and what a call does to them."""

import array
import collections
import functools
import gc
import itertools
import operator
import pickle
import random
import sys
import threading
import time
import types
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

_MOST_OBJECTS = 10_000
_MOST_ITEMS = 1000  # That are followed in any one container.
_MOST_ENTRIES = 2**25  # That are compared in any one array, which may be a huge file.
_SECONDS_TO_SEE_OTHER_THREADS = 0.25
_BUFFERS = (np.ndarray, bytearray, array.array, memoryview)
_FOUNDATIONS = sys.stdlib_module_names | {"jax", "jaxlib", "jaxga", "numpy", "scipy"}
_ATOMS = (type(None), int, float, complex, str, bytes, np.generic, np.dtype)
_MISSING: Any = object()


def reachable(*roots: Any, most_items: int = _MOST_ITEMS) -> Iterator[Any]:
    """Follows closures, globals, attributes and containers, nearest first, up to a limit."""
    queue = collections.deque((root, frozenset[str]()) for root in roots)
    seen: dict[Any, Any] = {}  # Holds the objects, so that no id is used twice.
    while queue and len(seen) < _MOST_OBJECTS:
        item, names = queue.popleft()
        try:
            mark = (id(item), names if isinstance(item, types.ModuleType) else None)
            if isinstance(item, _ATOMS) or mark in seen:
                continue
            if isinstance(item, types.FunctionType):
                names = _names_in(item.__code__)
            children = itertools.islice(_children(item, names), most_items)
            queue.extend([(child, names) for child in children])
        except Exception:  # A proxy may raise anything when it is so much as looked at.
            continue
        seen[mark] = item
        yield item


def _children(item: Any, names: frozenset[str]) -> Iterable[Any]:
    if isinstance(item, types.FunctionType):
        own = [*(item.__closure__ or ()), item.__defaults__, item.__kwdefaults__, vars(item)]
        scope = {} if is_library(item) else item.__globals__
        return own + [scope[name] for name in names if name in scope]
    if isinstance(item, types.ModuleType):
        if item is np:
            return [np.random] if "random" in names else []
        closed = is_library(item) and item not in (random, np.random)
        return [] if closed else [vars(item).get(name) for name in names]
    if isinstance(item, type):
        return [] if is_library(item) else [*vars(item).values(), *item.__bases__]
    if isinstance(item, dict | list | tuple | set | collections.deque):
        return item.values() if isinstance(item, dict) else item
    is_jaxs = str(type(item).__module__).partition(".")[0] in ("jax", "jaxlib")
    if isinstance(item, types.FrameType) or (is_jaxs and not isinstance(item, functools.partial)):
        return []
    return gc.get_referents(item)


@functools.lru_cache(maxsize=512)
def _names_in(code: types.CodeType) -> frozenset[str]:
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return frozenset(code.co_names).union(*inner)


def is_library(item: Any) -> bool:
    """Says whether a function, class or module is an installed one, whose globals lead anywhere."""
    if isinstance(item, type):
        item = sys.modules.get(item.__module__)
    scope = (
        item.__globals__ if isinstance(item, types.FunctionType) else getattr(item, "__dict__", {})
    )
    return is_foundation(scope) or "-packages" in str(scope.get("__file__"))


def is_foundation(scope: dict[str, Any]) -> bool:
    """Says whether these are the globals of a module of Python, NumPy, SciPy, JAX or jaxga."""
    return str(scope.get("__name__")).partition(".")[0] in _FOUNDATIONS


class Snapshot:
    """The state of all that some functions can reach, to compare with after a call.

    A `quick` one follows fewer items of each container, and does not read the entries of arrays.
    """

    def __init__(self, *roots: Any, quick: bool = False) -> None:
        self.objects = list(reachable(*roots, most_items=100 if quick else _MOST_ITEMS))
        self._generators = _random_states(self.objects)
        self._shared_generators = _shared_random_states()
        read = (item for item in self.objects if not (quick and issubclass(type(item), _BUFFERS)))
        self._before = [(item, state) for item in read if (state := _state(item)) is not None]

    def changed(self) -> bool:
        """Says whether any variable, attribute, container or array has changed."""
        return any(_differs(before, _state(item)) for item, before in self._before)

    def drew_random_numbers(self) -> bool:
        """Says whether any of Python's or NumPy's generators has moved on, in this thread."""
        if self._generators != _random_states(self.objects):
            return True
        # A library may draw from the global generators where we cannot follow. So may a thread.
        return self._shared_generators != _shared_random_states() and not _other_thread_draws()

    def take_back_tracers(self, *, appended: bool) -> bool:
        """Undoes each change that stored a tracer, which is useless once its trace has ended.

        Tracers that were only `appended` to a list break nothing, so that part is optional.
        Returns whether there were any.
        """
        found = False
        for item, before in self._before:
            if isinstance(item, _BUFFERS) or (now := _state(item)) is None:
                continue
            if isinstance(before, dict):
                for key, value in now.items():
                    if value is not before.get(key, _MISSING) and _holds_tracer(value):
                        _put(item, key, before.get(key, _MISSING))
                        found = True
            elif isinstance(before, list) and _differs(before, now):
                old = set(map(id, before))
                if _holds_tracer(*(value for value in now if id(value) not in old)):
                    found = True
                    if appended or _differs(before, now[: len(before)]):
                        item.clear()
                        item.extend(before)
            elif hasattr(item, "cache_clear") and before != now and _holds_tracer(item):
                item.cache_clear()
                found = True
        return found


def _state(item: Any) -> Any:
    """Returns a dict of named values, a list of items, a summary, or None for what is constant."""
    try:
        return _read_state(item)
    except Exception:  # A subclass of a container, or a proxy, runs code of its own.
        return None


def _read_state(item: Any) -> Any:
    if isinstance(item, dict):
        return dict(item)
    if isinstance(item, list | collections.deque):
        return list(item)
    if isinstance(item, set):
        return frozenset(map(id, item))
    if isinstance(item, _BUFFERS):
        entries = np.asarray(item)
        whole = entries.size <= _MOST_ENTRIES
        return zlib.crc32((entries if whole else entries.flat[:_MOST_ENTRIES]).tobytes("A"))
    if isinstance(item, types.CellType):
        return dict(zip(["cell_contents"], gc.get_referents(item), strict=False))
    if isinstance(item, functools._lru_cache_wrapper):
        return item.cache_info().currsize
    if isinstance(item, itertools.count):
        return repr(item)
    if type(item).__module__ == "builtins" and isinstance(item, Iterator):
        return operator.length_hint(item), *map(id, gc.get_referents(item))
    if isinstance(item, types.FunctionType):
        scope = item.__globals__
        names = () if is_library(item) else _names_in(item.__code__)
        return {name: scope[name] for name in names if name in scope}
    if isinstance(item, types.ModuleType | type):
        return None if is_library(item) else dict(vars(item))
    if isinstance(item, jax.Array | jax.core.Tracer | types.MethodType):
        return None
    found = dict(_attributes(item) or {})
    for name, slot in _slots(type(item)):
        try:
            found[name] = slot.__get__(item)
        except AttributeError:
            continue
    return found


def _attributes(item: Any) -> Any:
    try:  # Unlike getattr, this runs none of the object's own code.
        return object.__getattribute__(item, "__dict__")
    except (AttributeError, TypeError):
        return None


def _slots(kind: type) -> list[tuple[str, Any]]:
    members = (
        pair for base in kind.__mro__ if "__slots__" in vars(base) for pair in vars(base).items()
    )
    return [(name, slot) for name, slot in members if isinstance(slot, types.MemberDescriptorType)]


def _put(item: Any, key: Any, value: Any) -> None:
    """Sets what `_state` lists under `key`, or removes it."""
    if isinstance(item, types.FunctionType):
        item = item.__globals__
    elif not isinstance(item, dict | type) and key in (_attributes(item) or ()):
        item = _attributes(item)
    if isinstance(item, dict):
        item.pop(key) if value is _MISSING else item.__setitem__(key, value)
        return
    plain: Any = type if isinstance(item, type) else object  # A frozen class refuses setattr.
    plain.__delattr__(item, key) if value is _MISSING else plain.__setattr__(item, key, value)


def _differs(before: Any, now: Any) -> bool:
    if now is None:
        return True
    if isinstance(before, dict):
        before, now = list(before.values()), list(now.values())
    if isinstance(before, list):
        return len(before) != len(now) or not all(map(operator.is_, before, now))
    return before != now


def _holds_tracer(*values: Any) -> bool:
    return any(isinstance(item, jax.core.Tracer) for item in reachable(*values))


def _random_states(objects: Iterable[Any]) -> bytes:
    """Returns the states of the generators among `objects`."""
    states: list[Any] = []
    for item in objects:
        if isinstance(item, np.random.Generator):
            states.append(item.bit_generator.state)
        elif isinstance(item, np.random.RandomState):
            states.append(item.get_state(legacy=False))
        elif isinstance(item, random.Random) and not isinstance(item, random.SystemRandom):
            states.append(item.getstate())
    return pickle.dumps(states)


def _shared_random_states() -> bytes:
    return pickle.dumps([random.getstate(), np.random.get_state(legacy=False)])  # noqa: NPY002


def _other_thread_draws() -> bool:
    """Says whether the global generators move on while this thread only waits."""
    before, until = _shared_random_states(), time.monotonic() + _SECONDS_TO_SEE_OTHER_THREADS
    while threading.active_count() > 1 and time.monotonic() < until:
        time.sleep(0.002)
        if _shared_random_states() != before:
            return True
    return False
