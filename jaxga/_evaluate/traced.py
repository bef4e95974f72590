"""A problem as JAX code: the objective that a compiled search lowers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxga._engine.records import Score
from jaxga._objective import BatchObjective, Noisy, Objective, Separable, noise_keys, score_each
from jaxga._problem import precision
from jaxga._problem.problem import Problem
from jaxga._problem.values import constraint_values, objective_values, split_answer
from jaxga._pytree import Frozen
from jaxga._runtime import compiling
from jaxga._runtime.compiling import Effort
from jaxga._runtime.tracing import Traced, trace, traces_in


class TracedProblem(Frozen, static=("dtype", "noisy", "shared", "separable")):
    """f and the constraints as functions of the flat x, traced in the precision `dtype`."""

    f: Traced  # Gives the value, or a `Separable` f's terms, and any margins of its own.
    constraints: Traced | None  # Gives their margins.
    sign: np.ndarray
    scale: Callable[[Array], Array] | None
    dtype: np.dtype
    noisy: bool
    shared: bool
    separable: bool

    @classmethod
    def of(cls, problem: Problem, dtype: np.dtype) -> "TracedProblem":
        """Traces the user's functions."""
        form, constraints = problem.form, None
        with precision.scope(dtype):
            point = jax.ShapeDtypeStruct((problem.variables.layout.size,), dtype)
            if problem.constraints:
                constraints = trace(lambda x: _margins(problem, x), point, of_point=True)
            key = [jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))] * form.noisy
            f = trace(lambda *inputs: _answer(problem, *inputs), *key, point, of_point=True)
        return cls(
            f=f,
            constraints=constraints,
            sign=np.asarray(problem.sign, dtype),
            scale=problem.variables.scale,
            dtype=dtype,
            noisy=form.noisy,
            shared=form.shared,
            separable=form.separable,
        )

    def objective(self, problem: Problem, dtype: np.dtype) -> Objective:
        """Returns the objective for a search in the precision `dtype`, in its plainest form."""
        if problem.limits or problem.form.objectives:
            key = jax.ShapeDtypeStruct((2,), np.uint32)
            points = jax.ShapeDtypeStruct((1, problem.variables.layout.size), dtype)
            with precision.scope(np.result_type(dtype, self.dtype)):
                shapes = compiling.jit(_scores).eval_shape(self, key, points)
            row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), shapes)
            return BatchObjective.of(Partial(_scores, self), self.shared, row)
        if self.separable:
            return Separable(Partial(_signed_terms, self))
        value = Partial(_value, self)
        return Noisy(value, shared=self.shared) if self.noisy else value

    @property
    def operations(self) -> frozenset[str]:
        """The names of the JAX primitives that f and the constraints use."""
        return frozenset().union(*(part.code.operations for part in traces_in(self)))

    @property
    def has_own_key(self) -> bool:
        """Whether the code draws random numbers from any key but that of `Noisy`."""
        if "random_bits" not in self.operations:
            return False
        held = (jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in jax.tree.leaves(self))
        made = self.operations & {"random_seed", "random_wrap"}
        return not self.noisy or any(held) or bool(made)

    def inputs(self, vectors: Array) -> Array:
        """Returns the flat points for searched vectors, as the traced code takes them."""
        return (vectors if self.scale is None else self.scale(vectors)).astype(self.dtype)

    def at(self, flat: np.ndarray, key: np.ndarray) -> np.ndarray:
        """Returns f's values at one flat point, in the user's sign, and then the margins."""
        with precision.scope(self.dtype):
            program, inputs = self._at(flat, key)
            return np.array(program(*inputs), np.float64)

    def check_lowers(self, flat: np.ndarray) -> None:
        """Raises the errors that JAX finds only after a trace, without running anything."""
        with precision.scope(self.dtype):
            program, inputs = self._at(flat, np.zeros(2, np.uint32))
            program.lower(*inputs)

    def check_batches(self, problem: Problem) -> None:
        """Raises JAX's error if the code works on one point, but not on a batch."""
        if any(isinstance(leaf, jax.Ref) for leaf in jax.tree.leaves(self)):
            raise ValueError("f or a constraint keeps state in a jax.Ref: leave jit out")
        with precision.scope(self.dtype):
            points = jax.ShapeDtypeStruct((2, problem.variables.layout.size), self.dtype)
            f, key = self.objective(problem, self.dtype), jax.ShapeDtypeStruct((2,), np.uint32)
            jax.eval_shape(lambda *inputs: score_each(f, *inputs), key, points)

    def _at(self, flat: np.ndarray, key: np.ndarray) -> tuple[compiling.Program, tuple[Any, ...]]:
        cheap = compiling.effort_for(self, len(flat)) != Effort.FULL
        program = compiling.jit(_at, Effort.ONCE if cheap else Effort.FULL, jax.default_backend())
        with np.errstate(over="ignore"):
            return program, (self, key, flat.astype(self.dtype))


def _score(problem: TracedProblem, *key_and_x: Array) -> Score:
    """Scores one flat point, in the user's sign."""
    value, own = problem.f(*key_and_x)
    parts = [] if problem.constraints is None else [problem.constraints(key_and_x[-1])]
    parts += [] if own is None else [own]
    margins = jnp.concatenate(parts) if parts else None
    return Score(value.sum() if problem.separable else value, margins)


def _at(problem: TracedProblem, words: Array, x: Array) -> Array:
    key = [jax.random.wrap_key_data(words, impl="threefry2x32")] * problem.noisy
    return jnp.hstack(jax.tree.leaves(_score(problem, *key, x)))


def _searched_score(problem: TracedProblem, *key_and_vector: Array) -> Score:
    *key, vector = key_and_vector
    score = _score(problem, *key, problem.inputs(vector))
    score = score._replace(values=problem.sign * score.values)
    return jax.tree.map(lambda leaf: leaf.astype(vector.dtype), score)


def _value(problem: TracedProblem, *key_and_vector: Array) -> Array:
    return _searched_score(problem, *key_and_vector).values


def _scores(problem: TracedProblem, key: Array, vectors: Array) -> Score:
    keys = [noise_keys(key, len(vectors), problem.shared)] * problem.noisy
    axes = (None, *[None if problem.shared else 0] * problem.noisy, 0)
    return jax.vmap(_searched_score, axes)(problem, *keys, vectors)


def _signed_terms(problem: TracedProblem, vector: Array) -> Array:
    return (problem.sign * problem.f(problem.inputs(vector))[0]).astype(vector.dtype)


def _answer(problem: Problem, *key_and_x: Array) -> tuple[Array, Array | None]:
    form, layout = problem.form, problem.variables.layout
    *key, flat = key_and_x
    x, rows = flat, None
    if form.vectorized:  # The search batches this call for one row again.
        x, rows, key = x[None], 1, key if form.shared else [each[None] for each in key]
    returned = form.function(*key, x if layout.flat else layout.unflatten(x), *problem.args)
    value, own, _ = split_answer(returned, form.constrained, form.has_aux)
    if form.separable:
        terms = [jnp.ravel(leaf).astype(flat.dtype) for leaf in jax.tree.leaves(value)]
        return jnp.concatenate(terms), None
    value = objective_values(value, form.objectives, rows, flat.dtype)
    own = constraint_values(own, traced=flat.dtype) if form.constrained else None
    return value[0] if form.vectorized else value, own


def _margins(problem: Problem, flat: Array) -> Array:
    x = problem.variables.layout.unflatten(flat)
    return jnp.concatenate(
        [each.margins(each.traced_values(flat, x)) for each in problem.constraints]
    )
