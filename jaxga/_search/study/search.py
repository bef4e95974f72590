"""`Search` itself, which checks its arguments and joins the parts."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxga import _checks
from jaxga._evaluate.host import Evaluator
from jaxga._objective import Form
from jaxga._problem import seeds
from jaxga._problem.bounds import Bounds
from jaxga._problem.constraints import Constraints, read_constraints
from jaxga._problem.problem import Problem
from jaxga._problem.variables import Boundary, read_variables
from jaxga._search.arguments import read_sign
from jaxga._search.checkpoint.saving import read_path
from jaxga._search.result import MinimizeResult
from jaxga._search.study import settings, telling
from jaxga._search.study.asking import Asking
from jaxga._search.study.learner import Learner
from jaxga._search.study.ledger import Ledger
from jaxga._search.study.reporting import result_of
from jaxga._search.study.store import Event, Store, Transaction
from jaxga.algorithms.base import Algorithm
from jaxga.spaces import Space


class Search:
    """A search that you drive: ask for points, evaluate them anywhere, and tell what they gave.

    Ask for any number at any time, and tell any of them in any order, or never. Threads may share
    a search, and processes may share its checkpoint. The arguments not listed are `minimize`'s.

    Args:
        bounds: The variables, in any form that `minimize` takes.
        checkpoint: A file that holds each `ask` and `tell` before it returns. If it exists, the
            study goes on.
        max_evals: The most points that `ask` hands out.
        constraints: Functions of x, which every point from `ask` meets. Values that come from
            the evaluation itself go to `tell`.
        noisy: Whether one point may give different values. `ask` then repeats the point believed
            best now and then, and `result` gives the mean there, and its `stderr`.
        objectives: The length of each value, if there are several. `result` is then a front.
        batch_size: How many results the algorithm learns from at once. `ask` takes any count.

    >>> import jaxga
    >>> search = jaxga.Search({"heat": (20, 90), "salt": jaxga.Choice([0, 5, 9])}, seed=0)
    >>> for _ in range(10):
    ...     for x in search.ask(4):
    ...         search.tell(x, (x["heat"] - 60) ** 2 + 9 * abs(x["salt"] - 5))
    >>> round(search.result.x["heat"]), search.result.x["salt"], search.pending
    (60, 5, [])
    """

    def __init__(
        self,
        bounds: Bounds,
        *,
        seed: seeds.Seed | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        max_evals: int | None = None,
        x0: PyTree[ArrayLike] | None = None,
        maximize: bool | Sequence[bool] = False,
        constraints: Constraints = None,
        noisy: bool = False,
        objectives: int | None = None,
        method: str | Callable[[Space], Algorithm] = "auto",
        batch_size: int | None = None,
        boundary: Boundary = "clip",
        integrality: PyTree[ArrayLike] | None = None,
        step: PyTree[ArrayLike] | None = None,
        periodic: PyTree[ArrayLike] | None = None,
        log: PyTree[ArrayLike] | None = None,
    ) -> None:
        if callable(bounds):
            raise TypeError("Search takes the bounds first, and no f: you call that yourself")
        if objectives is None and np.iterable(maximize):
            objectives = len(maximize)  # type: ignore[arg-type]
        count = None if objectives is None else _checks.count("objectives", objectives, 2)
        variables = read_variables(
            bounds, x0, step=step, integrality=integrality, periodic=periodic, log=log
        )
        self._problem = problem = Problem(
            form=Form(_never_called, objectives=count),
            args=(),
            variables=variables,
            sign=read_sign(maximize, count),
            constraints=read_constraints(constraints, variables.layout.size, variables.layout),
            noisy=_checks.flag("noisy", noisy),
        )
        self._budget = None if max_evals is None else _checks.count("max_evals", max_evals)
        width = None if batch_size is None else _checks.count("batch_size", batch_size)
        self._learner = Learner(problem, method, boundary, width)
        self._evaluator, self._ledger = Evaluator(problem), Ledger(problem)
        self._lock = threading.RLock()
        self._store = None if checkpoint is None else Store(read_path(checkpoint))
        words = seeds.key_words(seed, 1)[0]
        self._settings = settings.settings_of(problem, boundary, words, self._margins_at)
        self._margins = max(map(len, self._settings["margins"]))
        self._has_seed = seed is not None
        with self._recording() as (_, events):
            if not self._ledger.events:
                events.append(self._settings)

    def ask(self, count: int = 1) -> list[Any]:
        """Returns a list of so many new points, each an x.

        The list is shorter once `max_evals` points have been handed out, or, with a warning, if no
        new feasible point can be found.
        """
        count, problem = _checks.count("count", count, 0), self._problem
        with self._lock:
            with self._recording() as (transaction, events):
                ledger = self._ledger
                if self._budget is not None:
                    count = min(count, self._budget - ledger.asked)
                if count <= 0:
                    return []
                random = np.random.default_rng([*self._settings["key"], ledger.events])
                words = random.integers(2**32, size=2, dtype=np.uint32)
                stored = transaction.snapshot if transaction else lambda: None
                proposer = self._learner.proposer(ledger, self._margins, words, stored)
                asking = Asking(problem, ledger, proposer, self._padded_margins_at, random)
                events.append(event := asking.event(count))
                if len(event["ask"]) < count:  # Now, as a filter may turn this into an error.
                    _checks.warn(
                        f"ask found only {len(event['ask'])} new points of {count}: every other "
                        "one that it tried is pending, told already, or infeasible"
                    )
                if transaction is not None:
                    transaction.replace_snapshot(ledger.events, self._learner.snapshot())
            self._learner.settle(ledger)
        return [problem.variables.layout.unflatten(np.array(each["x"])) for each in event["ask"]]

    def tell(
        self,
        x: Any,
        value: Any,
        *,
        constraints: Any = None,
        seconds: float | Sequence[float] | None = None,
        error: str | BaseException | Sequence[str | BaseException | None] | None = None,
    ) -> None:
        """Records what one point gave, or a list of points. If any is refused, none is recorded.

        Args:
            x: Any point within the bounds, asked for or not.
            value: Its value, or NaN if the evaluation failed.
            constraints: Values that the evaluation gave too, which must be ≤ 0.
            seconds: How long it took. The default is the time since its `ask`.
            error: Why it failed, for `result.evaluations`.
        """
        problem = self._problem
        entries = telling.read_entries(problem, x, value, constraints, seconds, error)
        with self._lock:
            for entry in entries:
                values = self._constraint_values(np.array(entry["x"]))
                entry["margins"] = problem.margins(values).tolist() if values else []
                entry["maxcv"] = problem.largest_violation(values)
            with self._recording() as (_, events):
                events.append(telling.matched(entries, self._ledger))

    @property
    def pending(self) -> list[Any]:
        """The points that were asked for and not told, oldest first."""
        with self._recording(writing=False):
            unflatten = self._problem.variables.layout.unflatten
            return [unflatten(asked.flat.copy()) for asked in self._ledger.pending.values()]

    @property
    def result(self) -> MinimizeResult:
        """The best point told so far, with `nfev`, `nfail` and the table `evaluations`."""
        with self._recording(writing=False):
            return result_of(self._problem, self._ledger)

    def __repr__(self) -> str:
        return f"Search({len(self._ledger.results)} told, {len(self._ledger.pending)} pending)"

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a Search cannot be pickled or copied: give it a checkpoint, and open that again with "
            "jaxga.Search(bounds, checkpoint=path)"
        )

    @contextlib.contextmanager
    def _recording(self, writing: bool = True) -> Iterator[tuple[Transaction | None, list[Event]]]:
        """Catches up with the file. Events added to the list go there first, and then count."""
        new: list[Event] = []
        with self._lock:
            if self._store is None:
                yield None, new
            else:
                with self._store.transaction(writing) as transaction:
                    for event in transaction.events_from(self._ledger.events):
                        self._take(event)
                    yield transaction, new
                    for number, event in enumerate(new, self._ledger.events):
                        transaction.append(number, event)
            for event in new:
                self._ledger.apply(event)

    def _take(self, event: Event) -> None:
        if not self._ledger.events and self._store is not None:
            if reason := settings.difference(self._problem, event, self._settings, self._has_seed):
                raise ValueError(
                    f"checkpoint {self._store.path} is from another problem ({reason}): open it "
                    "as it was made to go on, or pass another checkpoint path for a new study"
                )
            self._settings = event
        self._ledger.apply(event)

    def _constraint_values(self, flat: np.ndarray) -> list[np.ndarray]:
        return [rows[0] for rows in self._evaluator.constraint_values(flat[None])]

    def _margins_at(self, flat: np.ndarray) -> np.ndarray:
        values = self._constraint_values(flat)
        return self._problem.margins(values) if values else np.zeros(0)

    def _padded_margins_at(self, flat: np.ndarray) -> np.ndarray:
        return self._learner.padded(self._margins_at(flat))


def _never_called(x: object) -> NoReturn:
    raise AssertionError("the user calls f")
