"""`minimize` itself, which checks its arguments and joins the parts."""

import os
from collections.abc import Callable
from typing import Literal

from jax.typing import DTypeLike
from jaxtyping import ArrayLike, PyTree

from jaxga._evaluate.workers.pool import Workers
from jaxga._objective import Args, Objective
from jaxga._problem.bounds import Bounds
from jaxga._problem.constraints import Constraints
from jaxga._problem.seeds import Seed
from jaxga._problem.variables import Boundary
from jaxga._search import polish as polishing
from jaxga._search.arguments import read_plan
from jaxga._search.attempt import Attempt
from jaxga._search.measuring import search_under_noise
from jaxga._search.methods import Method
from jaxga._search.report import report
from jaxga._search.result import MinimizeResult
from jaxga._search.routing import solve
from jaxga._search.verifying import seeks_noise, verified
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
    constraints: Constraints = None,
    trials: int = 1,
    jit: bool | None = None,
    vectorized: bool = False,
    has_aux: bool = False,
    workers: Workers = None,
    polish: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[..., object] | None = None,
    progress: bool = True,
    dtype: DTypeLike | None = None,
    noisy: bool = False,
    batch_size: int | None = None,
    asynchronous: bool = False,
    timeout: float | None = None,
    on_error: Literal["raise", "skip"] = "raise",
    keep_evaluations: bool = False,
) -> MinimizeResult:
    """Searches a box for the global minimum of any Python or JAX function.

    `fun`, `maxcv` and `success` rest on your own calls at the returned `x`. Ctrl-C ends the search
    and returns the best point so far.

    The objective:
        f: `f(x, *args)` returns one number; NaN ranks last. It may be wrapped in `Constrained`,
            `Noisy` or `Separable`.
        args: Further arguments of f.
        maximize: Seeks the highest value. `fun`, `target` and `history` keep f's own sign.
        constraints: A function of x whose values must be ≤ 0, one of SciPy's constraints, or a
            list of these. A feasible point beats any other. Equalities hold within 1e-6.
        noisy: Seeks the least expected value. `fun` is then a mean of fresh calls, with `stderr`.
        vectorized: Whether f takes one point a row, and returns one value a row.
        has_aux: Whether f returns `(value, aux)`. `result.aux` is then aux at `result.x`.

    The variables:
        bounds: A (lower, upper) pair a variable, an (n, 2) array or `scipy.optimize.Bounds`; a dict
            of pairs, `Real`, `Integer`, `Choice` and `Permutation`; or a tuple of two arrays or
            pytrees, `(lower, upper)`. x is shaped like them. Given `x0`, a side may be infinite.
        x0: A point, or several along a leading axis, to evaluate first.
        integrality: Marks the variables that take whole numbers.
        step: Restricts each variable to the multiples of its step; 0 leaves it continuous.
        periodic: Marks the variables, such as angles, whose two bounds are the same point.
        log: Marks the positive variables that span decades, and so are searched by logarithm.

    When to stop:
        max_evals: The most calls of f in each trial. The default is 10,000 a variable, and at
            least 50,000. With neither this nor a target, "auto" also stops once it has settled.
        max_time: Ends the search after this many seconds, compiling included.
        target: Ends a trial once f is this good at a feasible point.
        callback: Gets a result with `x`, `fun`, `nfev` and `nit` as the search goes, and stops
            it by returning true or raising `StopIteration`.

    How to search:
        method: "auto", "chc", "mgg", "emgg", "dpmbga", "bes", "ga", "jgg", "g3", "de", "es",
            "openes", or a function that builds an algorithm from a space.
        boundary: What a step across a bound does: "clip", "reflect", "resample", "mirror",
            "torus", "quotient" or "extended".
        seed: An int, a NumPy generator or a JAX key. Without one, every call differs.
        trials: The number of independent runs, which are made as one batch.
        polish: Ends each trial with a quasi-Newton descent in the bounds, inside its budget.

    Where f runs:
        batch_size: The points that are evaluated together. By default it rises to the number of
            workers, and for compiled code on an accelerator to a width that fills the device.
        jit: True compiles f, and False calls it from the host with float64 NumPy points. By
            default, f is compiled if it returns JAX arrays and its compiled form agrees with it.
        dtype: The search's precision. The default is float64, whatever JAX's setting, except for
            float32 pytrees, on a TPU, and for JAX code that is another function in float64.
        workers: Calls f in this many processes (−1 for every core), on a
            `concurrent.futures.Executor`, or through a `map` function.
        asynchronous: Gives a free worker a new point at once. Such a run does not repeat by seed.

    Slow and fragile objectives:
        timeout: The seconds after which one call of f counts as failed.
        on_error: "raise" ends the search at a failed call, with the result so far as
            `error.result`. "skip" counts it in `result.nfail` and goes on.
        checkpoint: A file that is written as the search goes. A rerun resumes from it.
        keep_evaluations: Whether to return every call, as columns in `result.evaluations`.
        progress: Whether to show a bar in a terminal or a notebook.

    >>> import jaxga
    >>> def rosenbrock(x):
    ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> result = jaxga.minimize(rosenbrock, [(-5, 5), (-5, 5)], seed=0)
    >>> result.x.round(6), result.success
    (array([1., 1.]), True)
    """
    plan = read_plan(**locals())
    return solve(plan, search_under_noise if plan.problem.noisy else _search)


def _search(attempt: Attempt) -> MinimizeResult:
    plan, reserve = attempt.plan, int(seeks_noise(attempt))
    if plan.polish:
        reserve = polishing.reserve(attempt.budget, attempt.algo.space.dim, bool(attempt.route))
    attempt.open(reserve, plan.target)
    summary = attempt.run()
    if plan.polish:
        attempt.polish(summary)
    return report(attempt, summary, *verified(attempt, summary))
