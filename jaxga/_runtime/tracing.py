"""Passes a user's function to `jit` by what it computes, not by its identity.

Keyed on identity, a cache recompiles for each new lambda, and serves stale code once a variable
that the function reads has changed. So we trace afresh on every call, which takes milliseconds:
the arrays that it closes over become arguments, and the rest is known by a digest of its code.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxga._pytree import Frozen
from jaxga._runtime.digest import Digest, digest


@dataclasses.dataclass(frozen=True)
class _Code:
    digest: Digest
    output: Any
    # Host callbacks do not show in the digest, so code that has them is known by its owner too.
    owner_id: int | None
    owner: Any = dataclasses.field(compare=False)
    jaxpr: Any = dataclasses.field(compare=False)


class Traced(Frozen, static=("code",)):
    """A function of fixed argument shapes, as a pytree that equal code shares."""

    code: _Code
    constants: list[Any]

    @property
    def calls_host(self) -> bool:
        """Whether the function has callbacks, so that calling it once too often could be seen."""
        return self.code.digest.calls_host

    def __call__(self, *args: Any) -> Any:
        flat = jax.core.eval_jaxpr(self.code.jaxpr, self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.code.output, flat)


def trace(fn: Callable[..., Any], *examples: Any, check: Callable[[Any], Any] | None = None) -> Any:
    """Traces `fn` for arguments shaped like `examples`. `check` may vet or convert its result."""

    def fresh(*args: Any) -> Any:  # A new function each time, so JAX cannot reuse an old trace.
        return check(fn(*args)) if check else fn(*args)

    closed, shapes = jax.make_jaxpr(fresh, return_shape=True)(*examples)
    known_as = digest(closed.jaxpr)
    owner = fn if known_as.calls_host else None
    code = _Code(known_as, jax.tree.structure(shapes), owner and id(owner), owner, closed.jaxpr)
    return Traced(code=code, constants=list(closed.consts))


def traces_in(tree: Any) -> list[Traced]:
    """Returns every traced function in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node for node in nodes if isinstance(node, Traced)]
