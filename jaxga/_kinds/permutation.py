"""An order of several items."""

import dataclasses
import numbers
import reprlib
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _checks
from jaxga._kinds.base import Coding, Domain, Genes, Variable, object_column
from jaxga._kinds.options import Options, kept, read_options


@dataclasses.dataclass(frozen=True)
class Permutation(Variable):
    """An order of some items. f gets the items in that order, and on a space their indices.

    Each item has a gene in [0, 1], and the order is argsort(genes): the random keys of Bean,
    "Genetic algorithms and random keys for sequencing and optimization" (1994).

    Args:
        items: A list of any objects, and f gets a list. Or an array, a range or a number k, which
            stands for range(k), and f gets an array.

    >>> import jaxga
    >>> bounds = {"route": jaxga.Permutation(["b", "c", "a"])}
    >>> jaxga.minimize(lambda x: ord(x["route"][0]) - ord(x["route"][2]), bounds, method="de").x
    {'route': ['a', 'b', 'c']}
    """

    items: Iterable[object] | int

    def __post_init__(self) -> None:
        object.__setattr__(self, "items", kept(self.items))

    def _read(self, name: str, pure: bool) -> tuple[Domain, Coding]:
        given = list(self.items) if isinstance(self.items, str) else self.items
        if isinstance(given, numbers.Integral):
            given = range(int(given))
        items = read_options(name, given, "items")
        if pure:
            items, given = Options.of(range(len(items))), range(len(items))
        as_array = isinstance(given, range | np.ndarray | Array) and items.table is not None
        return Domain(0, 1), Order(name, (len(items),), items, as_array)


@dataclasses.dataclass(frozen=True)
class Order(Coding):
    """Gene i is the key of item i. The least key comes first, and of equal ones the earlier."""

    items: Options
    as_array: bool

    @property
    def is_order(self) -> bool:
        return True

    def value(self, genes: Genes) -> Any:
        items, traced = self.items, _checks.is_traced(genes)
        if isinstance(genes, Array):
            order = jnp.argsort(genes, axis=-1, stable=True).astype(int)
            if items.spellings == tuple(map(str, range(len(items)))):
                return order
            if self.as_array and items.jax_table is not None:
                return jnp.take(items.jax_table, order, axis=0, mode="clip")
        if traced:
            raise TypeError(
                f"variable {self.name} is an order of {reprlib.repr(list(items.objects))}, which "
                f"JAX cannot hold: use jaxga.Permutation({len(items)}), which gives indices, or "
                "leave jit out"
            )
        places = np.argsort(np.asarray(genes), axis=-1, kind="stable")
        if places.ndim == 1 and not self.as_array:
            return [items.objects[at] for at in places.tolist()]
        return (object_column(list(items.objects)) if items.table is None else items.table)[places]

    def genes(self, name: str, value: Any) -> Genes:
        count = len(self.items)
        if _checks.is_traced(value) and jnp.shape(jnp.asarray(value)) == self.shape:
            return (jnp.argsort(jnp.asarray(value)).astype(float) + 0.5) / count
        given = []
        if np.iterable(value) and not _checks.is_traced(value):
            given = list(np.asarray(value) if isinstance(value, Array) else value)
        ranks: dict[int, int] = {}
        for rank, item in enumerate(given):
            if (at := next((at for at in self.items.matches(item) if at not in ranks), -1)) >= 0:
                ranks[at] = rank
        if not len(ranks) == len(given) == count:
            raise ValueError(
                f"{name} = {reprlib.repr(value)} is not an order of its {count} items "
                f"{reprlib.repr(list(self.items.objects))}: list each of them once"
            )
        return (np.array([ranks[at] for at in range(count)]) + 0.5) / count

    def describe(self) -> str:
        return f"Permutation({self.items})"


def evenly_spaced(keys: np.ndarray) -> np.ndarray:
    """Returns the one row of keys that stands for all those with the same order."""
    ranks = np.argsort(np.argsort(keys, axis=-1, kind="stable"), axis=-1)
    return (ranks + 0.5) / keys.shape[-1]
