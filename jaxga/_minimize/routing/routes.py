"""Traces a problem, and offers only those traces that agree with the user's own functions."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxga._minimize.arguments import limits, precision
from jaxga._minimize.arguments.plan import Plan
from jaxga._minimize.compiled.traced import TracedProblem
from jaxga._minimize.host.evaluation import Evaluator
from jaxga._minimize.routing.agreement import Sighting, difference
from jaxga._minimize.routing.indices import check_indices
from jaxga._minimize.routing.watching import watching
from jaxga._runtime import meshes
from jaxga._runtime.reach import Snapshot

_SAMPLE_POINTS = 3
CALLS_TO_CHECK_A_POINT = 2  # One of the user's kind, and one compiled.


class Route(NamedTuple):
    """A compiled problem that has passed its checks."""

    traced: TracedProblem
    dtype: np.dtype  # Of the search.
    # The trace to compare with the user's f. For a noisy f, it is the one that draws alike.
    reference: TracedProblem
    sample: list[Sighting]
    seen_calls: int  # Those so far that a callback in f has seen, and that therefore count.


class UnfaithfulError(ValueError):
    """Compiled code would not be the user's function."""


def routes(plan: Plan, evaluator: Evaluator, calls: int = 0) -> Iterator[Route]:
    """Yields faithful routes, the most precise first, after `calls` earlier calls of f.

    When there are no more, it raises the reason.
    """
    problem = plan.problem
    own = _own_trace(plan, evaluator)
    check_indices(own)
    points = problem.variables.scattered(_SAMPLE_POINTS)
    seen_calls = calls + CALLS_TO_CHECK_A_POINT * len(points) if own.calls_host else 0
    if own.calls_host:
        least = limits.batch_cost(plan.algorithm(plan.host_dtype), own.fitness)
        if plan.budget < least + seen_calls + CALLS_TO_CHECK_A_POINT:
            if not plan.jit:
                raise UnfaithfulError("max_evals leaves no calls to check compiled code")
            points, seen_calls = points[:0], 0
    sample = [Sighting.at(evaluator, point) for point in points]

    reason = None
    for traced, dtype in _candidates(plan, own):
        reference = own if problem.noisy else traced
        reasons = (difference(reference, seen, sample) for seen in sample)
        if (reason := next(filter(None, reasons), None)) is None:
            yield Route(traced, dtype, reference, sample, seen_calls)
            reason = "f or a constraint differs from its compiled form at the best point"
        if own.calls_host:  # Another try would call f more often than we count.
            break
    raise UnfaithfulError(reason)


def _own_trace(plan: Plan, evaluator: Evaluator) -> TracedProblem:
    """Traces in the user's own precision. Unless `jit` demands it, a doubtful trace is refused."""
    problem, dtype = plan.problem, precision.users_own()
    if plan.jit:
        return _placed(plan, TracedProblem.of(problem, dtype))
    constraints = [(each.fun, each.args) for each in problem.constraints]
    before = Snapshot(constraints)
    evaluator.constraint_values(problem.variables.scattered(1))
    if before.changed() or before.drew_random_numbers():
        raise UnfaithfulError("a constraint changes Python's state")
    before = Snapshot(problem.function, problem.args, constraints)
    try:
        with watching() as events:
            traced = TracedProblem.of(problem, dtype)
    finally:
        kept_tracers = before.take_back_tracers(appended=True)
    if events.refusal is not None:
        raise UnfaithfulError("f or a constraint catches an error that only a trace raises")
    if events.entropy or before.drew_random_numbers():
        raise UnfaithfulError("f or a constraint draws random numbers outside JAX")
    if kept_tracers or before.changed():
        raise UnfaithfulError("f or a constraint changes Python's state")
    return _placed(plan, traced)


def _candidates(plan: Plan, own: TracedProblem) -> Iterator[tuple[TracedProblem, np.dtype]]:
    """Yields traces, each with the precision of its search."""
    wanted = plan.host_dtype
    if plan.dtype is None and plan.mesh.devices.flat[0].platform == "tpu":
        wanted = precision.SINGLE
    if wanted != own.dtype and (wanted == precision.SINGLE or _may_widen(own)):
        try:
            other = _placed(plan, TracedProblem.of(plan.problem, wanted))
            # JAX may reuse its float32 copy of a NumPy array in float64 code, which then fails.
            other.check_lowers(plan.problem.variables.first)
        except Exception:  # Code that was written in one precision may only work there.
            pass
        else:
            yield other, wanted
    narrowest = min(wanted, own.dtype, key=lambda dtype: dtype.itemsize)
    yield own, narrowest if plan.dtype is None else wanted


def _may_widen(own: TracedProblem) -> bool:
    """Says whether float64 is worth a try, where the user's JAX is in 32-bit mode."""
    # A callback may run in another thread, which our 64-bit scope does not reach.
    if own.operations & {"pure_callback", "io_callback"}:
        return False
    # A key of f's own gives other numbers in float64. So does that of `Noisy`, harmlessly.
    return not own.has_own_key


def _placed(plan: Plan, traced: TracedProblem) -> Any:
    """Frees f's data from the user's devices, if trials are spread over ours."""
    if meshes.explicit_mesh_of(traced) is not None:
        raise UnfaithfulError("f's data is split over an explicit mesh, which only jaxga.run takes")
    with precision.scope(traced.dtype):
        return traced if plan.mesh.size == 1 else meshes.fitted_to(plan.mesh, traced)
