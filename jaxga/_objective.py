"""The forms that an objective may take, and how a batch of points is scored."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float, PyTree

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.xla import lowest, materialize, take_rows
from jaxga._layout import describe
from jaxga._pytree import Frozen

# Maps a point, and any further arguments, to a number.
Objective = Callable[..., PyTree[ArrayLike]]
# Further arguments of an objective: a tuple or a list of them, or one that is neither.
Args = tuple[object, ...] | object


class Separable(Frozen):
    """An objective that is a sum of one-variable terms: f(x) = Σᵢ terms(x)ᵢ.

    Entry i of `terms(x)` must depend on xᵢ alone. It then behaves as any other objective, but
    `spaces.Extended` blends it term by term, in one call a candidate and not 2^k.

    >>> import jax.numpy as jnp, jaxga
    >>> float(jaxga.Separable(jnp.square)(jnp.array([1.0, 2.0])))
    5.0
    """

    terms: Callable[..., Array]

    def __init__(self, terms: Callable[..., Array]) -> None:
        self.terms = _checks.function("terms", terms)

    def __call__(self, x: PyTree[Array], *args: object) -> Float[Array, ""]:
        return functools.reduce(jnp.add, map(jnp.sum, jax.tree.leaves(self.terms(x, *args))))


class Noisy(Frozen, static=("shared",)):
    """An objective `f(key, x)` that draws random numbers. Each call gets a fresh key.

    With `shared=True`, all the points of a batch get the same key, and so are compared under the
    same noise or on the same minibatch. Under noise, the best value seen is partly luck: use `ES`
    or `OpenES`, and read `state.mean`.

    >>> import jax, jaxga
    >>> f = jaxga.Noisy(lambda key, x: x @ x + 0.1 * jax.random.normal(key))
    >>> algo = jaxga.MGG(jaxga.spaces.Torus([-5, -5], [5, 5]))
    >>> bool(jaxga.run(algo, f, jax.random.key(0), max_evals=5000).fun < 0.1)
    True
    """

    f: Objective
    shared: bool = False

    def __init__(self, f: Objective, *, shared: bool = False) -> None:
        self.f = _checks.function("f", f)
        self.shared = _checks.flag("shared", shared)

    def __call__(self, key: Array, x: PyTree[Array], *args: object) -> Float[Array, ""]:
        return self.f(key, x, *args)


class BatchObjective(Frozen, static=("shared", "aux_shapes")):
    """An objective that scores a whole batch: `f(key, points)` returns `(values, aux)`.

    A user's function takes this form if it is vectorized or has an auxiliary output.
    """

    f: Callable[[Array, Array], tuple[Array, Any]]
    shared: bool
    aux_shapes: tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]  # One point's aux, flattened.

    def __call__(self, key: Array, points: Array) -> tuple[Array, Any]:
        return self.f(random.key_words(key), points)


def shares_key(f: Objective) -> bool:
    """Says whether all the points of a batch must get one key."""
    return isinstance(f, Noisy | BatchObjective) and f.shared


def blank_aux(f: Objective) -> Any:
    """Returns zeros in the shape of one point's auxiliary output, or None if there is none."""
    if not isinstance(f, BatchObjective):
        return None
    structure, leaves = f.aux_shapes
    return structure.unflatten(jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves)


class Scores(NamedTuple):
    """What scoring a batch of genes gave."""

    fitness: Array  # One value a candidate, to select on. It may be a blend; it is never NaN.
    best_x: Array  # The best real point that f saw, and its value.
    best_fitness: Array
    calls: Array | int
    best_aux: Any = None
    aux: Any = None  # One row a candidate, if each is a real point.

    @classmethod
    def of_points(cls, points: Array, values: Array, aux: Any = None) -> "Scores":
        """Scores candidates that are real points, at one call each."""
        fitness = nan_last(values)
        least, best = lowest(fitness)
        best_aux = jax.tree.map(lambda leaf: take_rows(leaf, best), aux)
        return cls(fitness, take_rows(points, best), least, len(points), best_aux, aux)


def nan_last(values: Array) -> Array:
    """Replaces NaN by +inf, so that every comparison ranks it last."""
    return jnp.where(values < jnp.inf, values, jnp.inf)


def one_number(value: Any, dtype: Any) -> Array:
    """Returns what f gave for one point as a scalar, or says what is wrong with it."""
    if value is None:
        raise TypeError("f returned None, but must return one number: is a `return` missing?")
    if not jax.tree_util.all_leaves([value]) and not (
        isinstance(value, list | tuple) and len(jax.tree.leaves(value)) == 1
    ):
        raise TypeError(
            f"f must return one number, but returned {describe(value)}: return the value alone, "
            "or return (value, aux) and pass has_aux=True"
        )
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
    if not isinstance(f, Noisy):
        return jax.vmap(lambda x: one_number(f(x), points.dtype))(points)
    each = jax.vmap(lambda *args: one_number(f(*args), points.dtype), (None if f.shared else 0, 0))
    return each(noise_keys(key, len(points), f.shared), points)


def call_each_with_aux(f: Objective, key: Array, points: Array) -> tuple[Array, Any]:
    """Returns f at every row of `points`, and its auxiliary output there or None."""
    if isinstance(f, BatchObjective):
        return f(key, points)
    return call_each(f, key, points), None


def noise_keys(key: Array, count: int, shared: bool) -> Array:
    """Returns the keys for a noisy batch: one for each point, or a single shared one."""
    return random.split(key, 1)[0] if shared else random.split(key, count)
