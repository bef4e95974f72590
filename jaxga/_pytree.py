"""The frozen pytree that algorithms, spaces, operators and states are built on."""

import inspect
from typing import Any, ClassVar, Self

import jax


class Frozen:
    """An immutable pytree whose fields are its class annotations.

    Fields are leaves, except those named in the class keyword `static`. JAX rebuilds instances
    without calling `__init__`, so a constructor is free to check and convert its arguments.
    """

    _leaf_fields: ClassVar[tuple[str, ...]] = ()
    _static_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, static: tuple[str, ...] = ()) -> None:
        known = (*cls._leaf_fields, *cls._static_fields, *static)
        cls._static_fields += static
        cls._leaf_fields += tuple(
            name
            for name, kind in inspect.get_annotations(cls).items()
            if name not in known and "ClassVar" not in str(kind)
        )
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    def __init__(self, **fields: Any) -> None:
        self._reject_unknown(fields)
        self.__dict__.update(fields)

    def replace(self, **changes: Any) -> Self:
        """Returns a copy with some fields changed. The new values are not checked."""
        self._reject_unknown(changes)
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, **changes)
        return copy

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__ or name not in self._leaf_fields + self._static_fields:
            raise AttributeError(
                f"{type(self).__name__} is frozen: build a new one to change {name!r}"
            )
        self.__dict__[name] = value

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in self.__dict__.items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _reject_unknown(self, fields: dict[str, Any]) -> None:
        if unknown := fields.keys() - {*self._leaf_fields, *self._static_fields}:
            raise TypeError(f"{type(self).__name__} has no field {min(unknown)!r}")

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = [getattr(self, name) for name in self._leaf_fields]
        return leaves, tuple(getattr(self, name) for name in self._static_fields)

    def _flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        leaves, static = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, self._leaf_fields)
        return list(zip(keys, leaves, strict=True)), static

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], leaves: Any) -> Self:
        self = object.__new__(cls)
        self.__dict__.update(zip(cls._leaf_fields, leaves, strict=True))
        self.__dict__.update(zip(cls._static_fields, static, strict=True))
        return self
