"""`pareto` itself, which checks its arguments and joins the parts."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, PyTree

from jaxga import _checks
from jaxga._evaluate.workers.pool import Workers, worker_count
from jaxga._objective import Args, Objective
from jaxga._problem.bounds import Bounds
from jaxga._problem.constraints import Constraints
from jaxga._problem.seeds import Seed
from jaxga._problem.variables import Boundary
from jaxga._search.arguments import read_plan, read_sign
from jaxga._search.front.probing import Probe, probe
from jaxga._search.front.report import FrontConduct
from jaxga._search.front.result import ParetoResult
from jaxga._search.plan import Plan
from jaxga._search.routing import solve
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.fronts import NSGA2
from jaxga.algorithms.fronts.archive import Archived
from jaxga.algorithms.fronts.default import FrontSearch
from jaxga.spaces import Space

Method = Literal["auto", "nsga2"] | Callable[[Space], Algorithm]

_DEFAULT_EVALS_PER_VARIABLE = 2000
_LEAST_DEFAULT_EVALS = 20_000
_WIDTHS = {"auto": 20, "nsga2": 100}
_LEAST_STEPS = 20  # A small budget gets narrower batches.
# What `minimize` has, and a front has no use for.
_UNUSED = {"target": None, "trials": 1, "has_aux": False, "polish": False, "noisy": False}


def pareto(
    f: Objective,
    bounds: Bounds,
    *,
    args: Args = (),
    method: Method = "auto",
    boundary: Boundary = "clip",
    seed: Seed | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    x0: PyTree[ArrayLike] | None = None,
    maximize: bool | Sequence[bool] = False,
    integrality: PyTree[ArrayLike] | None = None,
    step: PyTree[ArrayLike] | None = None,
    periodic: PyTree[ArrayLike] | None = None,
    log: PyTree[ArrayLike] | None = None,
    constraints: Constraints = None,
    jit: bool | None = None,
    vectorized: bool = False,
    workers: Workers = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[..., object] | None = None,
    progress: bool = True,
    dtype: DTypeLike | None = None,
    batch_size: int | None = None,
    asynchronous: bool = False,
    timeout: float | None = None,
    on_error: Literal["raise", "skip"] = "raise",
    keep_evaluations: bool = False,
) -> ParetoResult:
    """Searches a box for the whole trade-off between several objectives (Pareto, 1906).

    x dominates y if fᵢ(x) ≤ fᵢ(y) for every i, and < for one. The result's `x` and `fun` have a row
    for each feasible point that no other evaluated point dominates, best first in the first
    objective. Beyond 1,000 points, or 5,000 for three or more objectives, they are thinned evenly.
    The result also has the methods `hypervolume` and `compromise`. Nothing depends on the units of
    an objective. Ctrl-C ends the search and returns the front so far.

    Args:
        f: `f(x, *args)` returns two or more numbers, always as many. A point with NaN in any of
            them, or infinity on its bad side, ranks last. It may be `Constrained`.
        bounds: As for `minimize`, named variables too.
        method: "auto", "nsga2", or a function that builds such an algorithm from a space.
        max_evals: The most calls of f. The default is 2,000 a variable, and at least 20,000.
        maximize: One flag for all the objectives, or one for each. `fun` keeps f's own signs.
        vectorized: Whether f takes one point a row, and returns a column an objective.
        callback: Gets the front so far as the search goes, and stops it by returning true or
            raising `StopIteration`.
        batch_size: How many points are evaluated together.
        args, boundary, seed, max_time, x0, integrality, step, periodic, log, constraints, jit,
            workers, checkpoint, progress, dtype, asynchronous, timeout, on_error,
            keep_evaluations: As for `minimize`.

    >>> import jaxga
    >>> def f(x):
    ...     return x[0] ** 2, (x[0] - 2) ** 2
    >>> front = jaxga.pareto(f, [(-5, 5)], max_evals=1000, seed=0)
    >>> front.x[[0, -1], 0].round(2) + 0, front.compromise().x.round(1)
    (array([0., 2.]), array([1.]))
    """
    given: dict[str, Any] = locals() | _UNUSED | {"method": "auto", "batch_size": None}
    flags = len(list(maximize)) if np.iterable(maximize) else None  # type: ignore[arg-type]
    plan = read_plan(objectives=2 if flags is None else flags, **given)
    width = _checked_width(plan, method, batch_size)
    if max_evals is None:
        budget = _DEFAULT_EVALS_PER_VARIABLE * plan.problem.variables.layout.size
        plan = dataclasses.replace(plan, budget=max(budget, _LEAST_DEFAULT_EVALS))
    _checks.count("max_evals", plan.budget, (width or 1) + 1)

    first = probe(plan)
    plan = _fitted(plan, first, maximize)
    conduct, told = FrontConduct(first), plan.callback
    if width is None and not callable(method):
        width = _usual_width(plan, method, plan.budget - len(first.calls))
    plan = dataclasses.replace(
        plan,
        method=_builder(plan, method, width),
        batch_size=width,
        settle=False,
        callback=told and (lambda best: told(conduct.so_far(best))),
    )
    return solve(plan, conduct)


def _checked_width(plan: Plan, method: Method, batch_size: int | None) -> int | None:
    """Refuses, before f is called, what a search for a front cannot do."""
    if plan.problem.noisy:
        raise ValueError(
            "pareto cannot take a Noisy f, as its front would be the luckiest draws: average f "
            "over a fixed set of keys"
        )
    if plan.boundary == "extended":
        raise ValueError("boundary='extended' blends points, and a blend is on no front: drop it")
    if isinstance(method, Algorithm):
        raise TypeError(
            "method must be a name or a function of the space, since pareto builds the space: "
            f"pass lambda space: jaxga.{type(method).__name__}(space, ...)"
        )
    if not callable(method):
        _checks.choice("method", method, _WIDTHS)
    elif batch_size is not None:
        raise ValueError("batch_size is for a named method: set the width in your own function")
    least = 2 if method == "nsga2" else 1
    return None if batch_size is None else _checks.count("batch_size", batch_size, least)


def _fitted(plan: Plan, first: Probe, maximize: bool | Sequence[bool]) -> Plan:
    """Returns the plan for as many objectives as f has shown."""
    problem, variables = plan.problem, plan.problem.variables
    count = first.objectives or max(2, problem.form.objectives or 2)
    if first.was_sought and variables.x0 is None:  # It was hard to find, so the search needs it.
        variables = dataclasses.replace(variables, x0=first.vector.astype(np.float64))
    form, sign = problem.form._replace(objectives=count), read_sign(maximize, count)
    problem = dataclasses.replace(problem, form=form, sign=sign, variables=variables)
    return dataclasses.replace(plan, problem=problem)


def _usual_width(plan: Plan, method: str, budget: int) -> int:
    """That of a stored search, or else one that keeps the workers busy and allows some steps."""
    if plan.stored is not None and plan.stored.batch_size:
        return plan.stored.batch_size
    width = min(_WIDTHS[method], max(1 + (method == "nsga2"), budget // _LEAST_STEPS))
    workers = worker_count(plan.workers) or 1
    return max(width, min(-(-width // workers) * workers, budget))


def _builder(plan: Plan, method: Method, width: int | None) -> Callable[[Space], Algorithm]:
    objectives, budget = plan.problem.form.objectives or 2, plan.budget

    def build(space: Space) -> Algorithm:
        if method == "auto":
            return Archived(FrontSearch(space, objectives, width, budget))
        if not callable(method):
            return Archived(NSGA2(space, objectives, population_size=width or _WIDTHS[method]))
        algo = method(space)
        if not isinstance(algo, Algorithm) or algo._objectives != objectives:
            raise TypeError(
                f"method must return an algorithm for f's {objectives} objectives, such as "
                f"jaxga.NSGA2(space, objectives={objectives}), got {algo!r}"
            )
        return Archived(algo)

    return build
