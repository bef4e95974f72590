"""The user's problem, apart from how it is searched."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxga._layout import describe
from jaxga._objective import Noisy, Separable
from jaxga._problem.constraints import Constraint, is_capped
from jaxga._problem.variables import Variables


@dataclasses.dataclass(frozen=True)
class Problem:
    """An objective with its arguments, direction and constraints."""

    f: Callable[..., Any]
    args: tuple[Any, ...]
    variables: Variables
    sign: float  # −1 to maximise: the search always lowers sign · f.
    constraints: tuple[Constraint, ...]
    vectorized: bool = False
    has_aux: bool = False

    @property
    def noisy(self) -> bool:
        return isinstance(self.f, Noisy)

    @property
    def shares_key(self) -> bool:
        return isinstance(self.f, Noisy) and self.f.shared

    @property
    def separable(self) -> bool:
        return isinstance(self.f, Separable)

    @property
    def function(self) -> Callable[..., Any]:
        """The function that the user wrote, without its wrapper."""
        if not isinstance(self.f, Noisy | Separable):
            return self.f
        inner: Any = self.f.f if isinstance(self.f, Noisy) else self.f.terms
        bare = isinstance(inner, jax.tree_util.Partial) and not inner.args and not inner.keywords
        return inner.func if bare else inner

    def split(self, answer: Any) -> tuple[Any, Any]:
        """Returns the value and the auxiliary output in what f returned."""
        if not self.has_aux:
            return answer, None
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise TypeError(
                "with has_aux=True, f must return a pair (value, aux), but its result is "
                f"{describe(answer)}"
            )
        return answer[0], answer[1]

    def values(self, fitness: np.ndarray) -> np.ndarray:
        """Returns f in the user's sign, and the worst value for a point that is infeasible."""
        if self.constraints:
            fitness = np.where(is_capped(fitness), np.inf, fitness)
        return self.sign * fitness.astype(np.float64)
