"""A problem as JAX code: the fitness that a compiled search lowers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxga._kernels.xla import matmul
from jaxga._minimize.arguments.constraints import EQUALITY_TOLERANCE, check_values, ranked
from jaxga._minimize.arguments.problem import Problem
from jaxga._objective import Noisy, Objective, Separable, one_number
from jaxga._pytree import Frozen
from jaxga._runtime.objective import trace_objective
from jaxga._runtime.tracing import trace, traces_in


class TracedProblem(Frozen):
    """f, and the constraints' total violation, largest one and margins, as functions of flat x."""

    f: Objective
    violations: Any
    sign: Any

    @classmethod
    def of(cls, problem: Problem, dim: int, dtype: np.dtype) -> "TracedProblem":
        """Traces the user's functions in the precision that JAX is now in."""
        violations = None
        if problem.constraints:
            point = jax.ShapeDtypeStruct((dim,), dtype)
            violations = trace(lambda x: _violations(problem, x), point)
        f = trace_objective(_of_flat_point(problem), dim, dtype)
        return cls(f=f, violations=violations, sign=dtype.type(problem.sign))

    @property
    def fitness(self) -> Objective:
        """The objective for the search, in the form that f has."""
        if isinstance(self.f, Noisy):
            return Noisy(Partial(_fitness, self))
        if isinstance(self.f, Separable) and self.violations is None:
            return Separable(Partial(_signed_terms, self))
        return Partial(_fitness, self) if self.violations is None else _Constrained(problem=self)

    @property
    def draws_random_numbers(self) -> bool:
        """Whether f draws from a key of its own, which gives other numbers in another precision."""
        parts = [self.violations, None if isinstance(self.f, Noisy) else self.f]
        return any("random_bits" in traced.code.operations for traced in traces_in(parts))

    def same_as(self, other: "TracedProblem") -> bool:
        """Says whether two traces have the same code and constants."""

        def same(one: Any, another: Any) -> bool:
            if jnp.issubdtype(one.dtype, jax.dtypes.prng_key):
                one, another = jax.random.key_data(one), jax.random.key_data(another)
            return one is another or np.array_equal(one, another, equal_nan=True)

        digests = [[part.code for part in traces_in(side)] for side in (self, other)]
        return digests[0] == digests[1] and all(map(same, *map(jax.tree.leaves, (self, other))))


class _Constrained(Frozen):
    """A fitness that also tells `Portfolio` how far a point is from each constraint."""

    problem: TracedProblem

    def __call__(self, x: Array) -> Array:
        return _fitness(self.problem, x)

    def margins(self, x: Array) -> Array:
        return self.problem.violations(x)[2]


def _fitness(problem: TracedProblem, *key_and_x: Array) -> Array:
    value = problem.sign * problem.f(*key_and_x)
    if problem.violations is None:
        return value
    return ranked(value, problem.violations(key_and_x[-1])[0])


def _signed_terms(problem: Any, x: Array) -> Array:
    return problem.sign * problem.f.terms(x)


def _of_flat_point(problem: Problem) -> Objective:
    function, layout = problem.function, problem.layout

    def call(*key_and_x: Array) -> Any:
        if problem.vectorized:  # The search batches this call for one row again.
            key_and_x = tuple(array[None] for array in key_and_x)
        *key, x = key_and_x
        value = function(*key, x if layout.flat else layout.unflatten(x), *problem.args)
        if problem.separable:
            return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(value)])
        return one_number(value, x.dtype)

    return Noisy(call) if problem.noisy else Separable(call) if problem.separable else call


def _violations(problem: Problem, x: Array) -> tuple[Array, Array, Array]:
    total = largest = jnp.zeros((), x.dtype)
    margins = []
    for constraint in problem.constraints:
        values: Any = x
        if constraint.fun is not None:
            values = constraint.fun(problem.layout.unflatten(x), *constraint.args)
            values = None if values is None else jnp.asarray(values)
            check_values(values)
        elif constraint.matrix is not None:
            values = matmul(jnp.asarray(constraint.matrix, x.dtype), x)
        values = values.astype(x.dtype).ravel()
        total += constraint.excess(values, EQUALITY_TOLERANCE).sum()
        largest = jnp.maximum(largest, constraint.excess(values, 0).max(initial=0))
        margins.append(constraint.margins(values))
    return total, largest, jnp.concatenate(margins)
