"""One search by a given route, from its start or its checkpoint to its result."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxga._engine.job import Job
from jaxga._evaluate.agreement import Sighting, difference
from jaxga._evaluate.calls import holds_jax
from jaxga._evaluate.host import Evaluator
from jaxga._evaluate.workers.pool import mapper
from jaxga._layout import in_key_order, unsorted_key_order
from jaxga._problem import precision
from jaxga._problem.constraints import is_capped
from jaxga._runtime.hosts import Hosts
from jaxga._search import limits
from jaxga._search.checkpoint.saving import open_checkpoint
from jaxga._search.compiled import CompiledDriver
from jaxga._search.driver import Driver, Standings
from jaxga._search.hinting import hinted
from jaxga._search.hosted.driver import HostDriver, host_device
from jaxga._search.loop import Halt, supervise
from jaxga._search.plan import Plan
from jaxga._search.polish import polish_trials, reserve
from jaxga._search.progress import Progress
from jaxga._search.report import add_finds, best_trial, report
from jaxga._search.result import MinimizeResult
from jaxga._search.routes import CALLS_TO_CHECK_A_POINT, Route

_MOST_TRIALS_CHECKED = 8


def search_on_host(
    plan: Plan, prepare: Callable[[Evaluator], None] | None = None, resume: bool = True
) -> MinimizeResult:
    """Searches with the user's own functions. `prepare` gets their evaluator before any call."""
    problem = plan.problem
    with mapper(plan.workers) as map_points:
        evaluator = Evaluator(problem, map_points, plan.deadline)
        mesh = Mesh(np.array([host_device()]), ("devices",))
        job = _job(plan, evaluator, None, plan.host_dtype, plan.budget, mesh)
        driver = HostDriver(job, evaluator, plan.trials, plan.settle)
        if prepare is not None:
            prepare(evaluator)
        raw, halt = _run(plan, driver, plan.budget, resume, compiled=False)
        result = report(raw, driver, problem, halt, {}, compiled=False)
        if problem.has_aux:
            best = raw.x[raw.fitness.argmin()]
            if not evaluator.known_aux(best):  # A noisy search that was resumed.
                result.nfev += driver.value(best)[1]
            result.aux = _in_numpy(next(iter(evaluator.known_aux(best)), None))
    return result


def search_compiled(plan: Plan, route: Route, resume: bool) -> tuple[MinimizeResult, str | None]:
    """Searches with compiled code, and checks the result against the user's own functions.

    Returns the result, and the reason if it is wrong and the search must be run again.
    """
    problem, evaluator, traced = plan.problem, Evaluator(plan.problem), route.traced
    seen_calls = route.seen_calls and route.seen_calls + CALLS_TO_CHECK_A_POINT
    budget = plan.budget - seen_calls
    job = _job(plan, evaluator, traced.fitness, route.dtype, budget, plan.mesh)
    driver = CompiledDriver(job, traced, problem.variables, plan.trials, plan.mesh)
    raw, halt = _run(plan, driver, budget, resume, compiled=True)
    raw.nfev[0] += seen_calls

    reason, own_values, sightings = _check(raw, route, evaluator)
    result = report(raw, driver, problem, halt, own_values, compiled=True)
    if problem.has_aux:
        best = best_trial(raw, problem, own_values)
        point = problem.variables.flat_of(raw.x[best])
        result.aux = _in_numpy((sightings.get(best) or Sighting.at(evaluator, point)).aux)
    if Hosts(plan.mesh).any(reason is not None)[0]:
        reason = reason or "f differs on another host"
    if reason is not None and halt is not None:  # Whoever halted it does not want another.
        result.success, result.trials.success[:] = False, False
        result.message += f" It followed other values than f's ({reason}): pass jit=False."
        return result, None
    return result, reason


def _check(
    raw: Standings, route: Route, evaluator: Evaluator
) -> tuple[str | None, dict[int, float], dict[int, Sighting]]:
    """Calls the user's functions at the best trials' points.

    Returns any disagreement, and by trial, the values to report instead and all that was seen.
    """
    problem, reason, own_values, sightings = evaluator.problem, None, {}, {}
    count = (1 if route.traced.calls_host else _MOST_TRIALS_CHECKED) if route.sample else 0
    for trial in np.argsort(raw.fitness, kind="stable")[:count].tolist():
        fitness = raw.fitness[trial]
        seen = sightings[trial] = Sighting.at(evaluator, problem.variables.flat_of(raw.x[trial]))
        infeasible = bool(problem.constraints) and is_capped(fitness)
        tells_f = fitness < np.inf and not (problem.noisy or infeasible)
        found = float(problem.values(fitness)) if tells_f else None
        wrong = difference(route.reference, seen, route.sample, found=found, is_result=True)
        reason = reason or wrong
        # Compiled code may round its last bit otherwise, and `fun == f(x)` is worth having.
        if tells_f and (wrong or (seen.is_double and np.isfinite(seen.values[0]))):
            own_values[trial] = seen.values[0]
    return reason, own_values, sightings


def _job(
    plan: Plan, evaluator: Evaluator, fitness: Any, dtype: np.dtype, budget: int, mesh: Mesh
) -> Job:
    compiled = fitness is not None
    algo = hinted(plan.algorithm(dtype), evaluator, compiled)
    if plan.polish:
        spare = max(0, budget - limits.batch_cost(algo, fitness))
        budget -= min(reserve(budget, algo.space.dim, compiled), spare)
    with precision.scope(dtype):
        x0 = plan.problem.variables.x0
        job = limits.build_job(algo, fitness, x0, budget, plan.target, plan.settle)
        limits.check_memory(job, plan.trials, mesh)
    return job


def _run(
    plan: Plan, driver: Driver, budget: int, resume: bool, compiled: bool
) -> tuple[Standings, Halt | None]:
    problem, target = plan.problem, driver.job.target
    file = open_checkpoint(plan.path, driver, problem, plan.words, compiled)
    stored = None if file is None else file.load(plan.seed is None, resume)
    if stored is None:
        driver.begin(plan.words)
    else:
        driver.resume(stored)
    progress = Progress(plan.progress, plan.trials * budget)
    halt = supervise(driver, problem, plan.callback, file, progress, plan.deadline)
    raw = driver.standings()
    add_finds(raw, driver.unfinished, target)
    if plan.polish and halt is None:
        add_finds(raw, polish_trials(driver, problem, raw, budget), target)
    return raw, halt


def _in_numpy(aux: Any) -> Any:
    """A result holds no JAX arrays."""
    if not holds_jax(aux):
        return aux
    plain = jax.tree.map(lambda leaf: np.asarray(leaf) if _is_plain_array(leaf) else leaf, aux)
    return in_key_order(plain, unsorted_key_order(aux))


def _is_plain_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)
