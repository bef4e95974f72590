"""The frozen pytree that algorithms, spaces, operators and states are built on."""

import inspect
from typing import Any, ClassVar, Self

import jax
import numpy as np

_MOST_NUMBERS_SHOWN = 8


class Frozen:
    """An immutable pytree whose fields are its class annotations.

    Fields are leaves, except those named in the class keyword `static`. A field named in
    `optional` is None by default, and is then left out of the pytree altogether: a tree saved
    before the field existed still has the same structure. A None that `jax.tree.map` puts there
    stays in, since a map must keep the structure.

    JAX rebuilds instances without calling `__init__`, so a constructor is free to check and
    convert its arguments.
    """

    _leaf_fields: ClassVar[tuple[str, ...]] = ()
    _static_fields: ClassVar[tuple[str, ...]] = ()
    _optional_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(
        cls, static: tuple[str, ...] = (), optional: tuple[str, ...] = ()
    ) -> None:
        if isinstance(static, str):
            raise TypeError(f"static must be a tuple of field names: write static=({static!r},)")
        known = (*cls._leaf_fields, *cls._static_fields, *cls._optional_fields, *static, *optional)
        cls._static_fields += tuple(static)
        cls._optional_fields += optional
        cls._leaf_fields += tuple(
            name
            for name, kind in inspect.get_annotations(cls).items()
            if name not in known and "ClassVar" not in str(kind)
        )
        for name in optional:
            setattr(cls, name, None)
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    def __init__(self, *unnamed: Any, **fields: Any) -> None:
        if unnamed:
            raise TypeError(
                f"{type(self).__name__} has no __init__ of its own: write one, or pass its fields "
                f"{self._field_names()} by name"
            )
        self._reject_unknown(fields)
        self._set(fields)

    def replace(self, **changes: Any) -> Self:
        """Returns a copy with some fields changed. The new values are not checked."""
        self._reject_unknown(changes)
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__)
        copy._set(changes)
        return copy

    def _set(self, fields: dict[str, Any]) -> None:
        self.__dict__.update(fields)
        for name in self._optional_fields:
            if name in fields and fields[name] is None:
                del self.__dict__[name]

    __setstate__ = _set  # Old pickles hold their optional fields as None.

    def __setattr__(self, name: str, value: Any) -> None:
        kind = type(self).__name__
        if name in self.__dict__:
            raise AttributeError(f"{kind} is frozen: build a new one to change {name!r}")
        if name not in self._field_names():
            raise AttributeError(
                f"{kind} is frozen and has no field {name!r}: to add one, annotate it in the "
                f"class body, as in `{name}: float`"
            )
        self._set({name: value})

    def __repr__(self) -> str:
        shown = (
            f"{name}={brief(value)}"
            for name, value in self.__dict__.items()
            if name[0] != "_" and value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    @classmethod
    def _field_names(cls) -> tuple[str, ...]:
        return cls._leaf_fields + cls._optional_fields + cls._static_fields

    def _reject_unknown(self, fields: dict[str, Any]) -> None:
        if unknown := fields.keys() - self._field_names():
            raise TypeError(f"{type(self).__name__} has no field {min(unknown)!r}")

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        names = self._leaf_fields
        if self._optional_fields:
            names += tuple(n for n in self._optional_fields if n in self.__dict__)
        try:
            static = tuple(getattr(self, name) for name in self._static_fields)
            return [getattr(self, name) for name in names], (names, *static)
        except AttributeError as error:
            raise AttributeError(
                f"{type(self).__name__} never set its field {error.name!r}: its __init__ must "
                "call super().__init__(...) and assign every annotated field"
            ) from error

    def _flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        leaves, static = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, static[0]), leaves, strict=True)), static

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], leaves: Any) -> Self:
        self = object.__new__(cls)
        self.__dict__.update(zip(static[0], leaves, strict=True))
        self.__dict__.update(zip(cls._static_fields, static[1:], strict=True))
        return self


def leaf_fields(node: Frozen) -> dict[str, Any]:
    """Returns the fields that JAX looks into, by name."""
    leaves, (names, *_) = node._flatten()
    return dict(zip(names, leaves, strict=True))


def static_fields(node: Frozen) -> dict[str, Any]:
    """Returns the fields that are part of the pytree's structure, by name."""
    return {name: getattr(node, name) for name in node._static_fields}


def path_name(path: Any) -> str:
    """Spells a pytree path as a name, such as "search/population"."""
    return jax.tree_util.keystr(path, simple=True, separator="/")


def restructured(tree: Any, like: Any) -> Any:
    """Returns a tree in the containers of `like`, if their leaves have the same names.

    Orbax gives back every tuple as a list, and every named tuple or dataclass as a dict.
    """
    leaves = {path_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
    paths, structure = jax.tree.flatten_with_path(like)
    names = [path_name(path) for path, _ in paths]
    if tree is None or like is None or sorted(names) != sorted(leaves):
        return tree
    return jax.tree.unflatten(structure, [leaves[name] for name in names])


def is_key(leaf: Any) -> bool:
    """Says whether a leaf is a typed random key, or the shape of one, which NumPy cannot hold."""
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def key_as_data(leaf: Any) -> Any:
    """Returns the integers of a typed key, and any other leaf as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) and isinstance(leaf, jax.Array) else leaf


def data_as_key(leaf: Any, like: Any) -> Any:
    """Undoes `key_as_data` for a leaf that had the dtype of `like`."""
    if is_key(leaf) or not is_key(like):
        return leaf
    return jax.random.wrap_key_data(leaf, impl=like.dtype._impl)


def brief(value: Any) -> str:
    """Shows a small array's numbers, and only the dtype and shape of a large or a traced one."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        hidden = isinstance(value, jax.core.Tracer) or not isinstance(value.dtype, np.dtype)
        if hidden or value.size > _MOST_NUMBERS_SHOWN:
            return f"{value.dtype}[{','.join(map(str, value.shape))}]"
        return " ".join(np.array2string(np.asarray(value), precision=6, separator=", ").split())
    if isinstance(value, Frozen) or jax.tree_util.all_leaves([value]):
        return repr(value)
    if type(value) is dict:
        return f"{{{', '.join(f'{key!r}: {brief(item)}' for key, item in value.items())}}}"
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        items = (f"{name}={brief(getattr(value, name))}" for name in value._fields)
        return f"{type(value).__name__}({', '.join(items)})"
    if isinstance(value, tuple | list):
        return f"({', '.join(map(brief, value))}{',' * (len(value) == 1)})"
    if value is None or callable(value):
        return repr(value)
    return f"{type(value).__name__}(...)"
