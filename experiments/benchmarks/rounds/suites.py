"""The problems of each suite, which count rounds. Their packages load only on use."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..quality.suites import TARGETS, Finished, share_of_targets, trajectory


class Problem:
    """A function of a round's points that keeps the score, so that no solver reports its own.

    `errors` holds the lowest value of each round, less the optimum.
    """

    def __init__(self, f, lower, upper, *, optimum=0.0, goal=-np.inf):
        self.lower, self.upper = np.array(lower, float), np.array(upper, float)
        self._f, self._optimum, self.goal = f, optimum, goal

    def begin(self, width, rounds):
        self.width, self.round, self.errors = width, 0, np.full(rounds, np.inf)

    def __call__(self, points):
        """Evaluates one round, and raises `Finished` after the last or at the goal."""
        if len(points) > self.width or np.any((points < self.lower) | (points > self.upper)):
            raise ValueError("a round must hold at most `width` points, all within the bounds")
        values = np.array(self._f(points), float)
        values[np.isnan(values)] = np.inf
        self.errors[self.round] = min(self.errors[self.round], values.min() - self._optimum)
        self.round += 1
        if self.round == len(self.errors) or self.errors[self.round - 1] <= self.goal:
            raise Finished
        return values


def sbox(function, instance, dim):
    import ioh

    f = ioh.get_problem(function, instance, dim, ioh.ProblemClass.SBOX)
    box = [-5] * dim, [5] * dim
    return Problem(lambda points: f(points.tolist()), *box, optimum=f.optimum.y, goal=TARGETS[-1])


def gtop(name):
    one = trajectory(name)
    return Problem(lambda points: [one(x) for x in points], one.lower, one.upper)


class Suite(NamedTuple):
    """`problems(instance)` maps each problem's name to a function that makes it."""

    problems: Callable[[int], dict[str, Callable[[], Problem]]]
    rounds: int
    widths: tuple[int, ...]
    runs: int
    score: Callable[..., float] | None  # Of one problem's final errors. None counts the rounds.
    rivals: tuple[str, ...]


def sbox_problems(dim, functions, instance):
    return {f"f{k}": partial(sbox, k, instance, dim) for k in functions}


def gtop_problems(_instance):
    names = "Cassini1 Gtoc1 Sagas Messenger Cassini2 Rosetta Tandem MessFull"
    return {name: partial(gtop, name) for name in names.split()}


# The SBOX functions on which rounds to the last target are counted.
PLOTTED = {3: "Rastrigin", 8: "Rosenbrock", 10: "Rotated ellipsoid"}
_ALL, _RIVALS = range(1, 25), ("pycma", "de", "lbfgsb")
_FAST = ("pycma", "lbfgsb")  # In so few rounds a DE gets nowhere.
_WIDTHS = (16, 64, 256, 1024, 4096)

SUITES = {
    "sbox-10": Suite(partial(sbox_problems, 10, _ALL), 50, (64,), 3, share_of_targets, _RIVALS),
    "sbox-20": Suite(partial(sbox_problems, 20, _ALL), 60, (1024,), 1, share_of_targets, _FAST),
    "gtop": Suite(gtop_problems, 200, (256,), 5, np.median, ("pycma", "de")),
    "widths": Suite(partial(sbox_problems, 10, _ALL), 50, _WIDTHS, 1, share_of_targets, ()),
    "target": Suite(partial(sbox_problems, 10, PLOTTED), 200, _WIDTHS[:-1], 1, None, _RIVALS),
}
