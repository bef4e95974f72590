"""The base class of mutations, and the adapter for a user's plain function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxga import _operator
from jaxga._pytree import Frozen


class Context(NamedTuple):
    """What a mutation may use besides the genes. Each array broadcasts against them."""

    lower: Array  # The range of the genes.
    upper: Array
    width: Array  # The width of the user's box.
    parent_gap: Array  # |x − y| for each child's first two parents, even where genes wrap around.
    generation: Array
    edges: tuple[Array, Array]  # The lower and upper bounds of the user's box.


class Mutation(Frozen):
    """Perturbs children. The space repairs whatever leaves its range.

    `mutation(key, genes, context)` maps (batch, dim) to (batch, dim). Wherever a mutation is
    expected you may pass a plain function of that shape, or a sequence to apply in order. A
    subclass defines `__call__`, and annotates its settings in the class body so `jit` traces them.

    >>> import jax, jaxga
    >>> def jitter(key, genes, context):
    ...     return genes + 0.01 * context.width * jax.random.cauchy(key, genes.shape)
    >>> algo = jaxga.CHC(jaxga.spaces.Quotient([-5, -5], [5, 5]), mutation=jitter)
    >>> bool(jaxga.run(algo, lambda x: x @ x, jax.random.key(0), max_evals=10_000).fun < 1e-2)
    True
    """

    def __call__(
        self, key: Array, genes: Float[Array, "batch dim"], context: Context
    ) -> Float[Array, "batch dim"]:
        raise _operator.missing_method(self, Mutation, "__call__")


class _Function(Mutation):
    function: Callable[[Array, Array, Context], Array]

    def __call__(self, key: Array, genes: Array, context: Context) -> Array:
        return apply_mutation(self.function, genes, context, key)


def apply_mutation(
    mutation: Callable[[Array, Array, Context], Array], genes: Array, context: Context, key: Array
) -> Array:
    """Calls by position, since users name parameters as they like, and checks the result."""
    mutated = mutation(key, genes, context)
    if mutated is None or jnp.asarray(mutated).shape != genes.shape:
        raise ValueError(
            f"a mutation given genes of shape {genes.shape} must return that shape, "
            f"but returned {None if mutated is None else jnp.asarray(mutated).shape}"
        )
    return jnp.asarray(mutated, genes.dtype)


def as_mutations(mutation: Any) -> tuple[Mutation, ...]:
    """Accepts one of ours, a user's function, a sequence of those, or None for no mutation."""
    if mutation is None:
        return ()
    return tuple(
        one
        if _operator.implements(one, Mutation, "__call__")
        else _Function(function=_operator.as_function("mutation", one, Mutation))
        for one in (mutation if isinstance(mutation, list | tuple) else [mutation])
    )
