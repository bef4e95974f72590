"""The result of a noisy search: the point believed best, and a mean of fresh calls there."""

import contextlib
import math
import time
from collections.abc import Iterator

import numpy as np

from jaxga import _checks
from jaxga._engine.job import Trial
from jaxga._engine.result import Status
from jaxga._evaluate.calls import Answer
from jaxga._evaluate.host import Evaluation, fitness_of
from jaxga._problem.deadline import Deadline
from jaxga._search.attempt import Attempt
from jaxga._search.fresh import Draws, FreshCalls, Measurement, believed_points, calls_for_a_mean
from jaxga._search.limits import has_one_point
from jaxga._search.loop import Halt
from jaxga._search.report import report
from jaxga._search.result import MinimizeResult
from jaxga._search.stepper import Summary
from jaxga._search.targets import TargetStepper
from jaxga._search.verifying import verified

# The search leaves this share of `max_time` to the fresh calls.
_TIME_SPARED = 0.1
# Whoever presses Ctrl-C is waiting, and gets only so many calls on the host.
_CALLS_AFTER_INTERRUPT = 4
# If so many calls at a centre are all infeasible or NaN, the best point seen takes its place.
_CALLS_TO_TRY_A_POINT = 3
_MEASURING = 0
_ONE_DRAW = "No fresh call measured x, so fun is its luckiest draw."


def search_under_noise(attempt: Attempt) -> MinimizeResult:
    """Searches, and then measures each trial's point with calls that the search has spared."""
    plan = attempt.plan
    attempt.open(_calls_to_measure(attempt.budget, plan.trials), None)
    met: dict[int, Measurement] = {}
    if plan.target is not None:
        recalled = _recalled(attempt, attempt.stepper.snapshot())
        met |= {trial: each for trial, each in recalled.items() if each.meets(plan.target)}
        attempt.stepper = TargetStepper(attempt, plan.target, met)
    with _time_scaled(plan.deadline, 1 - _TIME_SPARED):
        summary = attempt.run()
    trials = attempt.stepper.snapshot()
    with _time_scaled(plan.deadline, math.inf):
        measurements, own = _measured(attempt, summary, trials, _recalled(attempt, trials) | met)
        return _result(attempt, summary, measurements, own)


def _calls_to_measure(searched: int, trials: int) -> int:
    """Several trials need two means each: the one that picks the winner flatters it."""
    return min(calls_for_a_mean(searched) * min(trials, 2), max(2, searched // 3))


@contextlib.contextmanager
def _time_scaled(deadline: Deadline, factor: float) -> Iterator[None]:
    end, now = deadline.end, time.monotonic()
    deadline.end = math.inf if factor == math.inf else now + factor * (end - now)
    try:
        yield
    finally:
        deadline.end = end


def _recalled(attempt: Attempt, trials: Trial) -> dict[int, Measurement]:
    """Returns the checkpoint's measurements of the trials that have not moved since."""
    stored = attempt.checkpoint.measured if attempt.checkpoint is not None else {}
    if not stored:
        return {}
    rows = map(Measurement._make, zip(*(stored[name] for name in Measurement._fields), strict=True))
    return {trial: each for trial, each in enumerate(rows) if each.nit == trials.state.nit[trial]}


def _measured(
    attempt: Attempt, summary: Summary, trials: Trial, known: dict[int, Measurement]
) -> tuple[list[Measurement], list[Evaluation | None]]:
    """Measures the trials that are not `known`. Also returns one of the user's calls for each."""
    fresh, points = FreshCalls(attempt, trials, _MEASURING), believed_points(trials)
    counts = np.where(
        [trial in known for trial in range(len(points))], 0, _counts(attempt, summary)
    )

    movable = (points != summary.x).any(axis=1) & (counts > _CALLS_TO_TRY_A_POINT + 1)
    tried = fresh.at(points, movable * _CALLS_TO_TRY_A_POINT)
    counts -= [len(each.values) for each in tried]
    moves = np.array([len(each.values) > 0 and not each.usable for each in tried])
    points[moves] = summary.x[moves]
    kept = [Draws.none() if moved else each for moved, each in zip(moves, tried, strict=True)]
    comparing = counts // 2 if len(points) > 1 else 0 * counts
    draws = list(map(Draws.joined, kept, fresh.at(points, counts - comparing)))
    others = fresh.at(points, comparing)

    measurements = []
    for trial, (own, other) in enumerate(zip(draws, others, strict=True)):
        calls = own.calls + other.calls + moves[trial] * tried[trial].calls
        new = Measurement.of(points[trial], int(trials.state.nit[trial]), own, other, calls)
        measurements.append(known.get(trial, new))
    if isinstance(fresh.failure, Exception):  # A whole search is worth more than these calls.
        _checks.warn(f"a call of f to measure the result raised {fresh.failure!r}")
    elif fresh.failure is not None:
        attempt.halt, summary.status[:] = Halt.INTERRUPT, Status.RUNNING
    elif attempt.checkpoint is not None and attempt.halt is None:
        if all(each.tries for each in measurements):
            columns = map(np.array, zip(*measurements, strict=True))
            attempt.checkpoint.measured = dict(zip(Measurement._fields, columns, strict=True))
        attempt.checkpoint.save()
    return measurements, [each.last for each in draws]


def _counts(attempt: Attempt, summary: Summary) -> np.ndarray:
    """Returns how often to try each trial's point."""
    plan, searched = attempt.plan, int(summary.nfev.max())
    if attempt.halt is None:
        # What is too little for another batch is used too.
        spare = attempt.budget - attempt.stepper.job.max_evals + attempt.algo.batch_size
        ran_out = (summary.status == Status.BUDGET).all() and not has_one_point(attempt.algo)
        count = spare if ran_out else _calls_to_measure(max(searched, 100), plan.trials)
    else:
        count = _calls_to_measure(searched, plan.trials)
    if attempt.halt == Halt.TIME:
        count = min(count, max(2, int(_TIME_SPARED * searched)))
    if attempt.halt == Halt.INTERRUPT and attempt.route is None:
        count = min(count, _CALLS_AFTER_INTERRUPT)
    return np.clip(plan.budget - summary.nfev.astype(np.int64), 0, count)


def _result(
    attempt: Attempt,
    summary: Summary,
    measurements: list[Measurement],
    calls: list[Evaluation | None],
) -> MinimizeResult:
    plan = attempt.plan
    summary.nfev[:] += [each.calls for each in measurements]
    if not all(each.tries for each in measurements):
        return _unmeasured(attempt, summary)
    means = np.array([each.mean for each in measurements])
    margins = np.stack([each.margins for each in measurements])
    summary.x[:] = [each.x for each in measurements]
    summary.fitness[:] = fitness_of(means, margins if margins.size else None, attempt.dtype)
    missed = [not each.meets(plan.target) for each in measurements]
    unusable = ~(means < np.inf) | (margins > 0).any(axis=1)
    order = np.array(
        [summary.fitness, [each.other_mean for each in measurements], missed, unusable]
    )
    best = int(np.lexsort(order)[0])

    own, fault = calls[best], ""
    if attempt.route is not None:
        first = np.where(np.arange(len(means)) == best, summary.fitness, np.inf)
        checked, fault = verified(attempt, summary._replace(fitness=first))
        own = checked.get(best)
    result = report(attempt, summary, {best: _as_a_call(attempt, measurements[best], own)}, fault)
    if missing := measurements[best].missing:
        tries = measurements[best].tries
        if missing < tries:
            result.message += f" fun leaves out {missing} of {tries} fresh calls, which gave NaN."
    return _with_stderr(result, np.array([each.stderr for each in measurements]), best)


def _as_a_call(attempt: Attempt, measured: Measurement, own: Evaluation | None) -> Evaluation:
    """Returns the means in the form of one call, with the aux of the user's `own`."""
    evaluator, problem = attempt.evaluator, attempt.plan.problem
    flat = problem.variables.flat_of(measured.x)
    if own is None and problem.form.has_aux and measured.mean < np.inf:
        own = evaluator.at(flat)  # Like the calls that recognise a checkpoint, this is not counted.
    values = [each[0] for each in evaluator.constraint_values(flat[None])]
    if problem.form.constrained:
        pairs = zip(problem.constraints, values, strict=True)
        values.append(measured.margins[sum(each.margins(own).size for each, own in pairs) :])
    aux = None if own is None or own.answer is None else own.answer.aux
    return Evaluation(flat, Answer(problem.leading_sign * measured.mean, aux=aux), values)


def _unmeasured(attempt: Attempt, summary: Summary) -> MinimizeResult:
    """Reports the best draw, as such, if no call was left or none of them ended."""
    own = {trial: best.evaluation for trial, best in attempt.evaluator.best.items()}
    own = {} if attempt.resumed else own
    if attempt.plan.target is not None:
        result = report(attempt, summary, own, _ONE_DRAW)
    else:
        result = report(attempt, summary, own)
        result.message += f" {_ONE_DRAW}"
    return _with_stderr(result, np.full(len(summary.x), np.nan), 0)


def _with_stderr(result: MinimizeResult, errors: np.ndarray, best: int) -> MinimizeResult:
    def after_fun(fields: MinimizeResult, stderr: float | np.ndarray) -> MinimizeResult:
        items = list(fields.items())
        items.insert(list(fields).index("fun") + 1, ("stderr", stderr))
        return MinimizeResult(items)

    result.trials = after_fun(result.trials, errors)
    return after_fun(result, float(errors[best]))
