"""`minimize` itself, which checks its arguments and joins the parts."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxga import _checks
from jaxga._minimize.arguments import limits, methods, precision, seeds
from jaxga._minimize.arguments.bounds import read_bounds
from jaxga._minimize.arguments.constraints import read_constraints
from jaxga._minimize.arguments.problem import Problem
from jaxga._minimize.checkpoint.saving import Checkpoint, read_path
from jaxga._minimize.compiled.detection import choose_route
from jaxga._minimize.compiled.driver import CompiledDriver
from jaxga._minimize.driver import Driver, Find
from jaxga._minimize.hinting import hinted
from jaxga._minimize.host.driver import HostDriver
from jaxga._minimize.host.evaluation import Evaluator
from jaxga._minimize.host.workers import mapper, read_workers
from jaxga._minimize.polish import polish_trials, reserve
from jaxga._minimize.progress import Progress
from jaxga._minimize.report import add_finds, report
from jaxga._minimize.result import MinimizeResult
from jaxga._minimize.supervision import check_callback, supervise
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.starting import checked_x0
from jaxga.spaces import Space


def minimize(
    f: Callable[..., Any],
    bounds: Any,
    *,
    args: Any = (),
    method: str | Callable[[Space], Algorithm] = "auto",
    boundary: str = "clip",
    seed: Any = None,
    max_evals: int | None = None,
    target: float | None = None,
    x0: Any = None,
    maximize: bool = False,
    integrality: Any = None,
    step: Any = None,
    periodic: Any = None,
    constraints: Any = None,
    trials: int = 1,
    jit: bool | None = None,
    vectorized: bool = False,
    workers: int | Callable[..., Any] | None = None,
    polish: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[MinimizeResult], Any] | None = None,
    progress: bool = True,
    dtype: Any = None,
) -> MinimizeResult:
    """Searches a box for the global minimum of any Python or JAX function.

    Ctrl-C ends the search and returns the best point so far.

    Args:
        f: `f(x, *args)` returns one number; NaN ranks last. It may be `Noisy` or `Separable`.
        bounds: A (lower, upper) pair a variable, an (n, 2) array, `scipy.optimize.Bounds`, or a
            tuple of two arrays or pytrees, `(lower, upper)`, and then x is shaped like them.
        args: Further arguments of f.
        method: "auto", "chc", "mgg", "emgg", "dpmbga", "ga", "jgg", or a function that builds an
            algorithm from a space.
        boundary: What a step across a bound does: "clip", "reflect", "resample", "mirror",
            "torus", "quotient" or "extended".
        seed: An int, a NumPy generator or a JAX key. Without one, every call differs.
        max_evals: The most calls of f in each trial. The default is 10,000 a variable, and at
            least 50,000. With neither this nor a target, "auto" also stops once it has settled.
        target: Ends a trial once f is this good at a feasible point.
        x0: A point to evaluate first.
        maximize: Seeks the highest value. `fun`, `target` and `history` keep f's own sign.
        integrality: Marks the variables that take whole numbers.
        step: Restricts each variable to the multiples of its step; 0 leaves it continuous.
        periodic: Marks the variables, such as angles, whose two bounds are the same point.
        constraints: A function of x whose values must be ≤ 0, one of SciPy's constraints, or a
            list of these. A feasible point beats any other. Equalities hold within 1e-6.
        trials: The number of independent runs, which are made as one batch.
        jit: True compiles f, and False calls it from the host with float64 NumPy points. By
            default, JAX code and plain arithmetic are compiled.
        vectorized: Whether f takes one point a row, and returns one value a row.
        workers: Calls f in this many processes (−1 for every core), or through this `map`.
        polish: Ends each trial with bounded L-BFGS, inside its budget.
        checkpoint: A file that is written as the search goes. A rerun resumes from it.
        callback: Gets a result with `x`, `fun`, `nfev` and `nit` as the search goes, and stops
            it by returning true or raising `StopIteration`.
        progress: Whether to show a bar in a terminal or a notebook.
        dtype: The search's precision. The default is float64, whatever JAX's setting, except on a
            TPU or for a function that only works in float32.

    >>> import jaxga
    >>> def rosenbrock(x):
    ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> result = jaxga.minimize(rosenbrock, [(-5, 5), (-5, 5)], seed=0)
    >>> result.x.round(6), result.success
    (array([1., 1.]), True)
    """
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    arrays = [arg for arg in args if isinstance(arg, jax.Array)]
    if _checks.is_traced(bounds, arrays, seed, x0, target, max_evals):
        raise TypeError("minimize cannot be traced: inside jit or vmap, use jaxga.run")
    _checks.function("f", f)
    _check_flags(maximize=maximize, vectorized=vectorized, polish=polish, progress=progress)
    lower, upper, layout = read_bounds(bounds, x0)
    problem = Problem(
        f=f,
        args=args,
        layout=layout,
        sign=-1.0 if maximize else 1.0,
        constraints=read_constraints(constraints, len(lower)),
        vectorized=vectorized,
    )
    count, pool = _checks.count("trials", trials), read_workers(workers)
    budget = limits.read_budget(max_evals, len(lower))
    goal = None if target is None else problem.sign * _checks.number("target", target)
    jit = _checked_jit(jit, pool, problem, polish)
    if callback is not None:
        check_callback(callback)
    path = None if checkpoint is None else read_path(checkpoint)

    def algorithm(dtype: np.dtype) -> Algorithm:
        grid = {"step": step, "integrality": integrality, "periodic": periodic}
        with precision.scope(dtype):
            space = methods.build_space(boundary, lower, upper, layout, dtype, **grid)
            return methods.build_algorithm(method, space)

    algo = algorithm(precision.read_dtype(dtype))
    if getattr(algo, "mesh", None) is not None:
        raise ValueError("minimize chooses the devices: build the method without a mesh")
    start = checked_x0(algo.space, layout.flatten("x0", x0, broadcast=False))
    route = choose_route(problem, len(lower), jit, dtype)
    if route.dtype != algo.space.dtype:
        algo = algorithm(route.dtype)
    compiled = route.traced is not None
    fitness = None if route.traced is None else route.traced.fitness
    algo = hinted(algo, problem, route)
    budget -= route.noticed_calls
    spare = max(0, budget - limits.batch_cost(algo, fitness))
    held = min(reserve(budget, len(lower), compiled), spare) if polish else 0
    mesh = _mesh(count if compiled else 1)
    with precision.scope(route.dtype):
        settle = max_evals is None and target is None
        job = limits.build_job(algo, fitness, start, budget - held, goal, settle)
        limits.check_memory(job, count, mesh)
    words = seeds.key_words(seed, count)

    with mapper(pool) as map_points:
        driver: Driver = (
            HostDriver(job, Evaluator(problem, map_points), count)
            if route.traced is None
            else CompiledDriver(job, route.traced, count, mesh)
        )
        file = None if path is None else Checkpoint(path, driver, problem, words, compiled)
        stored = None if file is None else file.load(any_seed=seed is None)
        if stored is None:
            driver.begin(words)
        else:
            driver.resume(stored)
        halt = supervise(driver, problem, callback, file, Progress(progress, count * budget))
        raw = driver.standings()
        add_finds(raw, driver.unfinished, job.target)
        if polish and halt is None:
            add_finds(raw, polish_trials(driver, problem, raw, budget), job.target)
        add_finds(raw, [Find(0, lower, np.inf, route.noticed_calls)], job.target)
        return report(raw, driver, problem, route, halt)


def _check_flags(**flags: Any) -> None:
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {value!r}")


def _checked_jit(jit: Any, pool: Any, problem: Problem, polish: bool) -> bool | None:
    """Refuses settings that contradict each other. Workers imply the host."""
    if jit is not None:
        _check_flags(jit=jit)
    if polish and problem.noisy:
        raise ValueError("polish cannot descend a Noisy objective: leave polish out")
    if pool is None:
        return None if jit is None else bool(jit)
    if jit or problem.vectorized:
        other = "jit=True" if jit else "vectorized=True"
        raise ValueError(f"workers call f a point at a time, and {other} does not: drop one")
    return False


def _mesh(trials: int) -> Mesh:
    """All the devices, or as many of this host's as there are trials."""
    devices = jax.local_devices()[:trials] if trials < jax.device_count() else jax.devices()
    return Mesh(np.array(devices), ("devices",))
