"""Compares compiled code with the user's own functions, called as the user would call them.

Only rounding at the point in question excuses a difference. Values seen elsewhere never do, since a
single huge penalty would then hide every error.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._evaluate.host import CHECK_KEY, Evaluation
from jaxga._evaluate.traced import TracedProblem
from jaxga._problem import precision
from jaxga._problem.problem import Problem
from jaxga._runtime.tracing import Traced, traces_in

ROUNDINGS = 16
_PRODUCTS = frozenset({"dot_general", "conv_general_dilated"})
_NEARBY = 0.05  # Of the box's width.
_JUMP = 100  # A move that is this many times the next one along its line has crossed a jump.


def numbers_in(problem: Problem, evaluation: Evaluation) -> np.ndarray:
    """Returns what `TracedProblem.at` should: f's values, and then the margins."""
    value = np.nan if evaluation.answer is None else evaluation.answer.value
    margins = [problem.margins(evaluation.constraint_values)] if problem.limits else []
    return np.hstack([value, *margins], dtype=np.float64)


def difference(
    problem: Problem, traced: TracedProblem, own: Evaluation, found: float | None = None
) -> str | None:
    """Says how compiled code differs from the user's functions, if that could mislead a search.

    `found` is the value that a search found at that point, which then stands for compiled f.
    """
    theirs, ours = numbers_in(problem, own), traced.at(own.flat, CHECK_KEY)
    if found is not None:
        ours[0] = found
    count = problem.form.objectives or 1
    if ours.shape != theirs.shape:
        return (
            f"the constraints give {len(theirs) - count} values, and {len(ours) - count} compiled"
        )
    eps = coarsest_rounding(traced)
    with np.errstate(all="ignore"):
        same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
        if traced.dtype.itemsize > precision.users_own().itemsize:
            # The user's float32 may overflow where float64 does not, but not at a result.
            beyond = np.fmax(abs(ours), abs(own.flat).max()) > np.finfo(np.float32).max
            same |= ~np.isfinite(theirs) & (beyond | (found is None))
        gap = np.where(same, 0, abs(ours - theirs))
        allowed = eps**0.5 / 4 * np.fmin(abs(ours), abs(theirs))
        allowed = np.nan_to_num(allowed, posinf=0) + np.finfo(np.float32).tiny * (eps > 1e-10)
        if not (gap <= allowed).all() and not traced.f.calls_host:
            allowed += rounding_at(traced, own.flat, eps)
            allowed += ROUNDINGS * eps * _least_size_nearby(problem, traced, own.flat)
        wrong = np.flatnonzero(~same & ~(np.isfinite(gap) & (gap <= allowed)))
    if not len(wrong):
        return None
    at, place = wrong[0], np.array2string(own.flat, threshold=6, separator=", ")
    name = "f" if at < count else "a constraint"
    return f"at x = {place}, {name} gives {theirs[at]:.8g}, but {ours[at]:.8g} when compiled"


def coarsest_rounding(traced: TracedProblem) -> float:
    """The relative rounding of the least precise numbers on either side."""
    dtypes = {traced.dtype, precision.users_own()}
    dtypes = dtypes.union(*(part.code.dtypes for part in traces_in(traced)))
    if jax.default_backend() != "cpu" and traced.operations & _PRODUCTS:
        dtypes.add(jnp.dtype(jnp.bfloat16))  # Accelerators multiply matrices with fewer bits.
    return max(float(jnp.finfo(kind).eps) for kind in dtypes if jnp.issubdtype(kind, jnp.inexact))


def rounding_at(traced: TracedProblem, flat: np.ndarray, eps: float) -> np.ndarray:
    """How far the values move when x, and every number in the code, moves by a few roundings.

    Moving those numbers too shows large terms that cancel. A jump of f is no rounding, since
    the user would find the value from its other side, and neither is what happens beyond a jump.
    Of two opposite directions the gentler counts, since the other may climb a steep penalty.
    """

    def moved(seed: int, roundings: int) -> np.ndarray:
        generator = np.random.default_rng(seed)

        def nudged(leaf: np.ndarray) -> np.ndarray:
            if not jnp.issubdtype(leaf.dtype, jnp.floating):
                return leaf
            factor = 1 + roundings * eps * generator.standard_normal(leaf.shape)
            return (np.asarray(leaf) * factor).astype(leaf.dtype)

        code: tuple[Traced, Traced | None] = jax.tree.map(nudged, (traced.f, traced.constraints))
        return traced.replace(f=code[0], constraints=code[1]).at(nudged(flat), CHECK_KEY)

    with np.errstate(all="ignore"):
        near, far = (
            np.array([[moved(seed, n), moved(seed, -n)] for seed in range(4)]) for n in (4, 8)
        )
        first, second = abs(near - traced.at(flat, CHECK_KEY)), abs(far - near)
        moves = np.where(first <= _JUMP * second, np.minimum(3 * first, second), np.nan)
    return 2 * np.nan_to_num(np.fmin.reduce(moves, axis=1), nan=0, posinf=0).max(axis=0)


def _least_size_nearby(problem: Problem, traced: TracedProblem, flat: np.ndarray) -> np.ndarray:
    """A difference far below this would not have led a search anywhere else.

    A value counts only as far as it still changes there, since a penalty may surround the point.
    """
    steps = _NEARBY * (problem.variables.scattered(4) - flat)
    near, far = (
        np.array([traced.at(flat + share * step, CHECK_KEY) for step in steps])
        for share in (0.5, 1)
    )
    sizes = np.minimum(abs(far), 4 * abs(far - near))
    return np.nan_to_num(np.fmin.reduce(sizes), nan=0, posinf=0)


def feasible_nearby(
    problem: Problem, traced: TracedProblem, vector: np.ndarray, gaps: np.ndarray
) -> list[np.ndarray]:
    """Returns vectors ever further inside the constraints that `vector` only just meets.

    A search ends on the edge of a constraint, where the user's own rounding may put it outside.
    `gaps` are the margins by the user's call less the compiled ones.
    """
    variables, count = problem.variables, problem.form.objectives or 1
    lower, upper, step, _ = variables.searched
    start, eps = vector.astype(np.float64), coarsest_rounding(traced)
    free = np.flatnonzero((step == 0) & (start > lower) & (start < upper))

    def margins_at(vector: np.ndarray) -> np.ndarray:
        return traced.at(variables.flat_of(vector), CHECK_KEY)[count:]

    margins, slopes = margins_at(start), np.zeros((len(gaps), len(start)))
    for index in free:
        shift = np.finfo(traced.dtype).eps ** 0.5 * (
            abs(start[index]) + 1e-3 * (upper - lower)[index]
        )
        probe = start.copy()
        probe[index] += shift if start[index] + shift <= upper[index] else -shift
        slopes[:, index] = (margins_at(probe) - margins) / (probe - start)[index]
    slopes, vectors = np.nan_to_num(slopes, posinf=0, neginf=0), []
    unit = np.nan_to_num(np.maximum(abs(gaps), eps * abs(slopes) @ abs(start) / 4), posinf=0)
    norms = np.linalg.norm(slopes, axis=1)
    for depth in 2.0 ** np.arange(-1, 8):
        near = (margins > -depth * unit) & (norms > 0)
        wanted = (-depth * unit - margins)[near] / norms[near]
        move = np.linalg.lstsq(slopes[near] / norms[near, None], wanted, rcond=1e-6)[0]
        vectors.append(np.clip(start + move, lower, upper).astype(vector.dtype))
    return vectors
