"""Turns the trials' raw results into the user's terms."""

import jax
import numpy as np

from jaxga._engine.history import History
from jaxga._engine.result import Status
from jaxga._problem.constraints import EQUALITY_TOLERANCE, is_capped, is_infeasible
from jaxga._problem.problem import Problem
from jaxga._search.driver import Driver, Find, Standings
from jaxga._search.limits import has_one_point
from jaxga._search.loop import Halt
from jaxga._search.result import MinimizeResult

_NOTHING_FINITE = "No finite value was seen: check f inside the bounds."
_NOTHING_FEASIBLE = (
    "No feasible point with a finite value was found, and x is the least infeasible: check the "
    "constraints, or raise max_evals."
)
_MISSED_TARGET = "The budget was spent before the target was reached: raise max_evals."
_OUT_OF_TIME = "The time was spent before the target was reached: raise max_time."
_EVERY_POINT = "Every point of the grid was tried."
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
    raw: Standings,
    driver: Driver,
    problem: Problem,
    halt: Halt | None,
    own_values: dict[int, float],
    compiled: bool,
) -> MinimizeResult:
    """Returns the best trial's result, with every trial's beside it.

    `own_values` holds, by trial, values of the user's own call that replace the compiled ones.
    """
    points, x_of = raw.x, problem.variables.x_of
    fun, nfev = _values(raw, problem, own_values), raw.nfev.astype(np.int64)
    best = best_trial(raw, problem, own_values)
    course = _history(raw, problem, fun)

    infeasible, extras = np.zeros(len(fun), bool), {}
    if problem.constraints:
        infeasible = is_infeasible(raw.fitness)
        for trial in np.flatnonzero(is_capped(raw.fitness)):
            if compiled or nfev[trial] < driver.job.max_evals:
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
        x=x_of(points),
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
        x=x_of(points[best]),
        **{name: float(values[best]) for name, values in extras.items()},
        nfev=int(nfev.sum()),
        nit=int(raw.nit[best]),
        compiled=compiled,
        history=jax.tree.map(lambda leaf: leaf[best], course),
        trials=trials,
        spread=spread,
    )


def best_trial(raw: Standings, problem: Problem, own_values: dict[int, float]) -> int:
    """The trial with the best value, or if none is feasible, with the least violation."""
    return int(np.lexsort((raw.fitness, problem.sign * _values(raw, problem, own_values)))[0])


def _values(raw: Standings, problem: Problem, own_values: dict[int, float]) -> np.ndarray:
    values = problem.values(raw.fitness)
    values[list(own_values)] = list(own_values.values())
    return values


def _verdict(
    status: Status, fitness: float, infeasible: bool, driver: Driver, halt: Halt | None
) -> tuple[bool, Status, str]:
    has_target = driver.job.target > -np.inf
    fault = _NOTHING_FEASIBLE if infeasible else _NOTHING_FINITE if fitness == np.inf else ""
    exhausted = driver.memo is not None and driver.memo.exhausted
    if status == Status.RUNNING and not exhausted:
        if halt is not None and halt != Halt.TIME:
            return False, Status.STOPPED, f"{halt.value} {fault}".strip()
        status, ending = Status.BUDGET, Halt.TIME.value
        missed = _OUT_OF_TIME
    elif status != Status.TARGET and has_one_point(driver.job.algo):
        status, ending, missed = Status.BUDGET, _ONE_POINT, _ONE_POINT
    elif status != Status.TARGET and exhausted:
        status, ending, missed = (
            Status.STOPPED,
            _EVERY_POINT,
            f"{_EVERY_POINT} None reaches the target.",
        )
    else:
        ending, missed = _ENDINGS[status], _MISSED_TARGET
    if fault:
        return False, status, fault
    if fitness == -np.inf and not has_target:
        return False, status, "f is infinite at x, in the direction sought: check f there."
    success = status == Status.TARGET or not has_target
    return success, status, ending if success else missed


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
