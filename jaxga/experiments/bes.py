"""Our reading of BES beside mirroring, as the optimum moves from the centre to a corner."""

from collections.abc import Sequence

import numpy as np

import jaxga
from jaxga.algorithms.bes import BES
from jaxga.experiments._harness import (
    Cell,
    Experiment,
    Settings,
    Table,
    Task,
    contrast,
    pairs_of,
)
from jaxga.spaces import Bounded, Mirrored

_HALF_WIDTH, _TARGET, _BUDGET = 5.12, 1e-4, 50_000
# Each function with its number of variables.
_FUNCTIONS = {"sphere": (jaxga.problems.sphere, 10), "rastrigin": (jaxga.problems.rastrigin, 3)}
# How far the box is shifted from the optimum in every variable.
_SHIFTS = {"centre": 0.0, "wall": 4.5, "corner": _HALF_WIDTH}

_ABOUT = (
    "Crossovers crowd the centre of a box. Someya and Yamamura (2002) outline two cures by "
    "Tsutsui, which both let members leave it. Boundary extension by mirroring (bem) evaluates "
    "such a member at its mirror image. Boundary extension with extended selection (bes) never "
    "evaluates it, but lets a few such helpers breed. The outline has no formula or figure for "
    "bes, so ours is a reading of it, and there is nothing published to compare with.",
    "All three methods are one genetic algorithm: 100 members, random pairs, BLX-0.5 and (μ + λ) "
    "survival. In the plain box (box), children outside are drawn again and none helps.",
)


def _measure(task: Task) -> Cell:
    name, place = task.problem.split("-")
    f, dim = _FUNCTIONS[name]
    centre = np.full(dim, _SHIFTS[place])
    space = (Mirrored if task.method == "bem" else Bounded)(
        centre - _HALF_WIDTH, centre + _HALF_WIDTH
    )
    algo = BES(space) if task.method == "bes" else BES(space, helper_rate=0)
    result = task.run(algo, f, max_evals=_BUDGET, target=_TARGET)
    return task.cell(result.nfev, result.success)


def _tables(cells: Sequence[Cell], settings: Settings) -> list[Table]:
    rows = [[cell.problem, cell.method, *cell.columns(",.0f")] for cell in cells]
    notes = [
        "The sphere has 10 variables and Rastrigin 3. In every variable the optimum lies at the "
        "centre, 6% of the width from a wall, or on the wall, which is a corner.",
        f"Means are over the trials that succeed within {_BUDGET:,} evaluations.",
    ]
    header = ["problem", "method", "solved", "evaluations", "stderr"]
    return [Table(f"Evaluations to reach {_TARGET:g}", header, rows, notes, labels=2)]


def _findings(cells: Sequence[Cell], settings: Settings) -> list[str]:
    return [
        *contrast("Against the plain box, bes", pairs_of(cells, "bes", "box")),
        *contrast("Against mirroring, bes", pairs_of(cells, "bes", "bem")),
    ]


EXPERIMENT = Experiment(
    name="bes",
    summary="Our reading of BES beside mirroring: an optimum at the centre, a wall or a corner",
    about=_ABOUT,
    problems=tuple(f"{name}-{place}" for name in _FUNCTIONS for place in _SHIFTS),
    methods=("box", "bem", "bes"),
    trials=lambda problem, full: 30,
    measure=_measure,
    tables=_tables,
    findings=_findings,
)

if __name__ == "__main__":
    EXPERIMENT.main()
