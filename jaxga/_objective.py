"""The forms that an objective may take, and how compiled code scores a batch of points."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Float, PyTree

from jaxga import _checks
from jaxga._engine.records import Score
from jaxga._kernels import random
from jaxga._kernels.xla import materialize
from jaxga._problem.values import objective_values
from jaxga._pytree import Frozen
from jaxga._runtime.gradients import gradient_or_nan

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
    same noise or on the same minibatch. `minimize` then acts as with `noisy=True`. In the pure API
    the best value seen is partly luck: use `ES` or `OpenES`, and read `state.mean`.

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


class Constrained(Frozen):
    """An objective that returns `(value, constraint values)` from one call, as a simulation does.

    A point is feasible where all the constraint values are ≤ 0. With `has_aux=True`, f returns
    `(value, constraint values, aux)`. It may wrap a `Noisy` objective, or be wrapped in one.

    >>> import jaxga
    >>> def beam(x):  # Its weight, and its stress less the most that is allowed.
    ...     return x[0] * x[1], 6 / (x[0] * x[1] ** 2) - 1
    >>> result = jaxga.minimize(jaxga.Constrained(beam), [(1, 3), (1, 3)], seed=0)
    >>> round(result.fun, 3), result.maxcv
    (2.449, 0.0)
    """

    f: Objective

    def __init__(self, f: Objective) -> None:
        self.f = _checks.function("f", f)

    def __call__(self, *args: object) -> PyTree[ArrayLike]:
        return self.f(*args)


class Form(NamedTuple):
    """The function that the user wrote, without its wrappers, and what it takes and returns."""

    function: Objective
    noisy: bool = False  # It takes a key first.
    shared: bool = False  # All the points of a batch get the same key.
    separable: bool = False
    constrained: bool = False
    vectorized: bool = False
    has_aux: bool = False
    objectives: int | None = None  # The length of its vector, if it returns one.

    @classmethod
    def of(
        cls, f: Objective, vectorized: bool, has_aux: bool, objectives: int | None = None
    ) -> "Form":
        """Checks f and these settings."""
        _checks.function("f", f)
        vectorized = _checks.flag("vectorized", vectorized)
        form = cls(f, vectorized=vectorized, has_aux=_checks.flag("has_aux", has_aux))
        while isinstance(f, Noisy | Constrained):
            if isinstance(f, Noisy):
                form = form._replace(noisy=True, shared=f.shared)
            else:
                form = form._replace(constrained=True)
            f = f.f
        if isinstance(f, Separable):
            if form.has_aux:
                raise ValueError("Separable's terms have no auxiliary output: drop has_aux")
            if form.noisy or form.constrained or objectives is not None:
                raise ValueError(
                    "Separable gives one number and takes no key: pass a plain function instead"
                )
            form, f = form._replace(separable=True), f.terms
        if isinstance(f, jax.tree_util.Partial) and not f.args and not f.keywords:
            f = f.func
        return form._replace(function=f, objectives=objectives)


class BatchObjective(Frozen, static=("shared", "structure", "shapes")):
    """Compiled code that scores a whole batch: `f(key, points)` returns a `Score`.

    An objective takes this form if it is vectorized, or gives more than one number for a point.
    """

    f: Callable[[Array, Array], Score]
    shared: bool
    structure: jax.tree_util.PyTreeDef  # Of one point's score, and the shapes of its leaves.
    shapes: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, f: Callable[..., object], shared: bool, row: Score) -> "BatchObjective":
        shapes, structure = jax.tree.flatten(row)
        return cls(f=f, shared=shared, structure=structure, shapes=tuple(shapes))

    def __call__(self, key: Array, points: Array) -> Score:
        return self.f(random.key_words(key), points)


class Differentiable(Frozen):
    """An objective whose scores come with its gradient."""

    f: Objective

    def __call__(self, x: Array) -> Array:
        return self.f(x)


def shares_key(f: Objective) -> bool:
    """Says whether all the points of a batch must get one key."""
    return isinstance(f, Noisy | BatchObjective) and f.shared


def score_shapes(f: Objective | None, dtype: DTypeLike) -> Score:
    """Returns the shapes of one point's score."""
    if isinstance(f, BatchObjective):
        return jax.tree.unflatten(f.structure, f.shapes)
    return jax.tree.map(lambda _: jax.ShapeDtypeStruct((), dtype), Score(0))  # type: ignore[arg-type]


def zeros(shapes: PyTree[jax.ShapeDtypeStruct]) -> PyTree[Array]:
    """Returns arrays of these shapes."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def terms_of_each(f: Separable, points: Array) -> Array:
    """Returns the terms of every row. As one flat array, they vectorise for any dimension."""
    points = materialize(points)
    return materialize(jax.vmap(f.terms)(points).astype(points.dtype).ravel()).reshape(
        len(points), -1
    )


def score_each(f: Objective, key: Array, points: Array) -> Score:
    """Calls f on every row of `points`."""
    if isinstance(f, BatchObjective):
        return f(key, points)
    if isinstance(f, Differentiable):
        return score_each(f.f, key, points)._replace(gradient=lambda x: gradient_or_nan(f.f, x))
    if isinstance(f, Separable):
        return Score(terms_of_each(f, points).sum(axis=1))

    def value(*inputs: Array) -> Array:
        return objective_values(f(*inputs), None, traced=points.dtype)

    if not isinstance(f, Noisy):
        return Score(jax.vmap(value)(points))
    keys = noise_keys(key, len(points), f.shared)
    return Score(jax.vmap(value, (None if f.shared else 0, 0))(keys, points))


def noise_keys(key: Array, count: int, shared: bool) -> Array:
    """Returns the keys for a noisy batch: one for each point, or a single shared one."""
    return random.split(key, 1)[0] if shared else random.split(key, count)
