"""What a kind of variable must provide.

Every variable is searched as one or more real *genes*. A `Variable` is what the user writes. It
gives the genes' `Domain`, and a `Coding` that turns them into the value that f gets.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, PyTree

# One point's genes, or those of several with a leading axis.
Genes = np.ndarray | Array


class Domain(NamedTuple):
    """The bounds of genes, and their settings, as a space takes them."""

    lower: PyTree[ArrayLike]
    upper: PyTree[ArrayLike]
    step: PyTree[ArrayLike] | None = None
    integrality: PyTree[ArrayLike] | None = None
    periodic: PyTree[ArrayLike] | None = None
    log: PyTree[ArrayLike] | None = None


@dataclasses.dataclass(frozen=True)
class Coding(abc.ABC):
    """Maps between a variable's genes and its values.

    It is static under `jit`, so it must be hashable, and holds no bounds.
    """

    name: str  # As in x['kernel'].
    shape: tuple[int, ...]  # Of the genes.

    @abc.abstractmethod
    def value(self, genes: Genes) -> Any:
        """Returns what f gets. It raises a `TypeError` for a tracer if JAX cannot hold that."""

    @abc.abstractmethod
    def genes(self, name: str, value: Any) -> Genes:
        """Returns the genes of one value, or raises a `ValueError` that calls it `name`."""

    @abc.abstractmethod
    def describe(self) -> str:
        """Spells what the domain does not show, in the same words in every process."""

    @property
    def option_count(self) -> int:
        """How many unordered options a gene picks among, or 0 if its values have an order."""
        return 0

    @property
    def is_order(self) -> bool:
        """Whether only the ranks of the genes matter."""
        return False


class Variable(abc.ABC):
    """A variable in a dict of bounds. It is checked once it has a name for errors to give."""

    @abc.abstractmethod
    def _read(self, name: str, pure: bool) -> tuple[Domain, Coding]:
        """Checks the variable. `pure` is for a space, whose values must all be JAX arrays."""


def object_column(values: list[Any]) -> np.ndarray:
    """Returns an array with an entry for each value, even if that is a sequence itself."""
    return np.fromiter(values, object, len(values))
