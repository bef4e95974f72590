"""Turns a user's objective, in any of its forms, into traced code on flat points."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxga._engine.records import Score
from jaxga._layout import describe, in_key_order, unsorted_key_order
from jaxga._objective import Args, BatchObjective, Form, Noisy, Objective, Separable, noise_keys
from jaxga._problem.constraints import Constraint
from jaxga._problem.values import constraint_values, objective_values, split_answer
from jaxga._runtime.tracing import trace


def trace_objective(
    f: Objective,
    dim: int,
    dtype: np.dtype,
    *,
    unflatten: Callable[[Array], PyTree[Array]] = lambda flat: flat,
    args: Args = (),
    batch_size: int = 1,
    vectorized: bool = False,
    has_aux: bool = False,
    constraints: Sequence[Constraint] = (),
    objectives: int | None = None,
) -> Objective:
    """Traces f with its further arguments, and explains the failure if it is not JAX code.

    `unflatten` gives f's argument its structure. If f gives more than one number for one point, the
    result is a `BatchObjective` for `batch_size` points.
    """
    form = Form.of(f, vectorized, has_aux, objectives)
    call, point = _Call(form, unflatten, args), jax.ShapeDtypeStruct((dim,), dtype)
    try:
        if form.separable and not constraints:
            return Separable(call.traced(functools.partial(_terms, call), point))
        if constraints or form.constrained or vectorized or has_aux or objectives:
            points = jax.ShapeDtypeStruct((batch_size, dim), dtype)
            return _batch_objective(call, constraints, points)
        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        inputs = (key, point) if form.noisy else (point,)
        traced = call.traced(lambda *xs: objective_values(call(*xs), None, traced=dtype), *inputs)
        return Noisy(traced, shared=form.shared) if form.noisy else traced
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"f{' or a constraint' * bool(constraints)} cannot be traced by JAX: write it with "
            "jax.numpy, or use jaxga.minimize or ask and tell, which take any Python function"
        ) from error


class _Call:
    """Calls the user's function with x in its own structure, followed by `args`.

    Arrays in `args` are inputs of the trace, as under `jax.jit`. Anything else is passed as it is.
    """

    def __init__(self, form: Form, unflatten: Callable[[Array], PyTree[Array]], args: Args) -> None:
        self.form, self.x_of = form, unflatten
        self._args: tuple[Any, ...] = (args,)
        if isinstance(args, tuple | list) and type(args) in (tuple, list):
            self._args = tuple(args)
        self._arrays = list(filter(_is_array, jax.tree.leaves(self._args)))

    def __call__(self, arrays: list[Array], *key_and_x: Array) -> Any:
        *key, x = key_and_x
        args = self._args
        if arrays:
            inputs = iter(arrays)
            args = jax.tree.map(lambda leaf: next(inputs) if _is_array(leaf) else leaf, args)
            args = in_key_order(args, unsorted_key_order(self._args))
        try:
            return self.form.function(*key, self.x_of(x), *args)
        except TypeError as error:
            if len(args) == 1 and hasattr(args[0], "_fields") and "missing" in str(error):
                error.add_note("A named tuple is one argument here: pass args=tuple(args).")
            raise

    def traced(self, fn: Callable[..., Any], *examples: jax.ShapeDtypeStruct) -> Objective:
        """Traces `fn(arrays, *examples)`, and returns it as a function of the examples alone."""
        vetted = functools.partial(trace, of_point=True, vet=True)
        if not self._arrays:
            return vetted(lambda *inputs: fn([], *inputs), *examples)
        return Partial(_apply, vetted(fn, self._arrays, *examples), self._arrays)


def _apply(fn: Objective, *inputs: PyTree[Array]) -> PyTree[Array]:
    return fn(*inputs)


def _is_array(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray):
        return type(leaf) is np.ndarray and leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array)


def _terms(call: _Call, arrays: list[Array], x: Array) -> Array:
    # Each term depends on one variable, so a batch of one row gives the same terms as any other.
    x = x[None] if call.form.vectorized else x
    terms, wanted = call(arrays, x), call.x_of(x)
    if jax.tree.map(np.shape, terms) != jax.tree.map(np.shape, wanted):
        raise ValueError(
            f"Separable's terms must be shaped like x, {describe(wanted)}, with one term a "
            f"variable, but are {describe(terms)}: leave the sum out"
        )
    return jnp.concatenate([jnp.ravel(leaf).astype(x.dtype) for leaf in jax.tree.leaves(terms)])


def _batch_objective(
    call: _Call, constraints: Sequence[Constraint], points: jax.ShapeDtypeStruct
) -> BatchObjective:
    form, count, dtype = call.form, len(points), points.dtype
    shapes: list[Score] = []  # Known once f has been traced.

    def score_of(rows: int | None, *inputs: Any) -> Score:
        if form.separable:
            return Score(_terms(call, *inputs).sum())
        value, own, aux = split_answer(call(*inputs), form.constrained, form.has_aux)
        margins = constraint_values(own, rows, dtype) if form.constrained else None
        values = objective_values(value, form.objectives, rows, dtype)
        return Score(values, margins, aux=jax.tree.map(jnp.asarray, aux))

    def margins_at(x: Array) -> Array:
        raw = (each.traced_values(x, call.x_of(x)) for each in constraints)
        return jnp.concatenate(list(map(Constraint.margins, constraints, raw)))

    def on_batch(arrays: list[Array], key: Array, points: Array) -> Score:
        keys = (noise_keys(key, count, form.shared),) if form.noisy else ()
        if form.vectorized and not form.separable:
            score = score_of(count, arrays, *keys, points)
            check_rows(score.aux, count)
        else:
            axes = (None, *[None if form.shared else 0] * len(keys), 0)
            score = jax.vmap(functools.partial(score_of, None), axes)(arrays, *keys, points)
        if constraints:
            parts = [jax.vmap(margins_at)(points), *jax.tree.leaves(score.margins)]
            score = score._replace(margins=jnp.concatenate(parts, axis=1))
        shapes[:] = [jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), score)]
        return score

    traced = call.traced(on_batch, jax.ShapeDtypeStruct((2,), np.uint32), points)
    return BatchObjective.of(traced, form.shared, shapes[0])


def check_rows(aux: PyTree[Any], count: int) -> None:
    """Refuses the auxiliary output of a vectorized f unless it has a row for each point."""
    if any(np.shape(leaf)[:1] != (count,) for leaf in jax.tree.leaves(aux)):
        raise ValueError(
            f"with vectorized=True, each leaf of f's aux needs a row for each of the {count} "
            f"points, but aux is {describe(aux)}"
        )
