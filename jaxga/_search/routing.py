"""Chooses the route of a search, and falls back to a safer one whenever a check fails.

the host, watching f's first calls ── f is JAX code ──> compiled in float64
                ^                                               │ disagrees with f
                └────────── disagrees with f ────── compiled in the user's precision
"""

import itertools
import logging
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

from jaxga import _checks
from jaxga._evaluate.first_calls import watch_first_calls
from jaxga._evaluate.host import Evaluator
from jaxga._evaluate.workers.pool import open_pool
from jaxga._runtime.hosts import Hosts
from jaxga._runtime.indices import is_missing_variable
from jaxga._search.attempt import Attempt
from jaxga._search.hosted.stepper import host_device
from jaxga._search.limits import TooLargeError
from jaxga._search.loop import result_in
from jaxga._search.plan import Plan
from jaxga._search.routes import Route, UnfaithfulError, routes

Outcome = TypeVar("Outcome")
# Opens and runs an attempt, and returns the user's result. It may raise `UnfaithfulError`.
Conduct = Callable[[Attempt], Outcome]

_LOG = logging.getLogger("jaxga")


class _Compile(BaseException):
    """Leaves the search on the host, from inside a call of f, for these routes."""

    def __init__(self, routes: Iterator[Route]) -> None:
        self.routes = routes


def solve(plan: Plan, conduct: Conduct[Outcome]) -> Outcome:
    """Runs the search by the fastest route that gives the user's own function."""
    if plan.jit is False:
        return _on_host(plan, conduct)
    if plan.jit:
        return _compiled_or_error(plan, conduct)
    was_compiled = plan.stored is not None and plan.stored.compiled
    try:
        if was_compiled:
            _judge_at_fixed_points(plan)
            return _on_host(plan, conduct)
        try:
            return _on_host(plan, conduct, judge=True)
        except TooLargeError:
            if plan.mesh.devices.tolist() != [host_device()]:  # They may hold what the host cannot.
                _judge_at_fixed_points(plan)
            raise
    except _Compile as switch:
        found = switch.routes
    try:
        return _first_right_result(plan, conduct, found, resume=was_compiled)
    except UnfaithfulError as error:
        message = f"{error}. The search starts again on the host, as with jit=False"
    _checks.warn(message)
    return _on_host(plan, conduct, resume=False)


def _on_host(
    plan: Plan, conduct: Conduct[Outcome], judge: bool = False, resume: bool = True
) -> Outcome:
    with open_pool(plan.workers, plan.timeout) as pool:
        evaluator = Evaluator(
            plan.problem, pool, plan.deadline, plan.skips_errors, plan.keep_evaluations
        )
        if judge:  # A search that has begun keeps its route.
            _judge(plan, evaluator, stay=plan.stored is not None and plan.stored.has_called_f)
        try:
            result = conduct(Attempt(plan, evaluator, None, resume))
        except Exception as error:
            _add_calls(result_in(error), plan, evaluator)
            raise
        _add_calls(result, plan, evaluator)
        return result


def _add_calls(result: object, plan: Plan, evaluator: Evaluator) -> None:
    """Adds what was kept of single calls, for the keywords that are about them."""
    log = evaluator.dispatcher.log
    if not isinstance(result, dict):
        return
    if plan.skips_errors or plan.timeout or plan.asynchronous or plan.keep_evaluations:
        result["nfail"] = log.nfail
    if plan.keep_evaluations and log.table is not None:
        result["evaluations"] = log.table.columns(bool(plan.problem.limits), plan.trials > 1)


def _judge(plan: Plan, evaluator: Evaluator, stay: bool = False) -> None:
    """Makes the evaluator's first calls raise `_Compile`, if f turns out to compile faithfully."""

    def verdict(pure: bool, calls: int) -> None:
        found, first = routes(plan, evaluator, calls), None
        try:
            if not pure:
                raise UnfaithfulError("f changes Python's state, or draws random numbers there")
            if stay:
                raise UnfaithfulError("its checkpoint was made there")
            first = next(found)
        except Exception as reason:  # A real fault in f comes up again when the host calls it.
            if is_missing_variable(reason):  # Unless f is jitted, and hides this one.
                raise
            _LOG.info("f runs on the host: %s", reason.__cause__ or reason)
        (any_host_stays,) = Hosts(plan.mesh).any(first is None)
        if first is not None and not any_host_stays:
            raise _Compile(itertools.chain([first], found))

    watch_first_calls(evaluator, verdict)


def _judge_at_fixed_points(plan: Plan) -> None:
    """Judges f where no search on the host can supply the calls."""
    evaluator = Evaluator(plan.problem)
    plain_call = evaluator.call
    _judge(plan, evaluator)
    for point in plan.problem.variables.scattered(2):
        if evaluator.call is not plain_call:
            evaluator.at(point)


def _compiled_or_error(plan: Plan, conduct: Conduct[Outcome]) -> Outcome:
    try:
        return _first_right_result(
            plan, conduct, routes(plan, Evaluator(plan.problem)), resume=True
        )
    except UnfaithfulError as error:
        raise ValueError(
            f"jit=True, but {error}. Compiled code must not catch JAX's errors, change x in place "
            "or depend on Python's state: mend that, or leave jit out"
        ) from None
    except TypeError as error:
        if isinstance(error.__cause__ or error, jax.errors.JAXTypeError):
            raise TypeError(
                "jit=True, but JAX cannot trace f or a constraint: write it with jax.numpy, or "
                "leave jit out"
            ) from error
        raise


def _first_right_result(
    plan: Plan, conduct: Conduct[Outcome], found: Iterator[Route], resume: bool
) -> Outcome:
    """Tries each route until a result passes its check, or else raises `UnfaithfulError`."""
    reason = None
    for route in found:
        try:
            return conduct(Attempt(plan, Evaluator(plan.problem), route, resume and reason is None))
        except UnfaithfulError as error:
            reason = str(error)
    raise UnfaithfulError(reason)
