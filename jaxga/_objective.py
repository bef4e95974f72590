"""The forms that an objective may take, and how a batch of points is scored."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.xla import materialize
from jaxga._pytree import Frozen

Objective = Callable[..., Any]


class Separable(Frozen):
    """An objective that is a sum of one-variable terms: f(x) = Σᵢ terms(x)ᵢ.

    Entry i of `terms(x)` must depend on xᵢ alone. It then behaves as any other objective, but
    `spaces.Extended` blends it term by term, in one call a candidate and not 2^k.

    >>> import jax.numpy as jnp, jaxga
    >>> float(jaxga.Separable(jnp.square)(jnp.array([1.0, 2.0])))
    5.0
    """

    terms: Callable[[Array], Array]

    def __init__(self, terms: Callable[[Array], Array]) -> None:
        self.terms = _checks.function("terms", terms)

    def __call__(self, x: Float[Array, "dim"]) -> Float[Array, ""]:
        return jnp.sum(self.terms(x))


class Noisy(Frozen):
    """An objective `f(key, x)` that draws random numbers. Each call gets a fresh key.

    >>> import jax, jaxga
    >>> f = jaxga.Noisy(lambda key, x: x @ x + 0.1 * jax.random.normal(key))
    >>> algo = jaxga.MGG(jaxga.spaces.Torus([-5, -5], [5, 5]))
    >>> bool(jaxga.run(algo, f, jax.random.key(0), max_evals=5000).fun < 0.1)
    True
    """

    f: Callable[[Array, Array], Array]

    def __init__(self, f: Callable[[Array, Array], Array]) -> None:
        self.f = _checks.function("f", f)

    def __call__(self, key: Array, x: Float[Array, "dim"]) -> Float[Array, ""]:
        return self.f(key, x)


class Scores(NamedTuple):
    """What scoring a batch of genes gave."""

    fitness: Array  # One value a candidate, to select on. It may be a blend; it is never NaN.
    best_x: Array  # The best real point that f saw, and its value.
    best_fitness: Array
    calls: Array | int

    @classmethod
    def of_points(cls, points: Array, values: Array) -> "Scores":
        """Scores candidates that are real points, at one call each."""
        fitness = nan_last(values)
        best = lax.argmin(fitness, 0, np.int32)
        return cls(fitness, points[best], fitness[best], len(points))


def nan_last(values: Array) -> Array:
    """Replaces NaN by +inf, so that every comparison ranks it last."""
    return jnp.where(values < jnp.inf, values, jnp.inf)


def one_number(value: Any, dtype: Any) -> Array:
    """Returns what f gave for one point as a scalar, or says what is wrong with it."""
    if value is None:
        raise TypeError("f returned None, but must return one number: is a `return` missing?")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"f must return one number, shape (), for a point, but returned shape {value.shape}: "
            "reduce it, with jnp.sum for example"
        )
    if jnp.iscomplexobj(value):
        raise TypeError("f returned a complex number: return its real part or its modulus")
    return value.reshape(()).astype(dtype)


def terms_of_each(f: Separable, points: Array) -> Array:
    """Returns the terms of every row. As one flat array, they vectorise for any dimension."""
    points = materialize(points)
    return materialize(jax.vmap(f.terms)(points).astype(points.dtype).ravel()).reshape(points.shape)


def call_each(f: Objective, key: Array, points: Array) -> Array:
    """Calls f on every row of `points`."""
    if isinstance(f, Separable):
        return terms_of_each(f, points).sum(axis=1)
    keys = (random.split(key, len(points)),) if isinstance(f, Noisy) else ()
    return jax.vmap(lambda *args: one_number(f(*args), points.dtype))(*keys, points)
