"""Collects a search's front from its state, and puts a compiled one to the user's own functions."""

from typing import NamedTuple

import jax
import numpy as np

from jaxga._engine.ranking import violations
from jaxga._evaluate import agreement
from jaxga._evaluate.host import Batch, Evaluator
from jaxga._runtime.hosts import Hosts
from jaxga._search.attempt import Attempt
from jaxga._search.front.points import certain_rows, front_rows
from jaxga._search.front.probing import Probe
from jaxga._search.front.result import reported_rows
from jaxga._search.routes import Route, UnfaithfulError
from jaxga._search.stepper import Stepper
from jaxga._search.verifying import own_calls_at

_MOST_EXAMINED = 4


class Points(NamedTuple):
    """Evaluated points. The values are in f's own signs, and NaN where it gave none."""

    vectors: np.ndarray
    values: np.ndarray
    maxcv: np.ndarray

    def at(self, rows: np.ndarray) -> "Points":
        return Points(*(each[rows] for each in self))


def gathered(attempt: Attempt, first: Probe) -> Points:
    """Returns the points to report: the front so far, or else the least infeasible point."""
    problem, stepper = attempt.plan.problem, attempt.stepper
    signs = np.asarray(problem.sign)
    state = jax.tree.map(lambda leaf: leaf[0], stepper.snapshot().state)
    archive = state.search.archive
    count = int(archive.count)
    parts = [Points(archive.points[:count], signs * archive.values[:count], np.zeros(count))]
    if first.evaluation is not None and first.evaluation.answer is not None:
        own = first.evaluation.constraint_values
        maxcv = _largest(problem.margins(own)[None] if own else None, 1)
        parts.append(Points(first.vector[None], first.evaluation.answer.value[None], maxcv))
    # A halt or an error may have cut a batch short, which the search then never saw.
    if (batch := _untold(stepper)) is not None:
        parts.append(_of_batch(batch, signs).at(batch.known))
    found = Points(*map(np.concatenate, zip(*parts, strict=True)))
    lower = np.where(found.maxcv[:, None] == 0, signs * found.values, np.nan)
    rows = front_rows(lower)
    rows = rows[certain_rows(lower[rows], archive)]
    found = found.at(rows) if len(rows) else found
    rows = reported_rows(found.values, found.maxcv, signs)
    if len(rows) and found.maxcv[rows[0]] == 0 and (signs * found.values[rows] < np.inf).all():
        return found.at(rows)
    values = np.full(len(signs), np.nan) if state.best_score is None else state.best_score.values
    maxcv = _largest(state.best_score and state.best_score.margins[None], 1)
    best = Points(state.best_x[None], signs * values[None], maxcv)
    found = Points(*map(np.concatenate, zip(found.at(rows), best, strict=True)))
    return found.at(found.maxcv.argmin(axis=0, keepdims=True))


def checked(attempt: Attempt, route: Route, found: Points) -> tuple[Points, str]:
    """Returns what the user's own calls give at compiled points, and any reason for distrust.

    If compiled code was not the user's function, it raises `UnfaithfulError` for another try.
    """
    problem, signs = attempt.plan.problem, np.asarray(attempt.plan.problem.sign)
    if not route.checked or found.maxcv.any() or np.isnan(found.values).any():
        return found, ""
    # A callback in f would see calls that nobody counts, and whoever halts a search is waiting.
    rows = np.arange(len(found.values))
    if route.traced.f.calls_host or attempt.halt is not None:
        rows = rows[:1] if route.traced.f.calls_host else (signs * found.values).argmin(axis=0)
    evaluator = Evaluator(problem)
    batch = Batch(found.vectors[rows].astype(attempt.dtype), None, np.zeros(len(rows), int))
    with np.errstate(all="ignore"):
        evaluator.evaluate(batch)
        own = _of_batch(batch, signs)
        sizes = np.abs(found.values[rows]) + np.median(np.abs(found.values), axis=0) / 100
        gaps = np.nan_to_num(abs(own.values - found.values[rows]) / sizes, nan=0).max(axis=1)
    # Rounding may put a point just outside a constraint. It is then dropped, if that is all it is.
    lost = (own.maxcv > 0) | np.isnan(own.values).any(axis=1)
    reason = None
    if not route.traced.f.calls_host:
        worst_lost = np.argsort(-own.maxcv, kind="stable")[: min(lost.sum(), _MOST_EXAMINED)]
        for row in {*np.argsort(-gaps)[:_MOST_EXAMINED], *worst_lost, lost.argmax()}:
            evaluation = own_calls_at(evaluator, batch.flat[row])
            value = None if lost[row] else float(found.values[rows[row], 0])
            reason = reason or agreement.difference(problem, route.reference, evaluation, value)
    elif lost.any() or gaps.max() > agreement.coarsest_rounding(route.traced) ** 0.5:
        reason = f"f gives {own.values[0]}, but {found.values[0]} when compiled"
    if lost.all():
        reason = reason or "a constraint that holds when compiled fails in your own call"
    if Hosts(attempt.plan.mesh).any(reason is not None)[0]:
        reason = reason or "f differs on another host"
        if attempt.halt is None:
            raise UnfaithfulError(reason)
        return own, f"It followed other values than f's ({reason}): pass jit=False."
    result = Points(found.vectors, found.values.copy(), found.maxcv.copy())
    result.values[rows], result.maxcv[rows] = own.values, own.maxcv
    return result, ""


def with_values(attempt: Attempt, found: Points) -> Points:
    """Calls f at the least infeasible point, which the search on the host had no need to."""
    flat = attempt.plan.problem.variables.flat_of(found.vectors[0].astype(attempt.dtype))
    answer = own_calls_at(attempt.evaluator, flat).answer
    return found._replace(values=np.full_like(found.values, answer.value if answer else np.nan))


def _untold(stepper: Stepper) -> Batch | None:
    batch = (getattr(stepper, "_untold", None) or (None, None))[1]
    return batch if hasattr(batch, "values") else None


def _of_batch(batch: Batch, signs: np.ndarray) -> Points:
    return Points(batch.vectors, signs * batch.values, _largest(batch.margins, len(batch.values)))


def _largest(margins: np.ndarray | None, rows: int) -> np.ndarray:
    return np.zeros(rows) if margins is None else violations(margins).max(axis=1, initial=0)
