"""Puts each result to the user's own functions. What they say is what is reported."""

import numpy as np

from jaxga import _checks
from jaxga._engine.ranking import is_capped, is_infeasible
from jaxga._evaluate import agreement
from jaxga._evaluate.calls import Answer
from jaxga._evaluate.host import CHECK_KEY, Evaluation, Evaluator
from jaxga._problem import precision
from jaxga._runtime.hosts import Hosts
from jaxga._search.attempt import Attempt
from jaxga._search.limits import LEAST_BUDGET_TO_SEEK_NOISE
from jaxga._search.routes import Route, UnfaithfulError
from jaxga._search.stepper import Summary

_MOST_TRIALS_CHECKED = 8
_READS_F = (
    "A constraint's values change when f is called, so the search followed stale ones: have f "
    "return (value, constraint values), and wrap it in jaxga.Constrained."
)
_TOO_LARGE = "f's values are too large to rank beside constraints in this precision: scale f down."


def verified(attempt: Attempt, summary: Summary) -> tuple[dict[int, Evaluation], str]:
    """Returns the user's own calls at the trials' points, and any reason to distrust the search.

    It counts new calls in the summary, and may move a point by a rounding to make it feasible. If
    compiled code was not the user's function, it raises `UnfaithfulError` for another try.
    """
    least = summary.fitness.min()
    too_large = attempt.plan.problem.limits and is_capped(least) and not is_infeasible(least)
    fault = _TOO_LARGE if too_large else ""
    if attempt.route is None:
        own, stale = _on_host(attempt, summary)
        return own, stale or fault
    own, reason = _compiled(attempt, attempt.route, summary)
    if Hosts(attempt.plan.mesh).any(reason is not None)[0]:
        reason = reason or "f differs on another host"
        if attempt.halt is None:  # Whoever halted a search does not want another.
            raise UnfaithfulError(reason)
        return own, f"It followed other values than f's ({reason}): pass jit=False."
    return own, fault


def leading_trial(fitness: np.ndarray, own: dict[int, Evaluation]) -> int:
    """The best trial. Among equals it is one that has an aux, which the memo does not keep."""
    answers = (own[trial].answer if trial in own else None for trial in range(len(fitness)))
    lacks_aux = [answer is None or answer.aux is None for answer in answers]
    return int(np.lexsort((np.array(lacks_aux), fitness))[0])


def seeks_noise(attempt: Attempt) -> bool:
    """Says whether to spare a call of f for the end. On a grid, noise is not sought."""
    plan, evaluator = attempt.plan, attempt.evaluator
    if attempt.route is not None:
        return False
    if evaluator.memo is None and attempt.budget >= LEAST_BUDGET_TO_SEEK_NOISE:
        return True
    # Only a call in this process shows that a constraint reads what f stores in the workers.
    elsewhere = plan.workers is not None or plan.timeout is not None
    return elsewhere and _has_constant_constraint(evaluator)


def _on_host(attempt: Attempt, summary: Summary) -> tuple[dict[int, Evaluation], str]:
    evaluator, problem, own = attempt.evaluator, attempt.plan.problem, {}
    recalled = None if attempt.checkpoint is None else attempt.checkpoint.recalled
    for trial, best in evaluator.best.items():
        if not attempt.resumed or np.array_equal(best.vector, summary.x[trial]):
            summary.x[trial], own[trial] = best.vector, best.evaluation
    top = leading_trial(summary.fitness, own)
    if attempt.resumed and summary.fitness[top] < np.inf and (top not in own or evaluator.memo):
        # The value is an earlier run's. This call, like that which recognised f, is not counted.
        flat = problem.variables.flat_of(summary.x[top])
        is_recalled = recalled is not None and np.array_equal(recalled.flat, flat)
        own[top] = recalled if recalled and is_recalled else own_calls_at(evaluator, flat)
    if top not in own:
        return own, ""

    before, caller = own[top], evaluator
    # A search that an early release finished is reported as it was, with its count of calls.
    stored = attempt.plan.stored
    as_it_was = not evaluator.best and stored is not None and stored.batch_size is None
    again = before.answer is None or (seeks_noise(attempt) and not (attempt.halt or as_it_was))
    if problem.constraints:
        own[top] = _with_fresh_constraints(evaluator, before)
        if not _same_constraints(evaluator, before, own[top]) or _has_constant_constraint(
            evaluator, before.flat
        ):
            again, caller = True, Evaluator(problem)  # What f stores in a worker is not seen here.
    for trial in own:
        wanted = again if trial == top else own[trial].answer is None
        if wanted and summary.nfev[trial] < attempt.budget:
            summary.nfev[trial] += 1
            own[trial] = _called_again(caller if trial == top else evaluator, own[trial])
    if problem.constraints and not _same_constraints(evaluator, before, own[top]):
        repeats = _same_constraints(
            evaluator, own[top], _with_fresh_constraints(evaluator, own[top])
        )
        return own, _READS_F if repeats else ""
    _warn_of_noise(before, own[top], float(summary.history.fun[top, 0]))
    return own, ""


def own_calls_at(evaluator: Evaluator, flat: np.ndarray) -> Evaluation:
    """Calls the user's functions. f may be undefined where a constraint fails, and then is NaN."""
    try:
        return evaluator.at(flat)
    except Exception:
        if not evaluator.constraints:
            raise
        values = [each[0] for each in evaluator.constraint_values(flat[None])]
        values += [np.zeros(1)] * evaluator.problem.form.constrained
        if evaluator.problem.is_feasible(values):
            raise
        return Evaluation(flat, Answer(np.nan), values)


def _called_again(evaluator: Evaluator, earlier: Evaluation) -> Evaluation:
    """A whole search is worth more than this last call, so it outlives a failure of the call."""
    try:
        return own_calls_at(evaluator, earlier.flat)
    except (Exception, KeyboardInterrupt) as error:
        _checks.warn(f"a last call of f at the result, to check it, raised {error!r}")
        return earlier


def _with_fresh_constraints(evaluator: Evaluator, evaluation: Evaluation) -> Evaluation:
    try:
        fresh = [each[0] for each in evaluator.constraint_values(evaluation.flat[None])]
    except (Exception, KeyboardInterrupt) as error:
        _checks.warn(f"a last call of a constraint at the result, to check it, raised {error!r}")
        return evaluation
    return evaluation._replace(constraint_values=fresh + evaluation.constraint_values[len(fresh) :])


def _same_constraints(evaluator: Evaluator, one: Evaluation, other: Evaluation) -> bool:
    count = len(evaluator.constraints)
    pairs = zip(one.constraint_values[:count], other.constraint_values, strict=False)
    return all(np.allclose(*pair, 1e-9, 1e-12, equal_nan=True) for pair in pairs)


def _has_constant_constraint(evaluator: Evaluator, *points: np.ndarray) -> bool:
    """A value that ignores x may be one that f stores."""
    variables = evaluator.problem.variables
    try:
        values = evaluator.constraint_values(np.vstack([*points, variables.scattered(3)]))
    except Exception:  # The search did not ask for these points, so it must not end on them.
        return False
    pairs = zip(evaluator.problem.constraints, values, strict=True)
    can_move = bool((variables.first < variables.last).any())
    return can_move and any((own == own[0]).all(axis=0).any() for each, own in pairs if each.fun)


def _warn_of_noise(before: Evaluation, now: Evaluation, first_value: float) -> None:
    if before.answer is None or now.answer is None:
        return
    one, other = before.answer.value, now.answer.value
    # Sums on several threads may round otherwise each time. This only decides whether to warn.
    eps = np.finfo(np.float32 if now.answer.from_jax else np.float64).eps
    size = abs(first_value) if np.isfinite(first_value) else 0
    if not np.allclose(one, other, eps**0.75, agreement.ROUNDINGS * eps * size, equal_nan=True):
        _checks.warn(
            f"f gave {one} and then {other} at the same point, so the search followed its luckiest "
            "draws, and the result has the fresh value: if f is noisy, pass noisy=True"
        )


def _compiled(
    attempt: Attempt, route: Route, summary: Summary
) -> tuple[dict[int, Evaluation], str | None]:
    evaluator, problem, own, reason = attempt.evaluator, attempt.plan.problem, {}, None
    count = (1 if route.traced.f.calls_host else _MOST_TRIALS_CHECKED) if route.checked else 0
    for trial in np.argsort(summary.fitness, kind="stable")[:count].tolist():
        fitness = summary.fitness[trial]
        evaluation = own_calls_at(evaluator, problem.variables.flat_of(summary.x[trial]))
        seems_feasible = fitness < np.inf and not (problem.limits and is_capped(fitness))
        found = float(problem.values(fitness)) if seems_feasible and not problem.noisy else None
        if seems_feasible or not np.isnan(evaluation.answer.value).all():  # type: ignore[union-attr]
            reason = reason or agreement.difference(problem, route.reference, evaluation, found)
        if (
            seems_feasible
            and not problem.noisy
            and not problem.is_feasible(evaluation.constraint_values)
        ):
            inside = (
                None if reason else _stepped_inside(evaluator, route, summary.x[trial], evaluation)
            )
            if inside is None:
                reason = reason or "a constraint that holds when compiled fails in your own call"
            else:
                summary.x[trial], evaluation = inside
                found = float(route.traced.at(evaluation.flat, CHECK_KEY)[0])
        own[trial] = evaluation if found is None else _more_precise(route, evaluation, found)
    return own, reason


def _stepped_inside(
    evaluator: Evaluator, route: Route, vector: np.ndarray, outside: Evaluation
) -> tuple[np.ndarray, Evaluation] | None:
    """Returns the nearest point that is feasible by the user's own call, and that call."""
    problem, count = evaluator.problem, evaluator.problem.form.objectives or 1
    if route.traced.f.calls_host:  # It would see calls that nobody counts.
        return None
    gaps = agreement.numbers_in(problem, outside) - route.traced.at(outside.flat, CHECK_KEY)
    for nearby in agreement.feasible_nearby(problem, route.traced, vector, gaps[count:]):
        evaluation = own_calls_at(evaluator, problem.variables.flat_of(nearby))
        if problem.is_feasible(evaluation.constraint_values):
            return (
                None
                if agreement.difference(problem, route.traced, evaluation)
                else (nearby, evaluation)
            )
    return None


def _more_precise(route: Route, own: Evaluation, found: float) -> Evaluation:
    """Keeps a float64 value where the user's float32 one differs only by its rounding there."""
    answer = own.answer
    is_wider = route.traced.dtype.itemsize > precision.users_own().itemsize
    if answer is None or not (is_wider and answer.from_jax) or np.ndim(answer.value):
        return own
    gap, eps = abs(float(answer.value) - found), float(np.finfo(np.float32).eps)
    excused = gap <= agreement.ROUNDINGS * eps * min(abs(found), abs(answer.value))
    # On the edge of a steep penalty a rounding is worth a lot, and the user would notice it.
    is_small = gap <= eps**0.5 / 4 * max(1, abs(found))
    if not excused and is_small and not route.traced.f.calls_host:
        excused = gap <= agreement.rounding_at(route.traced, own.flat, eps)[0]
    if not excused:
        return own
    return own._replace(answer=answer._replace(value=found))
