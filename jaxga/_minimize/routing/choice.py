"""Chooses the route of a search, and falls back to a safer one whenever a check fails.

the host, watching f's first calls ── f is JAX code ──> compiled in float64
                ^                                               │ disagrees with f
                └────────── disagrees with f ────── compiled in the user's precision
"""

import itertools
import logging
import warnings
from collections.abc import Iterator

import jax

from jaxga._minimize.arguments.limits import TooLargeError
from jaxga._minimize.arguments.plan import Plan
from jaxga._minimize.checkpoint.saving import Stored
from jaxga._minimize.host.evaluation import Evaluator
from jaxga._minimize.result import MinimizeResult
from jaxga._minimize.routing.audition import Audition
from jaxga._minimize.routing.indices import MissingVariableError
from jaxga._minimize.routing.routes import Route, UnfaithfulError, routes
from jaxga._minimize.search import WrongResultError, search_compiled, search_on_host
from jaxga._runtime.hosts import Hosts

_LOG = logging.getLogger("jaxga")


class _Compile(BaseException):
    """Leaves the search on the host, from inside a call of f, for these routes."""

    def __init__(self, routes: Iterator[Route]) -> None:
        self.routes = routes


def solve(plan: Plan, stored: Stored | None) -> MinimizeResult:
    """Runs the search by the fastest route that gives the user's own function."""
    if plan.jit:
        return _demanded(plan)
    if plan.jit is False or (stored is not None and not stored.compiled and stored.has_called_f):
        return search_on_host(plan)
    try:
        if stored is not None and stored.compiled:
            _audition_apart(plan)
            return search_on_host(plan)
        try:
            return search_on_host(plan, lambda evaluator: _audition(plan, evaluator))
        except TooLargeError:  # Several accelerators may hold what the host cannot.
            if plan.mesh.size > 1 or plan.mesh.devices.flat[0].platform != "cpu":
                _audition_apart(plan)
            raise
    except _Compile as switch:
        found = switch.routes
    return _compiled_or_host(plan, found, resume=stored is None or stored.compiled)


def _audition(plan: Plan, evaluator: Evaluator) -> None:
    """Makes the evaluator's first calls raise `_Compile`, if f turns out to compile faithfully."""

    def verdict(pure: bool, calls: int) -> None:
        found, first = routes(plan, evaluator, calls), None
        try:
            if not pure:
                raise UnfaithfulError("f changes Python's state, or draws random numbers there")
            first = next(found)
        except MissingVariableError:
            raise
        except Exception as reason:  # A real fault in f comes up again when the host calls it.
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
            evaluator.alone(point, plan.words[0])


def _compiled_or_host(plan: Plan, found: Iterator[Route], resume: bool) -> MinimizeResult:
    wrong = None
    while (route := _next_route(found)) is not None:
        try:
            return search_compiled(plan, route, resume and wrong is None)
        except WrongResultError as error:
            wrong = error
            if error.halted:
                return _failed(error)
    warnings.warn(f"{wrong}. The search starts again on the host, as with jit=False", stacklevel=4)
    return search_on_host(plan, resume=False)


def _next_route(found: Iterator[Route]) -> Route | None:
    try:
        return next(found)
    except UnfaithfulError:
        return None


def _demanded(plan: Plan) -> MinimizeResult:
    """`jit=True`: compiled code, or an error that says why not."""
    wrong = None
    try:
        for route in routes(plan, Evaluator(plan.problem)):
            try:
                return search_compiled(plan, route, resume=wrong is None)
            except WrongResultError as error:
                wrong = error
                if error.halted:
                    return _failed(error)
    except UnfaithfulError as error:
        raise ValueError(
            f"jit=True, but {wrong or error}. Under jit, f must not catch JAX's errors, change x "
            "in place or depend on Python's state: mend that, or leave jit out"
        ) from None
    except TypeError as error:
        if isinstance(error.__cause__ or error, jax.errors.JAXTypeError):
            raise TypeError(
                "jit=True, but JAX cannot trace f or a constraint: write it with jax.numpy, or "
                "leave jit out"
            ) from error
        raise
    raise AssertionError("routes ends by raising")


def _failed(error: WrongResultError) -> MinimizeResult:
    """A search that was halted is not run again. Its result says what is wrong with it."""
    result = error.result
    result.success, result.trials.success[:] = False, False
    result.message = (
        f"{result.message} It followed other values than f's ({error}): pass jit=False."
    )
    return result
