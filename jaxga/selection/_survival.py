"""Rules that choose the next population from the members and their children."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float, Int

from jaxga import _operator
from jaxga._kernels.ranking import truncation_rows
from jaxga._kernels.xla import replace_rows
from jaxga._pytree import Frozen
from jaxga.selection._arrays import as_fitness, as_indices, check_indices


class Survival(Frozen):
    """Chooses the next population. Lower fitness is better.

    `survival(key, members, children)` maps the fitness of μ members and of λ children to μ indices
    into the two joined, members first. Wherever a survival rule is expected you may pass a plain
    function of that shape; fitness may be infinite but is never NaN. A subclass defines
    `survivors` or `__call__`, with the same arguments.

    >>> import jax, jax.numpy as jnp, jaxga
    >>> def children_and_one_elite(key, members, children):
    ...     rows = len(members) + jnp.arange(len(members))
    ...     return rows.at[children.argmax()].set(members.argmin())
    >>> algo = jaxga.GA(jaxga.spaces.Bounded([-5, -5], [5, 5]), survival=children_and_one_elite)
    >>> bool(jaxga.run(algo, lambda x: x @ x, jax.random.key(0), max_evals=6000).fun < 1e-2)
    True
    """

    def survivors(self, key: Array, members: Array, children: Array) -> Array:
        """Returns len(members) int32 indices, for fitness that is never NaN."""
        raise _operator.missing_method(self, Survival, "survivors")

    def __call__(
        self, key: Array, members: Float[ArrayLike, "mu"], children: Float[ArrayLike, "lambda"]
    ) -> Int[Array, "mu"]:
        old, new = as_fitness("members", members), as_fitness("children", children)
        dtype = np.promote_types(old.dtype, new.dtype)
        chosen = self.survivors(key, old.astype(dtype), new.astype(dtype))
        return check_indices("survival rule", chosen, len(old))


def _best_of(holders: Array, challengers: Array) -> Array:
    """Indexes the best len(holders) of the two joined. Holders win ties, and keep their places."""
    places = lax.iota(np.int32, len(holders))
    if not len(challengers):
        return places
    entrants = len(holders) + lax.iota(np.int32, len(challengers))
    return replace_rows(places, truncation_rows(holders, challengers), entrants)


class MuPlusLambda(Survival):
    """(μ + λ): keeps the best μ of the members and the children together. Members win ties.

    >>> import jax, jaxga
    >>> jaxga.selection.MuPlusLambda()(jax.random.key(0), [1.0, 5.0], [9.0, 2.0]).tolist()
    [0, 3]
    """

    def __init__(self) -> None:
        """It has no settings."""

    def survivors(self, key: Array, members: Array, children: Array) -> Array:
        return _best_of(members, children)


class MuCommaLambda(Survival):
    """(μ, λ): keeps the best μ children, and no member. At λ = μ, all the children survive.

    >>> import jax, jaxga
    >>> jaxga.selection.MuCommaLambda()(jax.random.key(0), [1.0, 5.0], [9.0, 2.0, 7.0]).tolist()
    [4, 3]
    """

    def __init__(self) -> None:
        """It has no settings."""

    def survivors(self, key: Array, members: Array, children: Array) -> Array:
        size = len(members)
        _require_enough(size, len(children))
        return size + _best_of(children[:size], children[size:])


def _require_enough(members: int, children: int) -> None:
    if children < members:
        raise ValueError(
            f"MuCommaLambda fills {members} places from the children alone, but there are only "
            f"{children}: raise children, or use MuPlusLambda"
        )


class _Function(Survival):
    function: Callable[[Array, Array, Array], Array]

    def survivors(self, key: Array, members: Array, children: Array) -> Array:
        chosen = self.function(key, members, children)
        return as_indices("survival rule", chosen, len(members), len(members) + len(children))


def as_survival(survival: Any, members: int, children: int) -> Survival:
    """Accepts one of ours, or a user's function, for a population of these sizes."""
    if isinstance(survival, MuCommaLambda):
        _require_enough(members, children)
    if _operator.implements(survival, Survival, "survivors"):
        return survival
    return _Function(function=_operator.as_function("survival", survival, Survival))
