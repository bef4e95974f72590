"""Finds the usual mistakes in a user's subclass, which JAX would report far from their cause."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxga._layout import describe
from jaxga._pytree import Frozen, leaf_fields


def check_fields(node: Frozen) -> None:
    """Refuses a field that JAX cannot take as an array, such as a string or a plain function."""
    for name, value in leaf_fields(node).items():
        if isinstance(value, Frozen):
            check_fields(value)
            continue
        for leaf in jax.tree.leaves(value):
            if not isinstance(leaf, int | float | complex) and not hasattr(leaf, "dtype"):
                raise TypeError(
                    f"{type(node).__name__}.{name} holds {leaf!r}, which is not a number or an "
                    f"array: {_make_static(node, name)}"
                )


@contextlib.contextmanager
def explaining_traced_sizes(node: Frozen) -> Iterator[None]:
    """Names the whole-number fields of a subclass if its code fails for want of a plain value."""
    try:
        yield
    except (TypeError, IndexError) as error:
        names = [name for name, value in leaf_fields(node).items() if _is_traced_int(value)]
        about_tracing = isinstance(error, jax.errors.JAXTypeError) or "racer" in str(error)
        if not names or not about_tracing or type(node).__module__.startswith("jaxga."):
            raise
        raise TypeError(
            f"{type(node).__name__} needs a plain value, for a size or an `if`, but JAX traces its "
            f"field {' and '.join(map(repr, names))}: {_make_static(node, *names)}"
        ) from error


def check_proposal(algo: Any, proposal: Any) -> None:
    """Checks that `propose` returned a batch of genes and a search state."""
    kind, wanted = type(algo).__name__, (algo.batch_size, algo.space.dim)
    if not isinstance(proposal, tuple | list) or len(proposal) != 2:
        raise TypeError(
            f"{kind}.propose must return a pair (genes, search), but its result is "
            f"{describe(proposal)}"
        )
    if jnp.shape(proposal[0]) != wanted:
        raise ValueError(
            f"{kind}.propose must return genes of shape {wanted}, which is (batch_size, dim), "
            f"but returned shape {jnp.shape(proposal[0])}"
        )


def check_same_search(algo: Any, before: Any, after: Any) -> None:
    """Checks that a step left the search state in the structure that a compiled loop needs."""
    if _outline(before) != _outline(after):
        raise TypeError(
            f"{type(algo).__name__}.update must return a search state shaped like the one from "
            f"start, {describe(before)}, but its result is {describe(after)}"
        )


def _outline(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, list(map(jnp.shape, leaves))


def _is_traced_int(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer) and value.shape == () and value.dtype.kind in "iub"


def _make_static(node: Frozen, *names: str) -> str:
    kind, base = type(node).__name__, type(node).__bases__[0].__name__
    return f"declare it static, as in `class {kind}({base}, static={names})`"
