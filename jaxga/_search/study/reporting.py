"""`Search.result`."""

import math

import numpy as np

from jaxga._engine.history import History
from jaxga._engine.result import NOTHING_FEASIBLE, NOTHING_FINITE, UNBOUNDED, Status
from jaxga._problem.problem import Problem
from jaxga._search.front.result import front_result
from jaxga._search.result import MinimizeResult
from jaxga._search.study.ledger import Ledger

_BEST_SO_FAR = "This is the best so far: ask for more points to search further."
_UNCHECKED = "This is only the luckiest value so far: ask for more points to get an honest one."


def result_of(problem: Problem, ledger: Ledger) -> MinimizeResult:
    """Returns the best of all that has been told, or for several objectives its front."""
    constrained = bool(problem.constraints or ledger.own_constraints)
    if problem.form.objectives:
        result = _front(problem, ledger, constrained)
    elif ledger.results:
        result = _best(problem, ledger, constrained)
    else:
        result = MinimizeResult(message="Nothing has been told yet.", success=False)
        result.update(status=Status.RUNNING, fun=math.nan, x=None)
    result.update(nfev=len(ledger.results), nfail=ledger.nfail)
    result.evaluations = ledger.table.columns(constrained)
    return result


def _best(problem: Problem, ledger: Ledger, constrained: bool) -> MinimizeResult:
    table, sign, total = ledger.table, problem.leading_sign, np.array(ledger.violations)
    values = np.where(total == 0, np.fmin(sign * table.fun, np.inf), np.inf)
    row = int(values.argmin())
    if values[row] == np.inf and total.any():  # A failure is no nearer to feasible than these.
        row = int(np.where(total > 0, total, np.nan if total.all() else np.inf).argmin())
    fun, maxcv, feasible = float(table.fun[row]), float(table.maxcv[row]), total[row] == 0
    message, extra = _BEST_SO_FAR, {}
    if problem.noisy:
        message, extra = _UNCHECKED, {"stderr": math.nan}
        for check in reversed(ledger.checks):
            rows = [each for each in check.rows if not np.isnan(table.fun[each])]
            if len(rows) < (2 if len(ledger.checks) == 1 else 3):
                continue
            # Noisy constraint values count by their means too.
            margins = np.mean([ledger.results[each].margins for each in rows], axis=0)
            if (margins <= 0).all():
                row, fun, maxcv, feasible = rows[0], float(table.fun[rows].mean()), 0.0, True
                stderr = float(table.fun[rows].std(ddof=1)) / math.sqrt(len(rows))
                message, extra = _BEST_SO_FAR, {"stderr": stderr}
                break
    fault = "" if math.isfinite(fun) else UNBOUNDED if sign * fun < 0 else NOTHING_FINITE
    fault = fault if feasible else NOTHING_FEASIBLE
    so_far = np.minimum.accumulate(values)
    steps = np.union1d(np.unique(so_far, return_index=True)[1], len(values) - 1)
    return MinimizeResult(
        message=fault or message,
        success=not fault and message != _UNCHECKED,
        status=Status.RUNNING,
        fun=fun,
        **extra,
        x=problem.variables.layout.unflatten(table.flat[row].copy()),
        **({"maxcv": maxcv} if constrained else {}),
        history=History(nfev=steps + 1, fun=sign * so_far[steps], recorded=None),
    )


def _front(problem: Problem, ledger: Ledger, constrained: bool) -> MinimizeResult:
    table, total = ledger.table, np.array(ledger.violations)
    usable = (total == 0) & (problem.sign * table.fun < np.inf).all(axis=1)
    fault = NOTHING_FEASIBLE if total.any() else NOTHING_FINITE
    return front_result(
        lambda rows: problem.variables.layout.unflatten(table.flat[rows].copy()),
        table.fun,
        np.where(total > 0, table.maxcv, 0) if constrained else None,
        np.asarray(problem.sign),
        message=_BEST_SO_FAR if usable.any() else fault,
        status=Status.RUNNING,
    )
