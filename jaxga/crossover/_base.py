"""The shape of a crossover."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxga import _checks
from jaxga._kernels.random import Shape
from jaxga._pytree import Frozen


class Frame(NamedTuple):
    """What a space lends to an operator, shaped to broadcast against one parent."""

    width: Array  # Each variable's unit of length; 0 if it is pinned.
    lower: Array  # The walls, which are infinite for a glued variable.
    upper: Array

    def in_widths(self, offsets: Array) -> Array:
        """Measures offsets in box widths, so that the variables' units do not matter."""
        per_width = jnp.where(self.width > 0, 1 / self.width, 0)
        return offsets * per_width.reshape((1,) * (offsets.ndim - 1) + (-1,))


class Crossover(Frozen):
    """Makes children from parents, knowing nothing about bounds.

    `crossover(key, parents)` maps (parents, ..., dim) to (children, ..., dim), and every position
    of the middle axes is a separate mating. Wherever a crossover is expected you may pass a plain
    function of that shape. It may return a single child, as (..., dim). It gets two parents, or as
    many as its attribute `n_parents` says.

    >>> import jax, jaxga
    >>> def midpoint(key, parents):
    ...     return parents.mean(axis=0)
    >>> algo = jaxga.CHC(jaxga.spaces.Quotient([-5, -5], [5, 5]), crossover=midpoint)
    >>> bool(jaxga.run(algo, lambda x: x @ x, jax.random.key(0), max_evals=10_000).fun < 1e-3)
    True
    """

    # Whether each gene is drawn independently, so that a stray one can be redrawn alone.
    genewise: ClassVar[bool] = False

    def parent_count(self, dim: int) -> int:
        """The number of parents in one mating."""
        return 2

    def cross(self, key: Array, parents: Array, shape: Shape, frame: Frame) -> Array:
        """Returns (children, *shape). Each parent has the rank of `shape` and broadcasts to it."""
        raise NotImplementedError

    def __call__(
        self, key: Array, parents: Float[ArrayLike, "parents *batch dim"]
    ) -> Float[Array, "children *batch dim"]:
        stack = jnp.asarray(parents)
        stack = stack if jnp.issubdtype(stack.dtype, jnp.floating) else stack.astype(float)
        if stack.ndim < 2 or len(stack) != self.parent_count(stack.shape[-1]):
            wanted = self.parent_count(stack.shape[-1] if stack.ndim else 1)
            raise ValueError(f"parents must have shape ({wanted}, ..., dim), got {stack.shape}")
        one = jnp.ones((1,) * (stack.ndim - 1), stack.dtype)
        frame = Frame(one, -jnp.inf * one, jnp.inf * one)
        return self.cross(key, stack, stack.shape[1:], frame)


class _Function(Crossover, static=("n_parents",)):
    function: Callable[[Array, Array], Array]
    n_parents: int

    def parent_count(self, dim: int) -> int:
        return self.n_parents

    def cross(self, key: Array, parents: Array, shape: Shape, frame: Frame) -> Array:
        parents = jnp.broadcast_to(parents, (len(parents), *shape))
        children = jnp.asarray(self.function(key, parents), parents.dtype)
        if shape not in (children.shape, children.shape[1:]):
            raise ValueError(
                f"a crossover given parents of shape {parents.shape} must return shape {shape}, "
                f"or a stack of those, but returned {children.shape}"
            )
        return children.reshape(-1, *shape)


def as_crossover(crossover: Any) -> Crossover:
    """Accepts one of ours, or a user's function."""
    if isinstance(crossover, Crossover):
        return crossover
    n_parents = _checks.count("n_parents", getattr(crossover, "n_parents", 2))
    return _Function(function=_checks.function("crossover", crossover), n_parents=n_parents)


def opposite_pair(centre: Array, offset: Array) -> Array:
    """Stacks centre + offset and centre − offset, as one fusable product."""
    signs = jnp.array([1, -1], offset.dtype).reshape((2,) + (1,) * offset.ndim)
    return centre[None] + signs * offset[None]


def dot(a: Array, b: Array) -> Array:
    """The inner product along the last axis, which is kept so that the result broadcasts."""
    return jnp.sum(a * b, axis=-1, keepdims=True)
