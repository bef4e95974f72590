"""One search by a given route, from its start or its checkpoint to its end."""

import collections

import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxga._engine.job import Job
from jaxga._engine.records import Offer
from jaxga._engine.result import Status
from jaxga._evaluate.host import Evaluator
from jaxga._objective import BatchObjective, Differentiable, Objective, score_shapes
from jaxga._problem import precision
from jaxga._search import limits, polish
from jaxga._search.asynchronous import AsynchronousStepper
from jaxga._search.checkpoint.saving import Checkpoint, open_checkpoint
from jaxga._search.compiled import CompiledStepper
from jaxga._search.hosted.stepper import HostedStepper, host_device
from jaxga._search.loop import Halt, drive
from jaxga._search.plan import Plan
from jaxga._search.progress import Progress
from jaxga._search.routes import CALLS_TO_CHECK_A_POINT, Route
from jaxga._search.stepper import Stepper, Summary
from jaxga.algorithms.base import Algorithm, margin_count, offered
from jaxga.algorithms.portfolio.first_descents import begins_with_descents
from jaxga.spaces import Extended


class Attempt:
    """A search on the host, or with a `route` in compiled code: `open` it, then `run` it.

    Attributes:
        evaluator: Calls the user's own functions, which on a compiled route only check.
        budget: The calls that each trial may make.
        halt: What ended the search early, if anything did.
    """

    stepper: Stepper

    def __init__(self, plan: Plan, evaluator: Evaluator, route: Route | None, resume: bool) -> None:
        self.plan, self.evaluator, self.route, self._resume = plan, evaluator, route, resume
        self.dtype = plan.host_dtype if route is None else route.dtype
        self.algo = plan.algorithm(self.dtype, route is not None)
        self.objective: Objective | None = None
        if route is None:
            self._margins = (
                plan.stored.margins if resume and plan.stored else 0
            ) or evaluator.expected_margins()
        else:
            self.objective = f = route.traced.objective(plan.problem, self.dtype)
            self._margins = margin_count(score_shapes(f, self.dtype))
            if not (
                plan.problem.noisy
                or isinstance(f, BatchObjective)
                or isinstance(self.algo.space, Extended)
            ):
                self.objective = Differentiable(f=f)
        # A callback in compiled code sees the calls that check it, so they count.
        self._seen_calls = (
            route.seen_calls + CALLS_TO_CHECK_A_POINT if route and route.seen_calls else 0
        )
        self.budget = plan.budget - self._seen_calls
        self.halt: Halt | None = None
        self.checkpoint: Checkpoint | None = None
        self.resumed = False

    def open(self, reserve: int, target: float | None) -> None:
        """Begins or resumes the search. It spares `reserve` calls a trial, if a batch fits."""
        plan, mesh = self.plan, self.plan.mesh if self.route else _mesh_of(host_device())
        reserve = min(reserve, max(0, self.budget - limits.batch_cost(self.algo, self.objective)))
        job = self._job(
            self.algo, plan.problem.variables.x0, self.budget - reserve, target, plan.settle
        )
        with precision.scope(self.dtype):
            limits.check_memory(job, plan.trials, mesh)
        self.stepper = self._stepper(job, mesh, range(plan.trials))
        self.checkpoint = open_checkpoint(plan, self.stepper, self.evaluator, self.route)
        stored = None if self.checkpoint is None else self.checkpoint.load(self._resume)
        self.resumed = stored is not None
        if stored is None:
            self.stepper.begin(plan.words)
        else:
            self.stepper.resume(stored)
        self.evaluator.has_begun = True
        spent = np.zeros(plan.trials, int) if stored is None else stored.state.nfev
        if (failures := self.evaluator.dispatcher.failures) is not None and stored is not None:
            failures.any_succeeded |= bool((stored.state.best_fitness < np.inf).any())
        self._allow_retries(dict(enumerate((job.max_evals - spent).tolist())))

    def run(self) -> Summary:
        """Searches until every trial ends or something halts them, and says how they stand."""
        plan = self.plan
        progress = Progress(plan.progress, plan.trials * self.budget)
        self.halt = drive(self.stepper, plan, plan.callback, self.checkpoint, progress)
        summary, failures = self.stepper.summary(), self.evaluator.dispatcher.failures
        if failures is not None and self.halt is None:
            failures.raise_unless_any_succeeded()
        summary.nfev[0] += self._seen_calls + self.evaluator.dispatcher.abandon()
        if self.checkpoint is not None:
            self.checkpoint.add_kept_points(summary)
        return summary

    def polish(self, summary: Summary) -> None:
        """Descends from each trial's feasible best point, as one more job in the same loop."""
        plan, compiled = self.plan, self.route is not None
        mesh = _mesh_of(plan.mesh.local_devices[0])
        with precision.scope(self.dtype):
            space = plan.problem.variables.space("clip", self.dtype)
        for trial in np.flatnonzero(np.isfinite(plan.problem.values(summary.fitness))).tolist():
            left = self.budget - int(summary.nfev[trial])
            if (
                self.halt is not None
                or left < 2
                or summary.fitness[trial] <= self.stepper.job.target
            ):
                continue
            algo = polish.Polish(space, left, compiled)
            job = self._job(algo, summary.x[trial], left - (not compiled), plan.target, False)
            job = job.replace(stop=Partial(algo.settled))
            stepper = self._stepper(job, mesh, range(trial, trial + 1))
            stepper.begin(plan.words[:1])
            self._allow_retries({trial: job.max_evals})
            self.halt = drive(stepper, plan, started=True)
            polished = stepper.summary()
            summary.consider(trial, polished.x[0], polished.fitness[0])
            summary.nfev[trial] += polished.nfev[0]
            if polished.status[0] == Status.TARGET:
                summary.status[trial] = Status.TARGET
            elif self.halt is not None:
                summary.status[trial] = Status.RUNNING
        if self.checkpoint is not None:
            self.checkpoint.save(summary)

    def _allow_retries(self, calls_left: dict[int, int]) -> None:
        if (failures := self.evaluator.dispatcher.failures) is not None:
            failures.calls_left = collections.Counter(calls_left)

    def _job(
        self,
        algo: Algorithm,
        x0: np.ndarray | None,
        budget: int,
        target: float | None,
        settle: bool,
    ) -> Job:
        offer = Offer(self._margins, gradients=isinstance(self.objective, Differentiable))
        algo = self._offered(algo, offer)
        with precision.scope(self.dtype):
            job = limits.build_job(algo, self.objective, x0, budget, target, settle)
        return job.replace(margins=self._margins)

    def _offered(self, algo: Algorithm, offer: Offer) -> Algorithm:
        follows_noise = self.plan.problem.noisy and begins_with_descents(algo)
        return algo if follows_noise else offered(algo, offer)

    def _stepper(self, job: Job, mesh: Mesh, trials: range) -> Stepper:
        if self.plan.asynchronous and job.algo._takes_any_points:
            return AsynchronousStepper(job, self.evaluator, self.plan.parallel_calls, self._offered)
        if self.route is None:
            return HostedStepper(job, self.evaluator, trials, self.plan.settle, self._offered)
        return CompiledStepper(job, len(trials), mesh, self.plan.deadline.is_set)


def _mesh_of(device: object) -> Mesh:
    return Mesh(np.array([device]), ("devices",))
