"""The base class of crossovers, and the adapter for a user's plain function."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxga import _checks, _operator
from jaxga._kernels.random import Shape
from jaxga._pytree import Frozen


class Frame(NamedTuple):
    """What a crossover may know about the space. Each array broadcasts against one parent."""

    width: Array  # The width of the user's box in each variable; 0 if the variable is pinned.
    lower: Array  # The range of the genes. It is infinite for a variable that wraps around.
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

    Subclass this to give a crossover settings that `jit` and `vmap` can trace. Annotate each one in
    the class body. Then define `__call__` like such a function, or `cross` to see the space too.

    >>> import jax, jaxga
    >>> def midpoint(key, parents):
    ...     return parents.mean(axis=0)
    >>> algo = jaxga.CHC(jaxga.spaces.Quotient([-5, -5], [5, 5]), crossover=midpoint)
    >>> bool(jaxga.run(algo, lambda x: x @ x, jax.random.key(0), max_evals=10_000).fun < 1e-3)
    True
    """

    # Whether each gene is drawn independently, so that one out of range can be redrawn alone.
    genewise: ClassVar[bool] = False

    def parent_count(self, dim: int) -> int:
        """The number of parents in one mating."""
        count = getattr(self, "n_parents", 2)
        if _checks.is_traced(count):
            name = type(self).__name__
            raise TypeError(
                f"{name}.n_parents sets a size, but JAX traces it: declare it static, as in "
                f"`class {name}(Crossover, static=('n_parents',))`"
            )
        return count

    def cross(self, key: Array, parents: Array, shape: Shape, frame: Frame) -> Array:
        """Returns children of shape (children, *shape), with a separate draw at every position.

        Each of the `parents` has the rank of `shape` and broadcasts to it, so that the same
        parents can have many children without being copied.
        """
        raise _operator.missing_method(self, Crossover, "cross")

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
        if isinstance(self.function, Crossover):
            return self.function.parent_count(dim)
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
    if _operator.implements(crossover, Crossover, "cross"):
        return crossover
    function = _operator.as_function("crossover", crossover, Crossover)
    n_parents = _checks.count("n_parents", getattr(crossover, "n_parents", 2))
    return _Function(function=function, n_parents=n_parents)


def litter_size(crossover: Crossover, key: Array, parents: Array, frame: Frame) -> int:
    """The number of children that one mating makes. It also checks their shape."""
    shape = parents.shape[1:]
    children = jax.eval_shape(lambda: crossover.cross(key, parents, shape, frame))
    if getattr(children, "shape", ())[1:] != shape:
        raise ValueError(
            f"{type(crossover).__name__}.cross must return one array of shape (children, *shape) "
            f"for shape={shape}, but returned {getattr(children, 'shape', children)}: "
            "for a single child, return child[None]"
        )
    return len(children)


def opposite_pair(centre: Array, offset: Array) -> Array:
    """Stacks centre + offset and centre − offset. XLA fuses this product better than a stack."""
    signs = jnp.array([1, -1], offset.dtype).reshape((2,) + (1,) * offset.ndim)
    return centre[None] + signs * offset[None]


def dot(a: Array, b: Array) -> Array:
    """The inner product along the last axis, which is kept so that the result broadcasts."""
    return jnp.sum(a * b, axis=-1, keepdims=True)
