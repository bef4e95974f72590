"""Traces a problem, and offers only those traces that agree with the user's own functions."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxga import _checks
from jaxga._evaluate.agreement import difference
from jaxga._evaluate.host import Evaluator
from jaxga._evaluate.traced import TracedProblem
from jaxga._problem import precision
from jaxga._runtime import meshes
from jaxga._runtime.reach import Snapshot
from jaxga._runtime.watching import watching
from jaxga._search.plan import Plan

_SAMPLE_POINTS = 3
_CALLBACKS_WITH_RESULTS = frozenset({"pure_callback", "io_callback"})
CALLS_TO_CHECK_A_POINT = 2  # One of the user's kind, and one compiled.


class Route(NamedTuple):
    """A compiled problem that has passed its checks."""

    traced: TracedProblem
    dtype: np.dtype  # Of the search.
    # The trace to compare with the user's f. For a noisy f, it is the one that draws alike.
    reference: TracedProblem
    checked: bool  # False if the budget leaves no calls for that.
    seen_calls: int  # Those so far that a callback in f has seen, and that therefore count.


class UnfaithfulError(ValueError):
    """Compiled code would not be the user's function."""


def routes(plan: Plan, evaluator: Evaluator, calls: int = 0) -> Iterator[Route]:
    """Yields faithful routes, the most precise first, after `calls` earlier calls of f.

    If there is none, it raises the reason.
    """
    problem = plan.problem
    points = problem.variables.scattered(_SAMPLE_POINTS)
    checks = CALLS_TO_CHECK_A_POINT * len(points)
    # One call to set f up, and one more for a `Separable` batch on `Extended`.
    least = plan.algorithm(plan.host_dtype, compiled=True).batch_size + 2
    has_room = plan.budget >= least + calls + checks + CALLS_TO_CHECK_A_POINT
    if not calls and has_room:  # Whatever f sets up on first use must be real.
        evaluator.at(points[0])
        calls = 1
    own = _own_trace(plan, evaluator)
    own.check_batches(problem)
    seen_calls = calls + checks if own.f.calls_host else 0
    if own.f.calls_host and not has_room:
        if not plan.jit:
            raise UnfaithfulError("max_evals leaves no calls to check compiled code")
        points, seen_calls = points[:0], 0
    sample = [evaluator.at(point) for point in points]

    reason, any_passed = None, False
    for traced, dtype in _candidates(plan, own):
        reference = own if problem.form.noisy else traced
        reasons = (difference(problem, reference, seen) for seen in sample)
        if (reason := next(filter(None, reasons), None)) is None:
            any_passed = True
            yield Route(traced, dtype, reference, bool(sample), seen_calls)
        if own.f.calls_host:  # Another try would call f more often than we count.
            break
    if not any_passed:
        raise UnfaithfulError(reason)


def _own_trace(plan: Plan, evaluator: Evaluator) -> TracedProblem:
    """Traces in the user's own precision. Unless `jit` demands it, a doubtful trace is refused."""
    problem, dtype = plan.problem, precision.users_own()
    constraints = [(each.fun, each.args) for each in problem.constraints]
    if constraints and not plan.jit:
        before = Snapshot(constraints)
        evaluator.constraint_values(problem.variables.scattered(1))
        if before.changed() or before.drew_random_numbers():
            raise UnfaithfulError("a constraint changes Python's state, or draws random numbers")
    before = Snapshot(problem.form.function, problem.args, constraints)
    try:
        with watching() as events:
            traced = _trace(plan, dtype)
    finally:
        kept_tracers = before.take_back_tracers(appended=True)
    doubt = None
    if events.refusal:
        doubt = "f or a constraint catches an error that only a trace raises"
    elif events.entropy or before.drew_random_numbers():
        doubt = "f or a constraint draws random numbers outside JAX"
    elif not plan.jit and (kept_tracers or before.changed()):
        doubt = "f or a constraint changes Python's state"
    elif traced.operations & _CALLBACKS_WITH_RESULTS and not precision.is_same_in_all_threads():
        doubt = "a callback may run in a thread that your enable_x64 scope does not reach"
    if doubt is not None:
        if not plan.jit:
            raise UnfaithfulError(doubt)
        _checks.warn(f"jit=True, but {doubt}, so its compiled form may differ")
    return traced


def _candidates(plan: Plan, own: TracedProblem) -> Iterator[tuple[TracedProblem, np.dtype]]:
    """Yields traces, each with the precision of its search."""
    wanted = plan.host_dtype
    if plan.dtype is None and plan.mesh.devices.flat[0].platform == "tpu":
        wanted = precision.SINGLE
    if wanted != own.dtype and (wanted == precision.SINGLE or _may_widen(own)):
        try:
            other = _trace(plan, wanted)
            # JAX may reuse its float32 copy of a NumPy array in float64 code, which then fails.
            other.check_lowers(plan.problem.variables.first)
        except Exception:  # Code that was written in one precision may only work there.
            pass
        else:
            yield other, wanted
    narrow = plan.dtype is None and own.dtype == precision.SINGLE and _fits_float32(plan)
    yield own, precision.SINGLE if narrow else wanted


def _fits_float32(plan: Plan) -> bool:
    """Says whether a float32 search could count its calls, and tell its points apart."""
    lower, upper = plan.problem.variables.searched[:2]
    size, limits = np.maximum(abs(lower), abs(upper)), np.finfo(np.float32)
    resolved = (upper == lower) | (upper - lower > np.maximum(size * limits.eps**0.5, 1e-30))
    return plan.budget < 2**31 and bool(resolved.all()) and size.max() < 1e30


def _may_widen(own: TracedProblem) -> bool:
    """Says whether float64 is worth a try, where the user's JAX is in 32-bit mode."""
    # A callback may run in another thread, which our 64-bit scope does not reach.
    if own.operations & _CALLBACKS_WITH_RESULTS:
        return False
    # A key of f's own gives other numbers in float64. So does that of `Noisy`, harmlessly.
    return not own.has_own_key


def _trace(plan: Plan, dtype: np.dtype) -> TracedProblem:
    """Traces the problem, and frees its data from the user's devices where the search needs ours.

    Data that is split over an explicit mesh is gathered, as that mesh cannot hold the trials too.
    """
    problem = plan.problem
    with precision.scope(dtype):
        if meshes.explicit_mesh_of(problem.args) is not None:
            problem = dataclasses.replace(problem, args=meshes.unplaced(problem.args))
        traced = TracedProblem.of(problem, dtype)
        if meshes.explicit_mesh_of(traced) is not None:
            return meshes.unplaced(traced)
        return traced if plan.mesh.size == 1 else meshes.fitted_to(plan.mesh, traced)
