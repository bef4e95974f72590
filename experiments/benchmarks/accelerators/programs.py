"""The programs whose steps are counted, each lowered for devices that need not exist."""

from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxga
from jaxga._engine import trials as _trials
from jaxga._engine.job import Job
from jaxga._search import programs as minimize_programs
from jaxga.experiments._unbiased import setup as table3

from .contestants import EVOSAX, OURS, contestant, rastrigin

TRIALS = 1024
_BUDGET = 100_000
_ISLANDS = 256


class Program(NamedTuple):
    lowered: jax.stages.Lowered
    batch: int  # The points that a step of one trial evaluates.
    trials: int  # The trials, or islands, on one device.


def _mesh(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), ("devices",))


def _placed(shapes: Any, mesh: Mesh, *axes: str) -> Any:
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), shapes)


def _first_trials(job: Job, count: int, mesh: Mesh) -> Any:
    shapes = jax.eval_shape(jax.vmap(job.begin), np.zeros((count, 2), np.uint32))
    return _placed(shapes, mesh, "devices")


def _under_vmap(name: str, devices: Sequence[Any]) -> Program:
    trial, batch, _ = contestant(name, rastrigin, _BUDGET)
    keys = _placed(np.zeros((TRIALS, 2), np.uint32), _mesh(devices[:1]))
    return Program(jax.jit(jax.vmap(trial)).lower(keys), batch, TRIALS)


def _behind_run_trials(job: Job, count: int, devices: Sequence[Any]) -> Program:
    mesh = _mesh(devices[:1])
    trials = _first_trials(job, count, mesh)
    lowered = _trials.compiled_advance(job, mesh).lower(job, trials, 16, _BUDGET, mesh, count)
    return Program(lowered, job.algo.batch_size, count)


def _run_trials(devices: Sequence[Any]) -> Program:
    job = Job.checked(OURS["CHC"](), rastrigin, max_evals=_BUDGET, target=1e-6)
    return _behind_run_trials(job, TRIALS, devices)


def _minimize(name: str, devices: Sequence[Any]) -> Program:
    """The default method with one trial, as a plain call of `minimize` runs it."""
    job = Job.checked(OURS[name](), rastrigin, max_evals=_BUDGET)
    trials = _first_trials(job, 1, _mesh(devices[:1]))
    lowered = jax.jit(minimize_programs.advance_one).lower(job, trials, 16, _BUDGET)
    return Program(lowered, job.algo.batch_size, 1)


def _table3(devices: Sequence[Any]) -> Program:
    """The one program that serves all four methods on the 20-variable functions."""
    jobs = []

    def note_job(algo: jaxga.Algorithm, f: Any, **limits: Any) -> Any:
        jobs.append(Job.checked(algo, f, **limits))
        return SimpleNamespace(candidates=0, success=False)

    function = table3.FUNCTIONS["rastrigin"]
    lower = np.full(function.dim, function.lower)
    algo = table3.in_one_program(table3.paper_chc("extended", lower, function.upper, clip=False))
    table3.evaluations_to_solve(SimpleNamespace(run=note_job), function, algo)
    return _behind_run_trials(jobs[0], 30, devices)


def _islands(devices: Sequence[Any]) -> Program:
    """One run of CHC islands on a fixed ring, spread over all four devices."""
    island, mesh = OURS["CHC"](), _mesh(devices)
    algo = jaxga.Islands(island, _ISLANDS, ring="fixed", mesh=mesh)
    run = jax.jit(lambda key: jaxga.run(algo, rastrigin, key, max_evals=_ISLANDS * _BUDGET).fun)
    lowered = run.lower(_placed(np.zeros(2, np.uint32), mesh))
    return Program(lowered, island.batch_size, _ISLANDS // mesh.size)


PROGRAMS: dict[str, Callable[[Sequence[Any]], Program]] = {
    **{name: partial(_under_vmap, name) for name in (*EVOSAX, *OURS)},
    "run_trials": _run_trials,
    "minimize": partial(_minimize, "Portfolio"),
    "minimize-wide": partial(_minimize, "Portfolio-wide"),
    "table3": _table3,
    "islands": _islands,
}
