"""Runs of the unbiased-crossover paper that last a fixed number of evaluations: Tables 5 to 7."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxga
from jaxga._objective import Objective
from jaxga.experiments._harness import Cell, Task
from jaxga.experiments._unbiased.setup import POPULATION
from jaxga.experiments._unbiased.wording import FITTED_COUNTS

_MOST_CALLS = np.iinfo(np.int32).max

COUNTING_NOTES = (
    FITTED_COUNTS,
    "A trial's value is its best member's fitness, which under extended may be interpolated.",
)
REAL_HEADER = ("real best", "calls")
REAL_NOTE = (
    "Real best is the lowest value that f really returned. Calls are those of f per candidate: "
    "interpolating a candidate with k genes in the strip takes 2^k."
)


def best_after(
    task: Task,
    algo: jaxga.CHC,
    f: Objective,
    evaluations: int,
    published: float | None,
    offset: float = 0.0,
) -> Cell:
    """Measures a cell: each trial's best fitness, plus `offset`, after the paper's `evaluations`.

    The details hold each trial's real calls of f per candidate, and f at its best real point. A
    trial fails if its calls overflow their counter before it has scored all its candidates.
    """
    stop = partial(_has_scored, np.array([evaluations + POPULATION]))
    result = task.run(algo, f, max_evals=_MOST_CALLS, stop=stop, keep_state=True)
    assert result.state is not None
    return task.cell(
        np.asarray(result.state.fitness, float).min(axis=1) + offset,
        result.success,
        published,
        calls_per_candidate=result.nfev / result.candidates,
        best_real_value=np.asarray(result.fun, float) + offset,
    )


def _has_scored(count: np.ndarray, state: jaxga.State) -> Array:
    return state.candidates >= jnp.asarray(count)[0]  # An array, so budgets share a compile.


def real_columns(cell: Cell, style: str) -> list[str]:
    """The entries under `REAL_HEADER`, as means over the trials."""
    if not cell.successes:
        return ["", ""]
    value, calls = (
        np.mean(np.array(cell.details[name], float)[cell.solved])
        for name in ("best_real_value", "calls_per_candidate")
    )
    return [format(value, style), f"{calls:.1f}"]
