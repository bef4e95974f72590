"""A problem as JAX code: the fitness that a compiled search lowers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxga._kernels.xla import matmul
from jaxga._objective import Noisy, Objective, Separable, call_each, one_number
from jaxga._problem import precision
from jaxga._problem.constraints import EQUALITY_TOLERANCE, check_values, ranked
from jaxga._problem.log_scale import LogScale
from jaxga._problem.problem import Problem
from jaxga._pytree import Frozen
from jaxga._runtime import compiling
from jaxga._runtime.compiling import Effort
from jaxga._runtime.objective import trace_objective
from jaxga._runtime.tracing import trace, traces_in


class Readings(NamedTuple):
    """Raw values at one point, with the sum and the largest of the constraints' violations."""

    values: Any
    total: Any
    largest: Any
    margins: Any


class TracedProblem(Frozen, static=("dtype",)):
    """f and the constraints as functions of the flat x, traced in the precision `dtype`."""

    f: Objective
    constraints: Any  # Gives `Readings`.
    sign: Any
    scale: LogScale | None
    dtype: np.dtype

    @classmethod
    def of(cls, problem: Problem, dtype: np.dtype) -> "TracedProblem":
        """Traces the user's functions."""
        dim, constraints = problem.variables.layout.size, None
        with precision.scope(dtype):
            if problem.constraints:
                point = jax.ShapeDtypeStruct((dim,), dtype)
                constraints = trace(lambda x: _constraints(problem, x), point, of_point=True)
            f = trace_objective(_of_flat_point(problem), dim, dtype, vet=False)
        sign, scale = dtype.type(problem.sign), problem.variables.scale
        return cls(f=f, constraints=constraints, sign=sign, scale=scale, dtype=dtype)

    @property
    def fitness(self) -> Objective:
        """The objective for the search, in the form that f has."""
        if isinstance(self.f, Noisy):
            return Noisy(Partial(_fitness, self), shared=self.f.shared)
        if isinstance(self.f, Separable) and self.constraints is None:
            return Separable(Partial(_signed_terms, self))
        return Partial(_fitness, self) if self.constraints is None else _Constrained(problem=self)

    @property
    def operations(self) -> frozenset[str]:
        """The names of the JAX primitives that f and the constraints use."""
        return frozenset().union(*(part.code.operations for part in traces_in(self)))

    @property
    def calls_host(self) -> bool:
        """Whether f has callbacks, through which the user can see every call."""
        return any(part.calls_host for part in traces_in(self.f))

    @property
    def has_own_key(self) -> bool:
        """Whether the code draws random numbers from any key but that of `Noisy`."""
        if "random_bits" not in self.operations:
            return False
        held = (jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in jax.tree.leaves(self))
        made = self.operations & {"random_seed", "random_wrap"}
        return not isinstance(self.f, Noisy) or any(held) or bool(made)

    def inputs(self, vectors: Array) -> Array:
        """Returns the flat points for searched vectors, as the traced code takes them."""
        return (vectors if self.scale is None else self.scale(vectors)).astype(self.dtype)

    def at(self, flat: np.ndarray, key: np.ndarray | None = None) -> Readings:
        """Evaluates one flat point. `values` holds f, and then the constraints' raw values."""
        with precision.scope(self.dtype):
            program, inputs = self._at(flat, key)
            return jax.device_get(program(*inputs))

    def check_lowers(self, flat: np.ndarray) -> None:
        """Raises the errors that JAX finds only after a trace, without running anything."""
        with precision.scope(self.dtype):
            program, inputs = self._at(flat, None)
            program.lower(*inputs)

    def check_batches(self, dim: int) -> None:
        """Raises JAX's error if the code works on one point, but not on a batch."""
        if any(isinstance(leaf, jax.Ref) for leaf in jax.tree.leaves(self)):
            raise ValueError("f or a constraint keeps state in a jax.Ref: leave jit out")
        with precision.scope(self.dtype):
            points = jax.ShapeDtypeStruct((2, dim), self.dtype)
            key = jax.ShapeDtypeStruct((2,), np.uint32)
            jax.eval_shape(lambda *inputs: call_each(self.fitness, *inputs), key, points)

    def _at(self, flat: np.ndarray, key: np.ndarray | None) -> tuple[Any, Any]:
        cheap = compiling.effort_for(self, len(flat)) != Effort.FULL
        program = compiling.jit(_at, Effort.ONCE if cheap else Effort.FULL, jax.default_backend())
        with np.errstate(over="ignore"):
            point = flat.astype(self.dtype)
        return program, (self, np.zeros(2, np.uint32) if key is None else key, point)


class _Constrained(Frozen):
    """A fitness that also tells `Portfolio` how far a point is from each constraint."""

    problem: TracedProblem

    def __call__(self, vector: Array) -> Array:
        return _fitness(self.problem, vector)

    def margins(self, vector: Array) -> Array:
        return self.problem.constraints(self.problem.inputs(vector)).margins.astype(vector.dtype)


def _at(problem: TracedProblem, words: Array, x: Array) -> Readings:
    noisy = isinstance(problem.f, Noisy)
    value = problem.f(*[jax.random.wrap_key_data(words, impl="threefry2x32")] * noisy, x)[None]
    if problem.constraints is None:
        return Readings(value, None, None, None)
    readings = problem.constraints(x)
    return readings._replace(values=jnp.concatenate([value, readings.values]))


def _fitness(problem: TracedProblem, *key_and_vector: Array) -> Array:
    *key, vector = key_and_vector
    x = problem.inputs(vector)
    value = (problem.sign * problem.f(*key, x)).astype(vector.dtype)
    if problem.constraints is None:
        return value
    return ranked(value, problem.constraints(x).total.astype(vector.dtype))


def _signed_terms(problem: Any, vector: Array) -> Array:
    return (problem.sign * problem.f.terms(problem.inputs(vector))).astype(vector.dtype)


def _of_flat_point(problem: Problem) -> Objective:
    function, layout = problem.function, problem.variables.layout

    def call(*key_and_x: Array) -> Any:
        *key, x = key_and_x
        if problem.vectorized:  # The search batches this call for one row again.
            x, key = x[None], key if problem.shares_key else [each[None] for each in key]
        answer = function(*key, x if layout.flat else layout.unflatten(x), *problem.args)
        value, _ = problem.split(answer)
        if problem.separable:
            return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(value)])
        return one_number(value, x.dtype)

    if problem.noisy:
        return Noisy(call, shared=problem.shares_key)
    return Separable(call) if problem.separable else call


def _constraints(problem: Problem, x: Array) -> Readings:
    total = largest = jnp.zeros((), x.dtype)
    columns, margins = [], []
    for constraint in problem.constraints:
        values: Any = x
        if constraint.fun is not None:
            values = constraint.fun(problem.variables.layout.unflatten(x), *constraint.args)
            values = None if values is None else jnp.asarray(values)
            check_values(values)
        elif constraint.matrix is not None:
            values = matmul(jnp.asarray(constraint.matrix, x.dtype), x)
        values = values.astype(x.dtype).ravel()
        columns.append(values)
        margins.append(constraint.margins(values))
        total += constraint.excess(values, EQUALITY_TOLERANCE).sum()
        largest = jnp.maximum(largest, constraint.excess(values, 0).max(initial=0))
    return Readings(jnp.concatenate(columns), total, largest, jnp.concatenate(margins))
