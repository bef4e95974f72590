"""Makes `jax.grad` through a search fail with advice, and leaves everything else as it is."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")


def without_gradient(tree: T) -> T:
    """Returns `tree` unchanged. A gradient that flows back through it raises an error."""

    def guarded(leaf: Any) -> Any:
        return _guard.bind(leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(guarded, tree)


def _refuse(cotangent: Any, _: Any) -> list[None]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    raise ValueError(
        "jax.grad cannot pass through jaxga.run: a search compares values, so its derivative says "
        "nothing about how the optimum moves. For the gradient of the least value, take "
        "x = jax.lax.stop_gradient(result.x), and differentiate f(x, *args)"
    )


# A `custom_vjp` would be shorter, but it would also forbid `jax.jvp`.
_guard = Primitive("jaxga_no_gradient")
_guard.def_impl(lambda value: value)
_guard.def_abstract_eval(lambda value: value)
ad.deflinear2(_guard, _refuse)
batching.primitive_batchers[_guard] = lambda values, axes: (_guard.bind(*values), axes[0])
mlir.register_lowering(_guard, lambda context, value: [value])
