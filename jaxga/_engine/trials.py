"""Many independent runs as one stacked tensor, sharded over devices.

An accelerator steps all of its trials at once. A CPU steps only as many as fit its cache, called
*lanes*: when one of those trials ends, a waiting trial takes its place, so a trial that has ended
costs no more time. When fewer trials remain than lanes, the spare lanes repeat work.
"""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxga import _checks
from jaxga._engine.job import Job, Trial
from jaxga._engine.ranking import DEFAULT_RANKING
from jaxga._engine.result import Result, Status
from jaxga._kernels.platforms import only_forms, per_platform
from jaxga._kernels.xla import put_rows, take_rows
from jaxga._runtime import compiling, devices
from jaxga._runtime.compiling import Effort
from jaxga.algorithms.base import State

_GENES_IN_CPU_CACHE = 6000  # Lanes beyond this make a CPU slower, not faster.
_FEWEST_USEFUL_LANES = 4  # Fewer run no faster than one lane, which compiles a third sooner.
_MOST_GENES_OF_SHORT_STEP = 50_000  # Up to here, a device loses by waiting for other threads.
SECONDS_PER_CHUNK = 0.2  # The host regains control this often, for progress and Ctrl-C.
_MOST_STEPS_OF_CHUNK = 2**16  # f may get costlier than it was when the last chunk was timed.
_WORKING_COPIES = 8  # Batch-sized temporaries of a step, as a share of a trial's state.


def trial_shapes(job: Job, resumed: State | None = None) -> Trial:
    """Returns the shapes and dtypes of one trial, without building it."""
    first_trial = compiling.jit(_first_trial)  # Only for its cache of traces.
    return first_trial.eval_shape(job, np.zeros(2, np.uint32), resumed)


def trial_bytes(job: Job, resumed: State | None = None) -> int:
    """Estimates the memory that one trial needs while it steps."""
    leaves = jax.tree.leaves(trial_shapes(job, resumed))
    return _WORKING_COPIES * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)


def piece_size(
    job: Job, mesh: Mesh, count: int, max_memory: float | None = None, resumed: State | None = None
) -> int:
    """The trials to hold at once: a multiple of the devices, and the same for every piece."""
    if max_memory is None:
        max_memory = devices.memory_bytes(mesh) / 2
    allowed = _checks.number("max_memory", max_memory, 0)
    needed = trial_bytes(job, resumed)
    if needed > allowed:
        raise ValueError(
            f"one trial needs about {needed / 1e6:,.1f} MB, but {allowed / 1e6:,.1f} MB are "
            "allowed on a device: use a smaller population, or raise max_memory"
        )
    each = math.ceil(count / mesh.size)
    return mesh.size * math.ceil(each / math.ceil(each / (allowed // needed)))


def begin_trials(
    job: Job, words: np.ndarray, mesh: Mesh, size: int, states: State | None = None
) -> Trial:
    """Returns `size` stacked trials: one for each row of `words`, then padding that never runs.

    With `states`, each trial goes on from its own.
    """
    rows = np.arange(size)
    repeated = jax.tree.map(lambda leaf: leaf[rows % len(words)], (words, states))
    padded = *repeated, rows < len(words)
    begin = compiling.jit(_begin, Effort.LIGHT, _platform(mesh), static_argnames="mesh")
    return begin(job, *devices.shard(padded, mesh), mesh)


def chunks(
    job: Job,
    trials: Trial,
    mesh: Mesh,
    until: int | None = None,
    seconds: float = SECONDS_PER_CHUNK,
) -> Iterator[tuple[Trial, int]]:
    """Steps trials to their ends, or to step `until`, and yields them with the number left.

    Each yield uses up the arrays of the one before. Results do not depend on where chunks end.
    """
    algo = job.algo
    lanes = len(trials.status) // mesh.size
    if job.calls_host:
        lanes = 1  # A spare lane would call f for nothing.
    elif _platform(mesh) == "cpu":
        genes = algo.batch_size * algo.space.dim
        fit = _GENES_IN_CPU_CACHE // genes
        most = 1 if algo.trials_diverge or fit < _FEWEST_USEFUL_LANES else fit
        lanes = math.ceil(lanes / math.ceil(lanes / most))
    program = compiled_advance(job, mesh)
    return paced(
        lambda *work: program(job, *work, mesh, lanes),
        trials,
        1 if seconds < SECONDS_PER_CHUNK else 8,
        until,
        seconds,
    )


def paced(
    program: Callable[[Trial, int, int], tuple[Trial, Array]],
    trials: Trial,
    steps: int,
    until: int | None,
    seconds: float,
) -> Iterator[tuple[Trial, int]]:
    """Calls `program(trials, steps, until)` while any trial is live, fitting `steps` to a clock."""
    limit = np.iinfo(trials.state.nit.dtype).max if until is None else until
    running = 1
    while running:
        started = time.perf_counter()
        trials, live = program(trials, steps, limit)
        running = int(devices.to_host(live).sum())
        growth = min(seconds / (time.perf_counter() - started), 16)
        steps = min(max(1, int(steps * growth)), _MOST_STEPS_OF_CHUNK)
        yield trials, running


def trial_results(job: Job, trials: Trial, count: int, keep_state: bool = False) -> Result:
    """Returns the results of the first `count` trials, on the host."""
    if not keep_state and job.algo._ranking is DEFAULT_RANKING:  # Others may read the search.
        trials = trials.replace(state=trials.state.replace(search=None, asked=None))
    result = job.result(jax.tree.map(lambda leaf: leaf[:count], devices.to_host(trials)))
    return result if keep_state else result.replace(state=None)


def _platform(mesh: Mesh) -> str:
    return mesh.devices.flat[0].platform


def _forms_for(mesh: Mesh) -> Any:
    return only_forms("cpu" if _platform(mesh) == "cpu" else "accelerator")


def _on_each_device(fn: Callable[..., Any], mesh: Mesh, shared: int, sharded: int) -> Any:
    split = PartitionSpec(mesh.axis_names[0])
    specs = (PartitionSpec(),) * shared + (split,) * sharded
    return jax.shard_map(fn, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)


def _first_trial(job: Job, words: Any, state: State | None) -> Trial:
    return job.begin(words) if state is None else job.resume(words, state)


def _begin(job: Job, words: Array, states: State | None, real: Array, mesh: Mesh) -> Trial:
    def begin(job: Job, words: Array, states: State | None, real: Array) -> Trial:
        trials = jax.vmap(partial(_first_trial, job))(words, states)
        return trials.replace(status=jnp.where(real, trials.status, np.int32(Status.STOPPED)))

    with _forms_for(mesh):
        return _on_each_device(begin, mesh, 1, 3)(job, words, states, real)


def compiled_advance(job: Job, mesh: Mesh) -> Any:
    """Returns `advance` under `jit`, with the effort that the job deserves."""
    algo, effort = job.algo, job.effort
    short = effort != Effort.FULL and algo.batch_size * algo.space.dim <= _MOST_GENES_OF_SHORT_STEP
    return compiling.jit(
        advance,
        effort,
        _platform(mesh),
        split_kernels=not (short and len(mesh.local_devices) > 1),
        static_argnames=("mesh", "lanes"),
        donate_argnames="trials",
    )


def advance(
    job: Job, trials: Trial, steps: int, until: int, mesh: Mesh, lanes: int
) -> tuple[Trial, Array]:
    """Takes up to `steps` steps of `lanes` trials on each device. Marks those with more to do."""

    def on_device(job: Job, steps: Array, until: Array, trials: Trial) -> tuple[Trial, Array]:
        in_lanes = partial(_advance_lanes, lanes)
        together = in_lanes if job.calls_host else _advance_together
        trials = per_platform(job, steps, until, trials, cpu=in_lanes, accelerator=together)
        return trials, trials.live(until)

    with _forms_for(mesh):
        return _on_each_device(on_device, mesh, 3, 1)(job, steps, until, trials)


def _advance_together(job: Job, steps: Array, until: Array, trials: Trial) -> Trial:
    if len(trials.status) == 1:  # Without `vmap`, a conditional runs only the branch that it takes.
        trial = job.advance_by(jax.tree.map(itemgetter(0), trials), steps, until)
        return jax.tree.map(itemgetter(None), trial)
    return jax.vmap(lambda trial: job.advance_by(trial, steps, until))(trials)


def _advance_lanes(lanes: int, job: Job, steps: Array, until: Array, trials: Trial) -> Trial:
    def live(trials: Trial) -> Array:
        return trials.live(until)

    def step_lanes(carry: tuple[Array, Trial]) -> tuple[Array, Trial]:
        left, active = carry
        return left - 1, (job.step if lanes == 1 else jax.vmap(job.step))(active)

    def until_one_ends(carry: tuple[Array, Trial]) -> tuple[Array, Trial]:
        left, trials = carry
        waiting = live(trials)
        chosen = jnp.argmax(waiting)
        if lanes > 1:  # Spare lanes repeat a live trial, and write back the same values.
            rows = jnp.nonzero(waiting, size=lanes, fill_value=-1)[0]
            chosen = jnp.where(rows < 0, chosen, rows)
        active = jax.tree.map(lambda leaf: take_rows(leaf, chosen), trials)
        left, active = lax.while_loop(
            lambda carry: (carry[0] > 0) & live(carry[1]).all(), step_lanes, (left, active)
        )
        return left, jax.tree.map(lambda old, new: put_rows(old, chosen, new), trials, active)

    _, trials = lax.while_loop(
        lambda carry: (carry[0] > 0) & live(carry[1]).any(), until_one_ends, (steps, trials)
    )
    return trials
