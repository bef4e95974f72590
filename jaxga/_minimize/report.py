"""Turns the trials' raw results into the user's terms."""

import jax
import numpy as np

from jaxga._history import History
from jaxga._minimize.arguments.constraints import EQUALITY_TOLERANCE, is_capped, is_infeasible
from jaxga._minimize.arguments.limits import has_one_point
from jaxga._minimize.arguments.problem import Problem
from jaxga._minimize.compiled.detection import Route
from jaxga._minimize.driver import Driver, Find, Standings
from jaxga._minimize.host.evaluation import Evaluator
from jaxga._minimize.result import MinimizeResult
from jaxga._minimize.supervision import Halt
from jaxga._result import Status

_NOTHING_FINITE = "No finite value was seen: check f inside the bounds."
_NOTHING_FEASIBLE = (
    "No feasible point with a finite value was found, and x is the least infeasible: check the "
    "constraints, or raise max_evals."
)
_MISSED_TARGET = "The budget was spent before the target was reached: raise max_evals."
_ONE_POINT = "The bounds allow only this point."
_ENDINGS = {
    Status.TARGET: "The target was reached.",
    Status.BUDGET: "The budget was used; raise max_evals to search further.",
    Status.STOPPED: "The search settled: independent runs agree on the best value.",
}


def add_finds(raw: Standings, finds: list[Find], target: float) -> None:
    """Counts calls that were made outside the steps, and keeps any better point among them."""
    for trial, x, fitness, calls in finds:
        raw.nfev[trial] += calls
        if fitness < raw.fitness[trial]:
            raw.x[trial], raw.fitness[trial] = x, fitness
        if raw.fitness[trial] <= target:
            raw.status[trial] = Status.TARGET


def report(
    raw: Standings, driver: Driver, problem: Problem, route: Route, halt: Halt | None
) -> MinimizeResult:
    """Returns the best trial's result, with every trial's beside it."""
    best, points = int(raw.fitness.argmin()), raw.x.astype(np.float64)
    fun, nfev = problem.values(raw.fitness), raw.nfev.astype(np.int64)
    if route.plain and not problem.noisy:
        fun = _as_numpy_rounds(problem, points, fun)
        best = int((problem.sign * fun).argmin())
    course = _history(raw, problem, fun)

    infeasible, extras = np.zeros(len(fun), bool), {}
    if problem.constraints:
        infeasible = is_infeasible(raw.fitness)
        for trial in np.flatnonzero(is_capped(raw.fitness)):
            if route.traced is not None or nfev[trial] < driver.job.max_evals:
                fun[trial], calls = driver.value(points[trial])
                nfev[trial] += calls
        largest = driver.largest_violations(points).astype(np.float64)
        # Compiled code may round a second evaluation differently, so the search's verdict stands.
        equalities = any((each.lower == each.upper).any() for each in problem.constraints)
        most = np.where(raw.fitness < np.inf, EQUALITY_TOLERANCE * equalities, np.inf)
        extras["maxcv"] = np.where(infeasible, largest, np.minimum(largest, most))

    verdicts = [
        _verdict(Status(status), fitness, bad, driver, halt)
        for status, fitness, bad in zip(raw.status, raw.fitness, infeasible, strict=True)
    ]
    success, status, message = (list(column) for column in zip(*verdicts, strict=True))
    trials = MinimizeResult(
        message=message,
        success=np.array(success),
        status=np.array(status),
        fun=fun,
        x=problem.layout.unflatten(points),
        **extras,
        nfev=nfev,
        nit=raw.nit.astype(np.int64),
        history=course,
    )
    with np.errstate(invalid="ignore", over="ignore"):
        spread = float(fun.std())
    return MinimizeResult(
        message=message[best],
        success=success[best],
        status=status[best],
        fun=float(fun[best]),
        x=problem.layout.unflatten(points[best].copy()),
        **{name: float(values[best]) for name, values in extras.items()},
        nfev=int(nfev.sum()),
        nit=int(raw.nit[best]),
        compiled=route.traced is not None,
        history=jax.tree.map(lambda leaf: leaf[best], course),
        trials=trials,
        spread=spread,
    )


def _verdict(
    status: Status, fitness: float, infeasible: bool, driver: Driver, halt: Halt | None
) -> tuple[bool, Status, str]:
    has_target = driver.job.target > -np.inf
    fault = _NOTHING_FEASIBLE if infeasible else _NOTHING_FINITE if fitness == np.inf else ""
    if halt is not None and status == Status.RUNNING:
        return False, Status.STOPPED, f"{halt.value} {fault}".strip()
    if fault:
        return False, status, fault
    if fitness == -np.inf and not has_target:
        return False, status, "f is infinite at x, in the direction sought: check f there."
    success = status == Status.TARGET or not has_target
    if status != Status.TARGET and has_one_point(driver.job.algo):
        return success, status, _ONE_POINT
    return success, status, _ENDINGS[status] if success else _MISSED_TARGET


def _as_numpy_rounds(problem: Problem, points: np.ndarray, fun: np.ndarray) -> np.ndarray:
    """Recomputes plain arithmetic as its author would, since compiled code rounds differently."""
    evaluator = Evaluator(problem)
    try:
        with np.errstate(all="ignore"):
            again = np.array([evaluator.value(x, None) for x in points])
    except (AttributeError, TypeError):  # It needs a JAX array after all, as x.at does.
        return fun
    return np.where(np.isfinite(fun) & np.isfinite(again), again, fun)


def _history(raw: Standings, problem: Problem, fun: np.ndarray) -> History:
    """Ends each trial's history at its result, and drops the slots that only repeat that."""
    blank = (raw.history.nfev == 0) & (raw.history.fun == 0)
    nfev, fitness = (
        np.column_stack([np.where(blank, last[:, None], slots), last])
        for slots, last in ((raw.history.nfev, raw.nfev), (raw.history.fun, raw.fitness))
    )
    values = np.where(fitness == fitness[:, -1:], fun[:, None], problem.values(fitness))
    values = problem.sign * np.maximum(problem.sign * values, problem.sign * fun[:, None])
    changed = ((np.diff(nfev) != 0) | (fitness[:, 1:] != fitness[:, :-1])).any(axis=0)
    kept = np.append(True, changed)
    return History(nfev=nfev[:, kept].astype(np.int64), fun=values[:, kept], recorded=None)
