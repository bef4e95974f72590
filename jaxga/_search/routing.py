"""Chooses the route of a search, and falls back to a safer one whenever a check fails.

the host, watching f's first calls ── f is JAX code ──> compiled in float64
                ^                                               │ disagrees with f
                └────────── disagrees with f ────── compiled in the user's precision
"""

import itertools
import logging
from collections.abc import Iterator

import jax
import numpy as np

from jaxga import _checks
from jaxga._evaluate.first_calls import Audition
from jaxga._evaluate.host import Evaluator
from jaxga._runtime.hosts import Hosts
from jaxga._runtime.indices import is_missing_variable
from jaxga._search.checkpoint.saving import Stored
from jaxga._search.hosted.driver import host_device
from jaxga._search.limits import TooLargeError
from jaxga._search.plan import Plan
from jaxga._search.result import MinimizeResult
from jaxga._search.routes import Route, UnfaithfulError, routes
from jaxga._search.solving import search_compiled, search_on_host

_LOG = logging.getLogger("jaxga")


class _Compile(BaseException):
    """Leaves the search on the host, from inside a call of f, for these routes."""

    def __init__(self, routes: Iterator[Route]) -> None:
        self.routes = routes


def solve(plan: Plan, stored: Stored | None) -> MinimizeResult:
    """Runs the search by the fastest route that gives the user's own function."""
    if plan.jit is False:
        return search_on_host(plan)
    if plan.jit:
        return _compiled_or_error(plan)
    was_compiled = stored is not None and stored.compiled
    try:
        if was_compiled:
            _audition_apart(plan)
            return search_on_host(plan)
        stay = stored is not None and stored.has_called_f  # A search keeps its route.
        try:
            return search_on_host(plan, lambda evaluator: _audition(plan, evaluator, stay))
        except TooLargeError:
            if plan.mesh.devices.tolist() != [host_device()]:  # They may hold what the host cannot.
                _audition_apart(plan)
            raise
    except _Compile as switch:
        found = switch.routes
    try:
        return _first_right_result(plan, found, resume=was_compiled)
    except UnfaithfulError as error:
        message = f"{error}. The search starts again on the host, as with jit=False"
    _checks.warn(message)
    return search_on_host(plan, resume=False)


def _audition(plan: Plan, evaluator: Evaluator, stay: bool = False) -> None:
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

    Audition(evaluator, verdict)


def _audition_apart(plan: Plan) -> None:
    """Holds the audition at fixed points, where no search on the host can supply the calls."""
    evaluator = Evaluator(plan.problem)
    plain_call = evaluator.call
    _audition(plan, evaluator)
    for point in plan.problem.variables.scattered(2):
        if evaluator.call is not plain_call:
            evaluator.alone(point, np.zeros(2, np.uint32))


def _compiled_or_error(plan: Plan) -> MinimizeResult:
    try:
        return _first_right_result(plan, routes(plan, Evaluator(plan.problem)), resume=True)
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


def _first_right_result(plan: Plan, found: Iterator[Route], resume: bool) -> MinimizeResult:
    """Tries each route until a result passes its check, or else raises `UnfaithfulError`."""
    reason = None
    for route in found:
        result, reason = search_compiled(plan, route, resume and reason is None)
        if reason is None:
            return result
    raise UnfaithfulError(reason)
