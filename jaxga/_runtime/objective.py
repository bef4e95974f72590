"""Turns a user's objective, in any of its forms, into traced code on flat points."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxga import _checks
from jaxga._layout import Layout, describe, in_key_order, unsorted_key_order
from jaxga._objective import BatchObjective, Noisy, Objective, Separable, noise_keys, one_number
from jaxga._runtime.tracing import trace


def trace_objective(
    f: Objective,
    dim: int,
    dtype: np.dtype,
    *,
    layout: Layout | None = None,
    args: Any = (),
    batch_size: int = 1,
    vectorized: bool = False,
    has_aux: bool = False,
    vet: bool = True,
) -> Objective:
    """Traces f with its further arguments, and explains the failure if it is not JAX code.

    `layout` gives f's argument its structure. A vectorized f is traced for `batch_size` points.
    `vet` is for a caller that has no check of its own that the trace is f.
    """
    _checks.function("f", f)
    vectorized, has_aux = _checks.flag("vectorized", vectorized), _checks.flag("has_aux", has_aux)
    call = _Call(f, layout, args, vet)
    point = jax.ShapeDtypeStruct((dim,), dtype)
    try:
        if isinstance(f, Separable):
            if has_aux:
                raise ValueError("Separable's terms have no auxiliary output: drop has_aux")
            return Separable(call.traced(lambda *xs: _terms(call, vectorized, *xs), point))
        if vectorized or has_aux:
            points = jax.ShapeDtypeStruct((batch_size, dim), dtype)
            return _batch_objective(call, points, vectorized, has_aux)
        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        inputs = (key, point) if isinstance(f, Noisy) else (point,)
        traced = call.traced(lambda *xs: one_number(call(*xs), dtype), *inputs)
        return Noisy(traced, shared=f.shared) if isinstance(f, Noisy) else traced
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "f cannot be traced by JAX: write it with jax.numpy, or use jaxga.minimize or "
            "ask and tell, which take any Python function"
        ) from error


class _Call:
    """Calls the user's function with x in its own structure, followed by `args`.

    Arrays in `args` are inputs of the trace, as under `jax.jit`. Anything else is passed as it is.
    """

    def __init__(self, f: Objective, layout: Layout | None, args: Any, vet: bool) -> None:
        self.f, self.layout = f, layout
        self._trace = functools.partial(trace, of_point=True, vet=vet)
        self._args = tuple(args) if type(args) in (tuple, list) else (args,)
        self._arrays = list(filter(_is_array, jax.tree.leaves(self._args)))

    def __call__(self, arrays: list[Array], *key_and_x: Array) -> Any:
        *key, x = key_and_x
        f = self.f
        function = f.f if isinstance(f, Noisy) else f.terms if isinstance(f, Separable) else f
        args = self._args
        if arrays:
            inputs = iter(arrays)
            args = jax.tree.map(lambda leaf: next(inputs) if _is_array(leaf) else leaf, args)
            args = in_key_order(args, unsorted_key_order(self._args))
        return function(*key, x if self.layout is None else self.layout.unflatten(x), *args)

    def traced(self, fn: Callable[..., Any], *examples: Any) -> Any:
        """Traces `fn(arrays, *examples)`, and returns it as a function of the examples alone."""
        if not self._arrays:
            return self._trace(lambda *inputs: fn([], *inputs), *examples)
        return Partial(_apply, self._trace(fn, self._arrays, *examples), self._arrays)


def _apply(fn: Callable[..., Any], *inputs: Any) -> Any:
    return fn(*inputs)


def _is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return type(leaf) is np.ndarray and leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array)


def _terms(call: _Call, vectorized: bool, arrays: list[Array], x: Array) -> Array:
    # Each term depends on one variable, so a batch of one row gives the same terms as any other.
    x = x[None] if vectorized else x
    terms = call(arrays, x)
    wanted = x if call.layout is None else call.layout.unflatten(x)
    if jax.tree.map(np.shape, terms) != jax.tree.map(np.shape, wanted):
        raise ValueError(
            f"Separable's terms must be shaped like x, {describe(wanted)}, with one term a "
            f"variable, but are {describe(terms)}: leave the sum out"
        )
    return jnp.concatenate([jnp.ravel(leaf).astype(x.dtype) for leaf in jax.tree.leaves(terms)])


def _batch_objective(call: _Call, points: Any, vectorized: bool, has_aux: bool) -> BatchObjective:
    noisy = isinstance(call.f, Noisy)
    shared = isinstance(call.f, Noisy) and call.f.shared
    count = len(points)
    aux_shapes: list[Any] = []  # Known once f has been traced.

    def value_and_aux(*inputs: Any) -> tuple[Any, Any]:
        output = call(*inputs)
        if not has_aux:
            return output, None
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError(
                f"with has_aux=True, f must return a pair (value, aux), but its result is "
                f"{describe(output)}"
            )
        return output[0], jax.tree.map(jnp.asarray, output[1])

    def at_point(*inputs: Any) -> tuple[Array, Any]:
        value, aux = value_and_aux(*inputs)
        return one_number(value, points.dtype), aux

    def on_batch(arrays: list[Array], key: Array, points: Array) -> tuple[Array, Any]:
        keys = (noise_keys(key, count, shared),) if noisy else ()
        if vectorized:
            values, aux = value_and_aux(arrays, *keys, points)
            values = _one_number_a_row(values, aux, count).astype(points.dtype)
        else:
            axes = (None, *[None if shared else 0] * len(keys), 0)
            values, aux = jax.vmap(at_point, axes)(arrays, *keys, points)
        leaves, structure = jax.tree.flatten(aux)
        rows = tuple(jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves)
        aux_shapes[:] = structure, rows
        return values, aux

    traced = call.traced(on_batch, jax.ShapeDtypeStruct((2,), np.uint32), points)
    return BatchObjective(f=traced, shared=shared, aux_shapes=tuple(aux_shapes))


def _one_number_a_row(values: Any, aux: Any, count: int) -> Array:
    """Checks what a vectorized f returned, and returns its values flat."""
    if getattr(values, "shape", None) not in ((count,), (count, 1)):
        raise ValueError(
            f"with vectorized=True, f gets {count} points, one a row, and must return values of "
            f"shape {(count,)}, but its result is {describe(values)}: reduce over the other "
            "axes only, and pass has_aux=True if it returns (values, aux)"
        )
    if jnp.iscomplexobj(values):
        raise TypeError("f returned complex numbers: return their real parts or their moduli")
    if any(leaf.shape[:1] != (count,) for leaf in jax.tree.leaves(aux)):
        raise ValueError(
            f"with vectorized=True, each leaf of f's aux needs a row for each of the {count} "
            f"points, but aux is {describe(aux)}"
        )
    return jnp.ravel(values)
