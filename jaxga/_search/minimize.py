"""`minimize` itself, which checks its arguments and joins the parts."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, PyTree

from jaxga import _checks
from jaxga._evaluate.host import Map
from jaxga._evaluate.workers.pool import read_workers
from jaxga._objective import Args, Objective
from jaxga._problem import precision
from jaxga._problem.bounds import Bounds
from jaxga._problem.constraints import ConstraintLike, read_constraints
from jaxga._problem.deadline import Deadline
from jaxga._problem.problem import Problem
from jaxga._problem.seeds import Seed
from jaxga._problem.variables import read_variables
from jaxga._search import limits
from jaxga._search.checkpoint.saving import read_path, stored_search
from jaxga._search.loop import check_callback
from jaxga._search.methods import Boundary, Method
from jaxga._search.plan import Plan
from jaxga._search.result import MinimizeResult
from jaxga._search.routing import solve
from jaxga.algorithms.base import Algorithm
from jaxga.spaces import Space


def minimize(
    f: Objective,
    bounds: Bounds,
    *,
    args: Args = (),
    method: Method | Callable[[Space], Algorithm] = "auto",
    boundary: Boundary = "clip",
    seed: Seed | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    x0: PyTree[ArrayLike] | None = None,
    maximize: bool = False,
    integrality: PyTree[ArrayLike] | None = None,
    step: PyTree[ArrayLike] | None = None,
    periodic: PyTree[ArrayLike] | None = None,
    log: PyTree[ArrayLike] | None = None,
    constraints: ConstraintLike | Sequence[ConstraintLike] | None = None,
    trials: int = 1,
    jit: bool | None = None,
    vectorized: bool = False,
    has_aux: bool = False,
    workers: int | Map | None = None,
    polish: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[MinimizeResult], object] | None = None,
    progress: bool = True,
    dtype: DTypeLike | None = None,
) -> MinimizeResult:
    """Searches a box for the global minimum of any Python or JAX function.

    Ctrl-C ends the search and returns the best point so far.

    Args:
        f: `f(x, *args)` returns one number; NaN ranks last. It may be `Noisy` or `Separable`.
        bounds: A (lower, upper) pair a variable, an (n, 2) array, `scipy.optimize.Bounds`, or a
            tuple of two arrays or pytrees, `(lower, upper)`, and then x is shaped like them.
        args: Further arguments of f.
        method: "auto", "chc", "mgg", "emgg", "dpmbga", "ga", "jgg", "g3", "de", "es", "openes",
            or a function that builds an algorithm from a space.
        boundary: What a step across a bound does: "clip", "reflect", "resample", "mirror",
            "torus", "quotient" or "extended".
        seed: An int, a NumPy generator or a JAX key. Without one, every call differs.
        max_evals: The most calls of f in each trial. The default is 10,000 a variable, and at
            least 50,000. With neither this nor a target, "auto" also stops once it has settled.
        max_time: Ends the search after this many seconds, compiling included.
        target: Ends a trial once f is this good at a feasible point.
        x0: A point, or several along a leading axis, to evaluate first.
        maximize: Seeks the highest value. `fun`, `target` and `history` keep f's own sign.
        integrality: Marks the variables that take whole numbers.
        step: Restricts each variable to the multiples of its step; 0 leaves it continuous.
        periodic: Marks the variables, such as angles, whose two bounds are the same point.
        log: Marks the positive variables that span decades, and so are searched by logarithm.
        constraints: A function of x whose values must be ≤ 0, one of SciPy's constraints, or a
            list of these. A feasible point beats any other. Equalities hold within 1e-6.
        trials: The number of independent runs, which are made as one batch.
        jit: True compiles f, and False calls it from the host with float64 NumPy points. By
            default, f is compiled if it returns JAX arrays and its compiled form agrees with it.
        vectorized: Whether f takes one point a row, and returns one value a row.
        has_aux: Whether f returns `(value, aux)`. `result.aux` is then aux at `result.x`.
        workers: Calls f in this many processes (−1 for every core), or through this `map`.
        polish: Ends each trial with bounded L-BFGS, inside its budget.
        checkpoint: A file that is written as the search goes. A rerun resumes from it.
        callback: Gets a result with `x`, `fun`, `nfev` and `nit` as the search goes, and stops
            it by returning true or raising `StopIteration`.
        progress: Whether to show a bar in a terminal or a notebook.
        dtype: The search's precision. The default is float64, whatever JAX's setting, except for
            float32 pytrees, on a TPU, and for JAX code that is another function in float64.

    >>> import jaxga
    >>> def rosenbrock(x):
    ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> result = jaxga.minimize(rosenbrock, [(-5, 5), (-5, 5)], seed=0)
    >>> result.x.round(6), result.success
    (array([1., 1.]), True)
    """
    deadline = Deadline(max_time)
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    arrays = [arg for arg in args if isinstance(arg, jax.Array)]
    if _checks.is_traced(bounds, arrays, seed, x0, target, max_evals):
        raise TypeError("minimize cannot be traced: inside jit or vmap, use jaxga.run")
    _checks.function("f", f)
    if callback is not None:
        check_callback(callback)
    path = None if checkpoint is None else read_path(checkpoint)
    stored, dtype = stored_search(path), precision.read_dtype(dtype)
    variables = read_variables(
        bounds,
        x0,
        step=step,
        integrality=integrality,
        periodic=periodic,
        log=log,
        leaf_dtypes=dtype is None and (stored is None or stored.leaf_dtypes),
    )
    problem = Problem(
        f=f,
        args=args,
        variables=variables,
        sign=-1.0 if _checks.flag("maximize", maximize) else 1.0,
        constraints=read_constraints(constraints, variables.layout),
        vectorized=_checks.flag("vectorized", vectorized),
        has_aux=_checks.flag("has_aux", has_aux),
    )
    if polish and problem.noisy:
        raise ValueError("polish cannot descend a Noisy objective: leave polish out")
    if has_aux and problem.separable:
        raise ValueError("Separable's terms have no auxiliary output: drop has_aux")
    pool = read_workers(workers)
    plan = Plan(
        problem=problem,
        method=method,
        boundary=boundary,
        seed=seed,
        trials=_checks.count("trials", trials),
        budget=limits.read_budget(max_evals, variables.layout.size),
        target=None if target is None else problem.sign * _checks.number("target", target),
        settle=max_evals is None and target is None,
        deadline=deadline,
        jit=_checked_jit(jit, pool, problem),
        workers=pool,
        polish=_checks.flag("polish", polish),
        path=path,
        callback=callback,
        progress=_checks.flag("progress", progress),
        dtype=stored.dtype if dtype is None and stored is not None else dtype,
    )
    return solve(plan, stored)


def _checked_jit(jit: Any, pool: Any, problem: Problem) -> bool | None:
    """Refuses settings that contradict each other. Workers imply the host."""
    jit = None if jit is None else _checks.flag("jit", jit)
    if pool is None:
        return jit
    if jit or problem.vectorized:
        other = "jit=True" if jit else "vectorized=True"
        raise ValueError(f"workers call f a point at a time, and {other} does not: drop one")
    return False
