"""Runs one attempt at a front, and turns it into the user's result."""

from typing import Any

import numpy as np

from jaxga._engine.result import NOTHING_FEASIBLE, NOTHING_FINITE, UNBOUNDED, Status
from jaxga._search.attempt import Attempt
from jaxga._search.front.gathering import Points, checked, gathered, with_values
from jaxga._search.front.probing import Probe
from jaxga._search.front.result import ParetoResult, front_result
from jaxga._search.loop import Halt
from jaxga._search.report import BUDGET_USED
from jaxga._search.result import MinimizeResult

_EVERY_POINT = "Every point of the grid was tried."
_INTERRUPTED = "The search was interrupted: this is the front so far."


class FrontConduct:
    """Is called with each attempt of a search, and knows how the latest one stands."""

    _attempt: Attempt

    def __init__(self, first: Probe) -> None:
        self._first = first

    def __call__(self, attempt: Attempt) -> ParetoResult:
        self._attempt, spent = attempt, len(self._first.calls)
        attempt.budget -= spent
        attempt.open(0, None)
        if attempt.route is None:
            self._first.add_to(attempt.evaluator, attempt.resumed)
        try:
            summary = attempt.run()
        except Exception as error:
            for name in ("jaxga_result", "result"):
                if isinstance(carried := vars(error).get(name), MinimizeResult):
                    vars(error)[name] = self.so_far(carried)
            raise
        found, fault = gathered(attempt, self._first), ""
        if attempt.route is not None:
            found, fault = checked(attempt, attempt.route, found)
        elif (
            found.maxcv[0] > 0
            and attempt.plan.problem.constraints
            and np.isnan(found.values).all()
            and attempt.halt is None
            and summary.nfev[0] < attempt.budget
        ):
            found, spent = with_values(attempt, found), spent + 1
        success, status, message = _verdict(attempt, found)
        return self._result(
            found,
            message=f"{message} {fault}".strip(),
            success=success and not fault,
            status=status,
            nfev=int(summary.nfev[0]) + spent,
            nit=int(summary.nit[0]),
            compiled=attempt.route is not None,
        )

    def so_far(self, best: MinimizeResult) -> ParetoResult:
        """Returns the front so far, in the place of the result that has only one best point."""
        found = gathered(self._attempt, self._first)
        return self._result(found, nfev=best.nfev + len(self._first.calls), nit=best.nit)

    def _result(self, found: Points, **fields: Any) -> ParetoResult:
        problem = self._attempt.plan.problem
        vectors = found.vectors.astype(self._attempt.dtype)
        return front_result(
            lambda rows: problem.variables.x_of(vectors[rows]),
            found.values,
            found.maxcv if problem.limits else None,
            np.asarray(problem.sign),
            **fields,
        )


def _verdict(attempt: Attempt, found: Points) -> tuple[bool, Status, str]:
    feasible, halt = found.at(found.maxcv == 0), attempt.halt
    lower = attempt.plan.problem.sign * feasible.values
    fault = NOTHING_FEASIBLE if not len(lower) else UNBOUNDED if (lower == -np.inf).any() else ""
    fault = fault or ("" if np.isfinite(lower).all(axis=1).any() else NOTHING_FINITE)
    if halt not in (None, Halt.TIME):
        ending = _INTERRUPTED if halt is Halt.INTERRUPT else Halt.CALLBACK.value
        return False, Status.STOPPED, f"{ending} {fault}".strip()
    memo = attempt.evaluator.memo if attempt.route is None else None
    if memo is not None and memo.exhausted:
        return not fault, Status.STOPPED, fault or _EVERY_POINT
    return not fault, Status.BUDGET, fault or (BUDGET_USED if halt is None else halt.value)
