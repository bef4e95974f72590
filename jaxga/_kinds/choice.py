"""One of several options that have no order."""

import dataclasses
import reprlib
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _checks
from jaxga._kinds.base import Coding, Domain, Genes, Variable, object_column
from jaxga._kinds.options import Options, kept, read_options


@dataclasses.dataclass(frozen=True)
class Choice(Variable):
    """One of several options, which have no order. f gets the chosen object itself.

    The options may be any objects. A space, and compiled code, need numbers or arrays of one shape.

    >>> import jaxga
    >>> bounds = {"kernel": jaxga.Choice(["rbf", "poly", None])}
    >>> jaxga.minimize(lambda x: float(x["kernel"] != "poly"), bounds, method="de", seed=0).x
    {'kernel': 'poly'}
    """

    options: Iterable[object]

    def __post_init__(self) -> None:
        object.__setattr__(self, "options", kept(self.options))

    def _read(self, name: str, pure: bool) -> tuple[Domain, Coding]:
        coding = Pick(name, (), read_options(name, self.options, "options"))
        if pure:
            coding.table()
        return Domain(0, len(coding.options) - 1, integrality=True), coding


@dataclasses.dataclass(frozen=True)
class Pick(Coding):
    """The gene is the position of the option."""

    options: Options

    @property
    def option_count(self) -> int:
        return len(self.options)

    def table(self) -> np.ndarray:
        """Returns the options in a dtype that JAX has, or raises a `TypeError`."""
        if (table := self.options.jax_table) is None:
            raise TypeError(
                f"variable {self.name} has the options {reprlib.repr(list(self.options.objects))}, "
                "but compiled code can only choose among numbers, or arrays of one shape, that JAX "
                f"can hold: use jaxga.Choice(range({len(self.options)})) with jax.lax.switch, or "
                "call jaxga.minimize without jit=True, which takes any objects"
            )
        return table

    def value(self, genes: Genes) -> Any:
        options = self.options
        if isinstance(genes, Array) and (_checks.is_traced(genes) or options.jax_table is not None):
            value = jnp.take(self.table(), genes.astype(int), axis=0, mode="clip")
            # Python's floats have no precision of their own.
            weak = value.dtype.kind == "f" and {type(each) for each in options.objects} <= _WEAK
            return value.astype(genes.dtype) if weak else value
        at = np.asarray(genes).astype(int)
        if at.ndim == 0:
            return options.objects[at]
        return (object_column(list(options.objects)) if options.table is None else options.table)[
            at
        ]

    def genes(self, name: str, value: Any) -> Genes:
        if _checks.is_traced(value):
            table, value = self.table(), jnp.asarray(value, float)
            if value.shape != table.shape[1:]:
                raise ValueError(f"{name} must have shape {table.shape[1:]}, got {value.shape}")
            gaps = jax.vmap(lambda option: abs(option - value).sum())(jnp.asarray(table, float))
            return gaps.argmin().astype(float)
        if (at := next(self.options.matches(value), None)) is None:
            raise ValueError(
                f"{name} = {reprlib.repr(value)} is not among its options "
                f"{reprlib.repr(list(self.options.objects))}: pick one of them, or add it"
            )
        return np.array(at, float)

    def describe(self) -> str:
        return f"Choice({self.options})"


_WEAK = frozenset({int, float})
