"""`run`: one search as a pure function."""

from collections.abc import Callable

from jax import Array
from jaxtyping import ArrayLike, PyTree

from jaxga._engine import resuming
from jaxga._engine.job import Job
from jaxga._engine.result import Result
from jaxga._kernels import random
from jaxga._objective import Args, Objective
from jaxga._problem.constraints import Constraints
from jaxga._runtime import compiling, meshes
from jaxga._runtime.no_gradient import without_gradient
from jaxga.algorithms.base import Algorithm, State, as_written


def run(
    algo: Algorithm,
    f: Objective,
    key: Array,
    *,
    max_evals: int,
    args: Args = (),
    constraints: Constraints = None,
    vectorized: bool = False,
    has_aux: bool = False,
    target: float | None = None,
    stop: Callable[[State], ArrayLike] | None = None,
    record: Callable[[State], PyTree[ArrayLike]] | None = None,
    x0: PyTree[ArrayLike] | None = None,
    state: State | None = None,
) -> Result:
    """Minimises a JAX function in one compiled loop. It is pure: use it in `jit`, `vmap`, `scan`.

    Under `vmap` the loop lasts as long as the slowest trial; `run_trials` avoids that.

    `jax.grad` through a run raises an error. For the gradient of the least value with respect to
    `args`, differentiate `f(jax.lax.stop_gradient(result.x), *args)`.

    Args:
        algo: An algorithm on its space.
        f: `f(x, *args)` maps a point, shaped like the bounds, to one number. It may be wrapped in
            `Separable`, `Noisy` or `Constrained`.
        key: A JAX key of any kind.
        max_evals: The most calls of f. The run ends when another batch would exceed it.
        args: Further arguments of f. New values of the same shapes cost no compile.
        constraints: A JAX function of one point whose values must be ≤ 0, one of SciPy's
            constraints, or a list of these. A feasible point beats any other.
        vectorized: Whether f takes a whole batch, one point a row, and returns a value a row.
        has_aux: Whether f returns `(value, aux)`. `result.aux` is then aux at `result.x`.
        target: Ends the run once f is at or below this value.
        stop: Ends the run once this function of the `State` is true.
        record: A function of the `State` whose results are kept in `history.recorded`.
        x0: A point, or several along a leading axis, to evaluate first. They join the population.
        state: An earlier `result.state` to go on from. With the same key, the two runs equal one
            unbroken run. `max_evals` counts from the first run's start, and `history` from here.
            Its values are trusted: for another f or other constraints, pass `x0=state.best_x`.

    >>> import jax, jaxga
    >>> algo = jaxga.CHC(jaxga.spaces.Quotient([-5, -5], [5, 5]))
    >>> f = lambda x: ((x - 4.9) ** 2).sum()
    >>> result = jaxga.run(algo, f, jax.random.key(0), max_evals=50_000, target=1e-8)
    >>> [round(x, 2) for x in result.x.tolist()], result.message
    ([4.9, 4.9], 'The target was reached.')
    """
    shapes, mesh = resuming.one_trial_of(state, x0), getattr(algo, "mesh", None)

    def inputs() -> tuple[Job, Array, State | None]:
        job = Job.checked(
            algo,
            f,
            max_evals=max_evals,
            args=meshes.fitted_to(mesh, args),
            constraints=constraints,
            vectorized=vectorized,
            has_aux=has_aux,
            target=target,
            stop=stop,
            record=record,
            x0=x0,
            state=shapes,
        )
        resuming.check_fits(job, state, shapes)
        words = random.key_words(key if mesh is None else meshes.unplaced(key))
        return meshes.fitted_to(mesh, (job, words, state))

    if mesh is not None and meshes.in_users_mesh() and (own := meshes.built_outside_mesh(inputs)):
        with meshes.outside_any_mesh():  # Islands are split best over their own mesh.
            result = _run(*own)
    else:
        own = inputs()
        with meshes.inside_mesh_of(own):
            result = _run(*own)
    return result.replace(x=as_written(algo.space, result.x))


@compiling.jit
def _run(job: Job, key: Array, state: State | None) -> Result:
    trial = job.begin(key) if state is None else job.resume(key, state)
    result = job.result(job.advance(meshes.whole_on_each_device(trial)))
    if state is not None:  # Under the caller's `jit`, a state from another box cannot be refused.
        result = result.replace(success=result.success & resuming.is_inside(job.algo.space, state))
    return without_gradient(result)
