"""Decides whether a problem runs compiled or is called from the host."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga._minimize.arguments import precision
from jaxga._minimize.arguments.problem import Problem
from jaxga._minimize.compiled.inspection import Survey, survey
from jaxga._minimize.compiled.traced import TracedProblem
from jaxga._runtime.versions import x64_enabled


class Route(NamedTuple):
    """How to evaluate a problem."""

    traced: TracedProblem | None  # None stands for the host.
    dtype: np.dtype
    plain: bool = False  # Whether compiled code is plain arithmetic, which NumPy can run too.
    noticed_calls: int = 0  # Traces that a host function has counted as calls.


def choose_route(problem: Problem, dim: int, jit: bool | None, dtype: Any) -> Route:
    """Traces the problem if `jit` demands it, or if that is both possible and faithful."""
    widest = precision.read_dtype(dtype)
    if jit is False:
        return Route(None, widest)
    # A function that was written in 32-bit mode may only work there.
    fallback = dtype is None and widest == precision.DOUBLE and not x64_enabled()
    if jit:
        try:
            return _trace(problem, dim, widest, fallback)
        except TypeError as error:
            if isinstance(error.__cause__ or error, jax.errors.JAXTypeError):
                raise TypeError(
                    "jit=True, but JAX cannot trace f or a constraint: write it with jax.numpy, or "
                    "leave jit out"
                ) from error
            raise
    objective = survey(problem.function, problem.args)
    limits = [survey(each.fun, each.args) for each in problem.constraints]
    parts = [objective, *limits]
    if not all(part.uses_jax or part.plain for part in parts):
        return Route(None, widest)
    uses_jax = any(part.uses_jax for part in parts)
    # An optimum lies on its constraints to the last bit, so those are best rounded as NumPy would.
    if limits and not uses_jax:
        return Route(None, widest)
    return _Probe(problem, dim, widest, fallback, parts).route(plain=not uses_jax)


class _Probe:
    """Traces a problem while watching the Python state that it can reach."""

    def __init__(
        self, problem: Problem, dim: int, dtype: np.dtype, fallback: bool, parts: list[Survey]
    ) -> None:
        self.problem, self.dim, self.dtype, self.fallback = problem, dim, dtype, fallback
        self.before = parts[0]
        self.volatile = any(part.volatile for part in parts)
        self.noticed_calls = 0

    def route(self, plain: bool) -> Route:
        first = self._attempt()
        if first is not None and (self.volatile or self.noticed_calls):
            second = self._attempt()
            if second is None or not first.traced.same_as(second.traced):
                first = None
        if first is None:
            return Route(None, self.dtype, noticed_calls=self.noticed_calls)
        if self.noticed_calls > 1:
            warnings.warn(
                "f uses JAX and runs compiled, so its Python side effects happen only while it is "
                "traced: pass jit=False to have them on every call, or jit=True to accept this",
                stacklevel=5,
            )
        return first._replace(plain=plain)

    def _attempt(self) -> Any:
        try:
            route = _trace(self.problem, self.dim, self.dtype, self.fallback, self._watch)
        except Exception:  # A real fault in f surfaces again when the host calls it.
            return None
        return route

    def _watch(self) -> None:
        recorded = self.before.drop_recorded_tracers()
        after = survey(self.problem.function, self.problem.args)
        self.noticed_calls += after.state != self.before.state
        self.before = after
        if recorded:
            raise _KeepsItsPointsError


class _KeepsItsPointsError(Exception):
    """f stores its arguments, so it expects real ones."""


def _trace(
    problem: Problem, dim: int, dtype: np.dtype, fallback: bool, watch: Any = lambda: None
) -> Route:
    def attempt(dtype: np.dtype) -> TracedProblem:
        try:
            with precision.scope(dtype):
                return TracedProblem.of(problem, dim, dtype)
        finally:
            watch()

    try:
        traced = attempt(dtype)
        if not (fallback and traced.draws_random_numbers):
            return Route(traced, dtype)
    except (TypeError, ValueError) as error:
        if not fallback or isinstance(error.__cause__ or error, jax.errors.JAXTypeError):
            raise
    return Route(attempt(precision.SINGLE), precision.SINGLE)
