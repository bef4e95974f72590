"""Calls the user's functions as the user would, and copies what they return."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._layout import Layout
from jaxga._objective import Form
from jaxga._problem.constraints import Constraint
from jaxga._problem.values import constraint_values, objective_values, split_answer
from jaxga._problem.variables import Variables

# A flat point, or the rows of a vectorized call. For a `Noisy` f, key words come before it.
Item = np.ndarray | tuple[np.ndarray, np.ndarray]

_LONGEST_NOTE = 1000


class Answer(NamedTuple):
    """What one call of f returned, unless that was just a float."""

    value: Any  # A float, or an array for several objectives or the rows of a vectorized call.
    constraint_values: np.ndarray | None = None
    aux: Any = None
    from_jax: bool = False


class Caller:
    """Calls a user's function on an item. It can be sent to another process.

    The function gets NumPy arrays, unless it turns out to be JAX code that needs its own kind, as
    `x.at` does.
    """

    def __init__(
        self, function: Callable[..., Any], args: tuple[object, ...], layout: Layout, noisy: bool
    ) -> None:
        self._function, self._args, self._noisy = function, args, noisy
        self._layout = None if layout.flat else layout
        self._needs_jax: bool | None = None  # Unknown until the first call.

    def __call__(self, item: Item) -> Any:
        if self._needs_jax is None:
            return self._first_call(item)
        return self._call(item, self._needs_jax)

    def _call(self, item: Any, in_jax: bool) -> Any:
        x = item[1] if self._noisy else item
        if in_jax:
            x = jnp.asarray(x)
        if self._layout is not None:
            x = self._layout.unflatten(x)
        if self._noisy:
            key = jax.random.wrap_key_data(item[0], impl="threefry2x32")
            return self._function(key, x, *self._args)
        return self._function(x, *self._args)

    def _first_call(self, item: Item) -> Any:
        untouched = jax.tree.map(np.copy, item)
        try:
            answer, self._needs_jax = self._call(item, in_jax=False), False
        except Exception as error:
            # A check of x's type, by jaxtyping for example, may fail in many ways.
            may_be = isinstance(error, AssertionError | TypeError) or "jax" in str(error).lower()
            if not (may_be or _is_about_numpy(error)):
                raise
            try:
                answer = self._call(untouched, in_jax=True)
            except Exception as second:
                raise (second if _is_about_numpy(error) else error) from None
            if not (holds_jax(answer) or _is_about_numpy(error)):
                raise
            self._needs_jax = True
        return answer


class ObjectiveCall(Caller):
    """Calls f, and returns a float or an `Answer` that f's next call cannot change."""

    def __init__(self, form: Form, args: tuple[object, ...], layout: Layout) -> None:
        super().__init__(form.function, args, layout, form.noisy)
        self._form = form
        self.is_plain = not (form.constrained or form.has_aux or form.vectorized)
        self.is_plain &= form.objectives is None

    def __call__(self, item: Item) -> float | Answer:
        returned = super().__call__(item)
        return (
            returned if self.is_plain and isinstance(returned, float) else self.read(returned, item)
        )

    def read(self, returned: Any, item: Item) -> Answer:
        """Checks and copies what f returned."""
        form = self._form
        rows = len(item[1] if form.noisy else item) if form.vectorized else None
        value, own, aux = split_answer(returned, form.constrained, form.has_aux)
        from_jax = holds_jax(value)
        if form.separable:
            terms, axes = map(np.asanyarray, jax.tree.leaves(value)), int(form.vectorized)
            value = sum(term.sum(tuple(range(axes, term.ndim))) for term in terms)
        value = objective_values(value, form.objectives, rows)[()]
        own = constraint_values(own, rows) if form.constrained else None
        return Answer(value, own, _own_copy(aux), from_jax)


class ConstraintCall:
    """Gives a constraint's values at a flat point, as a new array."""

    def __init__(self, constraint: Constraint, layout: Layout) -> None:
        self._constraint, function = constraint, constraint.fun
        self._call = None if function is None else Caller(function, constraint.args, layout, False)

    def __call__(self, flat: np.ndarray) -> np.ndarray:
        if self._call is None:
            matrix = self._constraint.matrix
            return flat.copy() if matrix is None else matrix @ flat
        return self._constraint.read(self._call(flat.copy()))  # It is free to change its point.


def explain(
    error: BaseException, x: object, variables: Variables, args: tuple[object, ...]
) -> None:
    """Adds to an error from the user's function where it arose, and any likely cause."""
    with np.printoptions(precision=17, threshold=50):
        error.add_note(f"jaxga: this happened at x = {repr(x)[:_LONGEST_NOTE]}")
    if note := variables.hint(error):
        error.add_note(note)
    if isinstance(error, TypeError) and hasattr(args, "_fields") and "argument" in str(error):
        error.add_note(
            "A named tuple is unpacked like any tuple: to pass it whole, write args=(it,)."
        )


def holds_jax(answer: Any) -> bool:
    """Says whether a function returned a JAX array, alone or in a container."""
    try:
        return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(answer))
    except (TypeError, ValueError):  # A dict whose keys cannot be sorted.
        return False


def _is_about_numpy(error: Exception) -> bool:
    """Says whether an error surely arose because x is NumPy's kind of array, and not JAX's."""
    if isinstance(error, AttributeError):
        only_jaxs = ("at", "block_until_ready", "device", "devices", "sharding")
        return isinstance(error.obj, np.ndarray | np.generic) and error.name in only_jaxs
    return isinstance(error, jax.errors.TracerArrayConversionError)  # As from x[i] in a loop.


def _own_copy(aux: Any) -> Any:
    try:
        return None if aux is None else copy.deepcopy(aux)
    except Exception:  # An open file, say, which is best handed back as it is.
        return aux
