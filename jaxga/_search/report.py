"""Turns the trials of a search into the user's result."""

from typing import Any

import jax
import numpy as np

from jaxga._engine.history import History
from jaxga._engine.ranking import is_infeasible, violation_in
from jaxga._engine.result import NOTHING_FEASIBLE, NOTHING_FINITE, UNBOUNDED, Status
from jaxga._evaluate.calls import holds_jax
from jaxga._evaluate.host import Evaluation
from jaxga._layout import in_key_order, unsorted_key_order
from jaxga._problem.problem import Problem
from jaxga._search.attempt import Attempt
from jaxga._search.limits import has_one_point
from jaxga._search.loop import Halt
from jaxga._search.result import MinimizeResult
from jaxga._search.stepper import Summary
from jaxga._search.verifying import leading_trial

BUDGET_USED = "The budget was used; raise max_evals to search further."
_MISSED_TARGET = "The budget was spent before the target was reached: raise max_evals."
_OUT_OF_TIME = "The time was spent before the target was reached: raise max_time."
_LOST_TARGET = "The search reached the target, but a fresh call of f at x does not."
_EVERY_POINT = "Every point of the grid was tried."
_ONE_POINT = "The bounds allow only this point."
_NEVER_VARIED = "f never varied: it had one value wherever it was finite. Check f, and the bounds."
_ENDINGS = {
    Status.TARGET: "The target was reached.",
    Status.BUDGET: BUDGET_USED,
    Status.STOPPED: "The search settled: independent runs agree on the best value.",
}


def report(
    attempt: Attempt, summary: Summary, own: dict[int, Evaluation], fault: str = ""
) -> MinimizeResult:
    """Returns the best trial's result, with every trial's beside it.

    Args:
        attempt, summary: The search, and how its trials ended.
        own: The user's own calls at their points, by trial. These overrule the search's values.
        fault: Why no trial is a success, if there is such a reason.
    """
    problem, fitness = attempt.plan.problem, summary.fitness
    fun, nfev = problem.values(fitness), summary.nfev.astype(np.int64)
    feasible = ~(is_infeasible(fitness) & bool(problem.limits))
    maxcv = violation_in(fitness).astype(np.float64)
    for trial, (_, answer, values) in own.items():
        feasible[trial], maxcv[trial] = (
            problem.is_feasible(values),
            problem.largest_violation(values),
        )
        if answer is not None and not (feasible[trial] and np.isnan(answer.value)):
            fun[trial] = answer.value
        elif feasible[trial]:
            fun[trial] = problem.leading_sign * np.inf
    best = _best_trial(problem.leading_sign * fun, feasible, fitness, own)

    verdicts = [
        _verdict(attempt, summary, trial, problem.leading_sign * fun[trial], feasible[trial])
        for trial in range(len(fun))
    ]
    trials = MinimizeResult(
        message=[f"{message} {fault}".strip() for _, _, message in verdicts],
        success=np.array([success and not fault for success, _, _ in verdicts]),
        status=np.array([status for _, status, _ in verdicts]),
        fun=fun,
        x=problem.variables.x_of(summary.x),
        **({"maxcv": maxcv} if problem.limits else {}),
        nfev=nfev,
        nit=summary.nit.astype(np.int64),
        history=_history(summary, problem, np.where(feasible, fun, problem.leading_sign * np.inf)),
    )
    with np.errstate(invalid="ignore", over="ignore"):
        spread = float(fun.std())
    result = MinimizeResult(
        message=trials.message[best],
        success=bool(trials.success[best]),
        status=verdicts[best][1],
        fun=float(fun[best]),
        x=problem.variables.x_of(summary.x[best]),
        **({"maxcv": float(maxcv[best])} if problem.limits else {}),
        nfev=int(nfev.sum()),
        nit=int(summary.nit[best]),
        compiled=attempt.route is not None,
        history=jax.tree.map(lambda leaf: leaf[best], trials.history),
        trials=trials,
        spread=spread,
    )
    if problem.form.has_aux:
        result.aux = _in_numpy(getattr(own[best].answer, "aux", None) if best in own else None)
    return result


def _best_trial(
    values: np.ndarray, feasible: np.ndarray, fitness: np.ndarray, own: dict[int, Evaluation]
) -> int:
    """The best of the trials that the user's functions have seen, or the least infeasible."""
    order = np.where(feasible, np.fmin(values, np.inf), np.inf)
    if own:
        order[[trial not in own for trial in range(len(order))]] = np.inf
    return leading_trial(order if order.min() < np.inf else fitness, own)


def _verdict(
    attempt: Attempt, summary: Summary, trial: int, value: float, feasible: bool
) -> tuple[bool, Status, str]:
    status, halt, target = Status(summary.status[trial]), attempt.halt, attempt.plan.target
    fault = "" if np.isfinite(value) else UNBOUNDED if value < 0 else NOTHING_FINITE
    fault = fault if feasible else NOTHING_FEASIBLE
    if halt == Halt.TIME and not (summary.nit[trial] or summary.nfev[trial]):
        fault = "The time was spent before f was called: raise max_time."
    memo = attempt.evaluator.memo if attempt.route is None else None
    with np.errstate(over="ignore"):  # The search compared in its own precision.
        reached = target is not None and attempt.dtype.type(value) <= attempt.dtype.type(target)
    if reached and not fault and halt in (None, Halt.TIME):
        return True, Status.TARGET, _ENDINGS[Status.TARGET]
    if not fault and (name := attempt.plan.problem.variables.unbounded_at(summary.x[trial])):
        fault = f"{name} went as far as an infinite side is searched, so f may have no optimum."
    if status == Status.TARGET:
        return (
            reached and not fault,
            status,
            fault or (_ENDINGS[status] if reached else _LOST_TARGET),
        )
    if status == Status.RUNNING and not (memo is not None and memo.exhausted):
        if halt is not None and halt != Halt.TIME:
            return False, Status.STOPPED, f"{halt.value} {fault}".strip()
        status, ending, missed = Status.BUDGET, Halt.TIME.value, _OUT_OF_TIME
    elif has_one_point(attempt.algo):
        status, ending, missed = Status.BUDGET, _ONE_POINT, _ONE_POINT
    elif memo is not None and memo.exhausted:
        status, ending, missed = (
            Status.STOPPED,
            _EVERY_POINT,
            f"{_EVERY_POINT} None reaches the target.",
        )
    else:
        ending, missed = _ENDINGS[status], _MISSED_TARGET
    message = fault or (ending if target is None else missed)
    if not fault and summary.worst[trial] == summary.fitness[trial] and ending != _ONE_POINT:
        message += f" {_NEVER_VARIED}"
    return not fault and target is None, status, message


def _history(summary: Summary, problem: Problem, fun: np.ndarray) -> History:
    """Ends each trial's history at its result, and drops the slots that only repeat that."""
    history, sign = summary.history, problem.leading_sign
    blank = (history.nfev == 0) & (history.fun == 0)
    nfev, fitness = (
        np.column_stack([np.where(blank, last[:, None], slots), last])
        for slots, last in ((history.nfev, summary.nfev), (history.fun, summary.fitness))
    )
    # The call that checks a result belongs to the last step.
    checked = (history.nfev.max(axis=1) == summary.nfev - 1)[:, None]
    nfev += checked & (nfev == nfev[:, -1:] - 1) & (fitness == fitness[:, -1:])
    values = np.where(fitness == fitness[:, -1:], fun[:, None], problem.values(fitness))
    values = sign * np.maximum(sign * values, sign * fun[:, None])
    changed = ((np.diff(nfev) != 0) | (fitness[:, 1:] != fitness[:, :-1])).any(axis=0)
    kept = np.append(True, changed)
    return History(nfev=nfev[:, kept].astype(np.int64), fun=values[:, kept], recorded=None)


def _in_numpy(aux: Any) -> Any:
    """A result holds no JAX arrays."""

    def plain(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)
        return np.asarray(leaf) if is_array else leaf

    return (
        in_key_order(jax.tree.map(plain, aux), unsorted_key_order(aux)) if holds_jax(aux) else aux
    )
