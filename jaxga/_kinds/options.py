"""The objects that a choice picks among, or that a permutation puts in order."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import numbers
import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from typing import Any

import jax
import numpy as np

from jaxga._plain import refuse_units

# How deep a spelling looks. An object takes many levels, since it may refer to a whole program.
_DEEPEST, _LEVELS_OF_AN_OBJECT = 24, 8
_LONGEST = 80


@dataclasses.dataclass(frozen=True)
class Options:
    """Objects in a fixed order. Two of these are equal if their objects are spelled alike."""

    spellings: tuple[str, ...]
    objects: tuple[Any, ...] = dataclasses.field(compare=False)
    # A row an object, if they are numbers or arrays of one shape.
    table: np.ndarray | None = dataclasses.field(compare=False)

    @classmethod
    def of(cls, objects: Iterable[Any]) -> "Options":
        objects = tuple(objects)
        return cls(tuple(map(spelling, objects)), objects, _table(objects))

    def __len__(self) -> int:
        return len(self.objects)

    def __str__(self) -> str:
        return f"[{', '.join(self.spellings)}]"

    @property
    def jax_table(self) -> np.ndarray | None:
        """The table in the dtype that JAX would give it, or None if that cannot hold it."""
        if self.table is None:
            return None
        with np.errstate(over="ignore"):
            table = self.table.astype(jax.dtypes.canonicalize_dtype(self.table.dtype))
        if table.dtype.kind == "f":
            return table if (np.isinf(table) == np.isinf(self.table)).all() else None
        return table if (table == self.table).all() else None

    def matches(self, value: Any) -> Iterator[int]:
        """Yields the positions at which a value stands, the surest first: 1 before 1.0 or True."""
        yield from (at for at, each in enumerate(self.objects) if each is value)
        spelled = spelling(value)
        alike = [at for at, each in enumerate(self.spellings) if each == spelled]
        yield from (at for at in alike if _equal(self.objects[at], value))
        yield from (at for at, each in enumerate(self.objects) if _equal(each, value))
        if len(alike) == 1:  # A copy of an object that has no `==`, as from another process.
            yield alike[0]


def kept(given: Any) -> Any:
    """Uses up an iterator, so that a variable can be read twice."""
    return list(given) if isinstance(given, Iterator) else given


def read_options(name: str, given: Any, what: str) -> Options:
    """Checks the options or the items, which is `what`, of the variable `name`."""
    if type(given) in (set, frozenset):
        raise TypeError(
            f"variable {name} has a set of {what}, whose order differs from run to run: pass a list"
        )
    if isinstance(given, str | bytes | Mapping) or not np.iterable(given):
        raise TypeError(f"variable {name} needs a list of {what}, got {reprlib.repr(given)}")
    if hasattr(type(given), "columns"):
        raise TypeError(f"variable {name} needs a list of {what}, got a table: pass its index")
    options = Options.of(given)
    if not len(options):
        raise ValueError(f"variable {name} has no {what}: give at least one")
    return options


def spelling(value: Any, depth: int = _DEEPEST) -> str:
    """Spells an object by its content, in the same words in every process."""
    text = _spelling(value, depth) if depth > 0 else "..."
    if len(text) <= _LONGEST:
        return text
    return f"{text[: _LONGEST - 20]}...{_digest(text.encode(errors='backslashreplace'))}"


def _spelling(value: Any, depth: int) -> str:
    inner = functools.partial(spelling, depth=depth - 1)
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, str | bytes | numbers.Number | enum.Enum | range | None):
        return repr(value)
    if _is_array(value):
        array = np.asarray(value)
        if array.dtype.kind == "O":
            return f"array({inner(array.tolist())})"
        return f"{array.dtype}{list(array.shape)} {_digest(array.tobytes())}"
    if isinstance(value, Mapping | Set):
        parts = value.items() if isinstance(value, Mapping) else value
        return f"{{{', '.join(sorted(map(inner, parts)))}}}"
    if isinstance(value, list | tuple):
        return f"{type(value).__name__}({', '.join(map(inner, value))})"
    if isinstance(value, functools.partial):
        return f"partial{inner((value.func, value.args, value.keywords))}"
    if callable(value) and hasattr(value, "__name__"):
        return _function_spelling(value, depth)
    if dataclasses.is_dataclass(value):
        fields = {each.name: getattr(value, each.name, None) for each in dataclasses.fields(value)}
    elif type(value).__repr__ is object.__repr__:
        fields = {
            key: item for key, item in getattr(value, "__dict__", {}).items() if key[0] != "_"
        }
    else:
        return re.sub(r"0x[0-9a-fA-F]{6,}", "", repr(value))
    return f"{type(value).__name__}{spelling(fields, depth - _LEVELS_OF_AN_OBJECT)}"


def _function_spelling(function: Any, depth: int) -> str:
    # Without its module, which changes between a library's versions and with how a script is run.
    name = getattr(function, "__qualname__", function.__name__)
    if "<" not in name or not hasattr(function, "__code__"):
        return name
    code = function.__code__  # A lambda or a closure, which its name does not identify.
    held = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # Its variable has no value yet.
            held.append(cell.cell_contents)
    constants = [
        each for each in (*code.co_consts, *held) if isinstance(each, numbers.Number | str)
    ]
    return f"{function.__name__}{spelling((code.co_names, constants), depth)}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _is_array(value: Any) -> bool:
    return type(value) is np.ndarray or (
        isinstance(value, jax.Array)
        and not isinstance(value, jax.core.Tracer)
        and isinstance(value.dtype, np.dtype)
    )


def _table(objects: Sequence[Any]) -> np.ndarray | None:
    # Exact types, since a subclass such as an enum or a quantity is more than its number.
    if not objects or not all(
        type(each) in (bool, int, float) or isinstance(each, np.generic) or _is_array(each)
        for each in objects
    ):
        return None
    arrays = [np.asarray(each) for each in objects]
    kinds = {array.dtype.kind for array in arrays}
    if len({array.shape for array in arrays}) > 1 or not (kinds <= set("iuf") or kinds == {"b"}):
        return None
    return np.stack(arrays)


def _equal(option: Any, value: Any) -> bool:
    try:
        if not any(_is_array(each) or isinstance(each, np.generic) for each in (option, value)):
            return bool(option == value)
        refuse_units("", (option, value))
        mine, theirs = np.asarray(option), np.asarray(value)
        if mine.dtype.kind in "iuf" and theirs.dtype.kind == "f":  # As compiled code gave it.
            mine = mine.astype(theirs.dtype)
        return np.array_equal(mine, theirs)
    except (TypeError, ValueError):
        return False
