"""How long a search may run, when it stops, and how large it may be."""

from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxga import _checks
from jaxga._engine.job import Job, check_budget_covers_x0, checked_budget
from jaxga._engine.trials import trial_bytes
from jaxga._objective import Objective
from jaxga._runtime import devices
from jaxga.algorithms.base import Algorithm, State
from jaxga.algorithms.portfolio.first_descents import begins_with_descents
from jaxga.algorithms.starting import checked_x0

_DEFAULT_EVALS_PER_VARIABLE = 10_000
_LEAST_DEFAULT_EVALS = 50_000
_GENES_THAT_FIT = 500  # In a step of the default search. Its state is then a few MB at most.
# From this budget on, a search on the host spares one call, to see whether f repeats its value.
LEAST_BUDGET_TO_SEEK_NOISE = 1000


def read_budget(max_evals: Any, dim: int) -> int:
    """Returns the calls of f that each trial may make."""
    if max_evals is None:
        return max(_DEFAULT_EVALS_PER_VARIABLE * dim, _LEAST_DEFAULT_EVALS)
    return _checks.count("max_evals", max_evals)


def has_one_point(algo: Algorithm) -> bool:
    """Says whether every variable is pinned."""
    space = algo.space
    first, last = (space.lower, space.upper) if space.grid is None else space.grid[1:]
    return np.array_equal(first, last)


def build_job(
    algo: Algorithm,
    f: Objective | None,
    x0: np.ndarray | None,
    budget: int,
    target: float | None,
    settle: bool,
) -> Job:
    """Returns a job whose ways of stopping are all values, so that they share one program."""
    cost = batch_cost(algo, f)
    budget = checked_budget(budget, cost)
    job = Job(
        algo=algo,
        f=f,
        x0=checked_x0(algo.space, x0),
        max_evals=budget,
        target=-np.inf if target is None else target,
        stop=Partial(_settled, algo, settle) if hasattr(algo, "settled") else None,
        record=None,
        keeps_worst=True,
    )
    check_budget_covers_x0(job)
    return job.replace(max_evals=cost) if has_one_point(algo) else job


def batch_cost(algo: Algorithm, f: Objective | None) -> int:
    """The fewest calls of f that a step takes."""
    return algo.space.least_calls(f, algo.batch_size)  # type: ignore[arg-type]


def _settled(algo: Any, enabled: Array, state: State) -> Array:
    # Runs that agree on the only value that f ever gave are no evidence.
    return enabled & algo.settled(state) & (state.worst_fitness > state.best_fitness)  # type: ignore[operator]


class TooLargeError(ValueError):
    """A search would not fit in memory."""


def check_memory(job: Job, trials: int, mesh: Any) -> None:
    """Refuses a search that would take more than half of the devices' memory."""
    algo = job.algo
    if begins_with_descents(algo) and trials * algo.batch_size * algo.space.dim <= _GENES_THAT_FIT:
        return  # Finding its size takes a trace, which would delay the start of a small search.
    each = trial_bytes(job.replace(f=None))  # Without f, all objectives share one trace.
    needed, allowed = each * -(-trials // mesh.size), devices.memory_bytes(mesh) / 2
    if needed > allowed:
        fix = (
            "use fewer trials, or jaxga.run_trials, which runs them in pieces"
            if each <= allowed
            else "use a smaller population, or a method whose memory is linear, such as 'mgg'"
        )
        raise TooLargeError(
            f"trials={trials:,} of {type(job.algo).__name__} in {job.algo.space.dim:,} variables "
            f"would need about {needed / 1e9:,.1f} GB of memory, and the limit is "
            f"{allowed / 1e9:,.1f} GB, half of the device's: {fix}"
        )
