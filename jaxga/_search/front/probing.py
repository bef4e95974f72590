"""Calls f once before a search, to learn how many objectives it has."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxga._evaluate.calls import Answer, Caller, ObjectiveCall, explain
from jaxga._evaluate.host import Evaluation, Evaluator
from jaxga._evaluate.log import Call
from jaxga._evaluate.table import error_text
from jaxga._evaluate.workers.outcome import attempt
from jaxga._evaluate.workers.pool import Outcome, Pool, open_pool
from jaxga._layout import describe
from jaxga._objective import Form
from jaxga._problem.values import objective_values, split_answer
from jaxga._search.attempt import Attempt
from jaxga._search.plan import Plan
from jaxga._search.routing import solve

_SCATTERED = 200
_MOST_FAILURES = 20
_LEAST_CALLS_TO_SEEK = 10_000


class Probe(NamedTuple):
    """The first call of f that gave values. It is the same call whenever a search is resumed."""

    objectives: int | None  # None if there was no such call.
    calls: list[tuple[np.ndarray, Outcome]]  # With their flat points. All but the last failed.
    vector: np.ndarray
    evaluation: Evaluation | None
    was_sought: bool  # Whether it took a search to find a feasible point.

    def add_to(self, evaluator: Evaluator, resumed: bool) -> None:
        """Lets the search's own records hold these calls. A resumed search has them already."""
        problem, log, own = evaluator.problem, evaluator.dispatcher.log, self.evaluation
        for flat, outcome in () if resumed else self.calls:
            answer, error = outcome.value or Answer(np.nan), outcome.error
            call = Call(flat, None, answer, outcome.seconds, error_text(error) if error else None)
            has_margins = error is None and problem.limits
            maxcv = problem.largest_violation(own.constraint_values) if own and has_margins else 0
            skips = evaluator.dispatcher.failures is not None
            log.add(call, skips and bool(np.isnan(answer.value).any()), maxcv, 0)
        if not resumed:
            log.mark_told()
        if own is not None and own.answer is not None and evaluator.memo is not None:
            evaluator.memo.add(evaluator.memo.keys(own.flat[None])[0], own.answer)


def probe(plan: Plan) -> Probe:
    """Calls f at x0 or at fixed points, where the constraints hold, until a call gives values."""
    problem, evaluator = plan.problem, Evaluator(plan.problem)
    variables, was_sought = problem.variables, False
    calls: list[tuple[np.ndarray, Outcome]] = []
    starts = [] if variables.x0 is None else list(np.atleast_2d(variables.x0))
    vectors = [each.astype(plan.host_dtype) for each in (*starts, *_scattered(plan))]

    def is_feasible(vector: np.ndarray) -> bool:
        values = evaluator.constraint_values(variables.flat_of(vector)[None])
        pairs = zip(problem.constraints, values, strict=True)
        return all((each.margins(own) <= 0).all() for each, own in pairs)

    if problem.constraints and not any(map(is_feasible, vectors)):
        vectors, was_sought = [_least_infeasible(plan)], True
    call = Caller(problem.form.function, problem.args, variables.layout, False)
    with open_pool(plan.workers, plan.timeout) as pool:
        for vector in vectors if was_sought else filter(is_feasible, vectors):
            flat = variables.flat_of(vector)
            item = flat[None] if problem.form.vectorized else flat
            outcome = _outcome(call, item.copy(), pool)
            calls.append((flat, outcome))
            if (error := outcome.error) is None:
                outcome.value = answer = _read(plan, outcome.value, item)
                values = [own[0] for own in evaluator.constraint_values(flat[None])]
                values += [answer.constraint_values] * problem.form.constrained
                evaluation = Evaluation(flat, answer, values)
                return Probe(len(answer.value), calls, vector, evaluation, was_sought)
            if was_sought and isinstance(error, Exception) and not is_feasible(vector):
                break  # f need not be defined there.
            if not plan.skips_errors or len(calls) >= min(_MOST_FAILURES, plan.budget):
                explain(error, variables.layout.unflatten(flat), variables, problem.args)
                if plan.skips_errors:
                    error.add_note(f"jaxga: all of the first {len(calls)} calls of f failed")
                raise error
    return Probe(None, calls, vectors[0], None, was_sought)


def _scattered(plan: Plan) -> np.ndarray:
    """Fixed points of the space, as vectors."""
    variables = plan.problem.variables
    flat = variables.scattered(_SCATTERED)
    vectors = flat if variables.scale is None else variables.scale.genes(flat)
    return np.clip(vectors, *variables.searched[:2])


def _outcome(call: Caller, item: np.ndarray, pool: Pool | None) -> Outcome:
    if pool is None:
        return attempt(call, item, (Exception, SystemExit))
    pool.submit(call, [item], [0])
    return next(pool.finished())[1]


def _read(plan: Plan, returned: Any, item: np.ndarray) -> Answer:
    """Reads what f returned, with as many objectives as it has."""
    problem, form = plan.problem, plan.problem.form
    value = split_answer(returned, form.constrained, form.has_aux)[0]
    if value is None:
        objective_values(value, form.objectives)
    shape = (len(value),) if isinstance(value, list | tuple) else np.shape(value)[form.vectorized :]
    if len(shape) != 1 or shape[0] < 2:
        wanted = "a column for each of" if form.vectorized else "a sequence or a vector of"
        raise ValueError(
            f"f must return {wanted} two or more objectives, but returned {describe(value)}: for "
            "one objective, use jaxga.minimize"
        )
    call = ObjectiveCall(form._replace(objectives=shape[0]), problem.args, problem.variables.layout)
    values, own, aux, from_jax = call.read(returned, item)
    return Answer(np.ravel(values), None if own is None else np.ravel(own), aux, from_jax)


def _least_infeasible(plan: Plan) -> np.ndarray:
    """Searches for a feasible point with `minimize`'s own method, and with no call of f."""

    def search(attempt: Attempt) -> np.ndarray:
        attempt.open(0, 0.0)
        return attempt.run().x[0]

    problem = dataclasses.replace(plan.problem, form=Form(lambda x: 0.0), args=(), sign=1.0)
    alone = dict.fromkeys(("workers", "timeout", "path", "stored", "callback", "batch_size"))
    flags = dict.fromkeys(("jit", "settle", "progress", "asynchronous", "keep_evaluations"), False)
    settings: dict[str, Any] = alone | flags | {"budget": _LEAST_CALLS_TO_SEEK, "seed": 0}
    return solve(dataclasses.replace(plan, problem=problem, method="auto", **settings), search)
