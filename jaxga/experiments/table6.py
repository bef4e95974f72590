"""Table 6 of the unbiased-crossover paper (Yoon et al., 2011): eight CEC 2005 functions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxga.experiments._harness import Cell, Experiment, Settings, Table, Task, contrast, pairs_of
from jaxga.experiments._unbiased import cec2005, comparison, wording
from jaxga.experiments._unbiased.cec2005 import DIM, FUNCTIONS
from jaxga.experiments._unbiased.comparison import Published
from jaxga.experiments._unbiased.fixed_budget import (
    COUNTING_NOTES,
    REAL_HEADER,
    REAL_NOTE,
    best_after,
    real_columns,
)
from jaxga.experiments._unbiased.setup import paper_chc

_METHODS = ("box", "quotient", "extended")
_EVALUATIONS = 100_000
_RESTART_TOLERANCE = 1e-5

# Mean and standard error in the order of _METHODS, then the ANOVA's p-value.
_PUBLISHED = {
    "sphere": (((2.13e4, 2.20e2), (5.67e3, 1.65e2), (4.35e3, 1.64e2)), 2.94e-82),
    "schwefel": (((2.27e4, 2.05e2), (1.52e4, 3.58e2), (1.77e4, 3.75e2)), 1.69e-27),
    "elliptic": (((1.72e8, 4.94e6), (4.89e7, 1.63e6), (5.16e7, 1.71e6)), 1.13e-42),
    "noisy-schwefel": (((2.44e4, 1.76e2), (1.55e4, 3.56e2), (1.82e4, 3.45e2)), 2.81e-33),
    "rosenbrock": (((4.52e9, 9.59e7), (1.19e9, 4.17e7), (1.02e9, 3.40e7)), 6.12e-59),
    "griewank": (((932, 14.1), (222, 8.71), (173, 5.93)), 5.60e-73),
    "rastrigin": (((-188, 1.06), (-253, 1.60), (-257, 1.53)), 4.00e-55),
    "weierstrass": (((115, 0.222), (129, 0.259), (117, 0.771)), 7.32e-40),
}


def _published(problem: str, method: str) -> Published:
    return Published(
        *_PUBLISHED[problem][0][_METHODS.index(method)], optimum=FUNCTIONS[problem].bias
    )


def _options(flags: dict[str, Any]) -> dict[str, Any]:
    cec2005.suite()  # Says at once if the package is missing.
    return flags


def _measure(task: Task) -> Cell:
    upper = np.full(DIM, FUNCTIONS[task.problem].bound)
    algo = paper_chc(task.method, -upper, upper, clip=None, restart_tolerance=_RESTART_TOLERANCE)
    published = _published(task.problem, task.method).mean
    return best_after(task, algo, cec2005.objective(task.problem), _EVALUATIONS, published)


def _row(cell: Cell) -> list[str]:
    published = _published(cell.problem, cell.method)
    style = ".2e" if published.mean > 1000 else ".1f"
    return [
        cell.problem,
        cell.method,
        *comparison.columns(cell, published, style),
        comparison.deviation(cell, published),
        *real_columns(cell, style),
    ]


def _tables(cells: Sequence[Cell], settings: Settings) -> list[Table]:
    notes = [
        "Lower is better. The functions are CEC 2005's F1 to F4, F6, F7, F9 and F11.",
        "The paper calls their matrices orthogonal, but those of griewank and weierstrass are not.",
        "Fitted to the paper's figures: CHC restarts a population that has stopped changing, and "
        "we also count it as unchanged when its values differ by at most "
        f"{_RESTART_TOLERANCE:g} of the worst one's size.",
        *COUNTING_NOTES,
        REAL_NOTE,
        comparison.agreement_note("gap to the optimum"),
    ]
    title = f"Best value after {_EVALUATIONS:,} evaluations, without mutation"
    header = ["problem", "method", *comparison.HEADER, "deviation", *REAL_HEADER]
    return [
        wording.methods_table(cells),
        Table(title, header, [*map(_row, cells)], notes, labels=2),
        comparison.anova_table(cells, {problem: p for problem, (_, p) in _PUBLISHED.items()}),
    ]


def _findings(cells: Sequence[Cell], settings: Settings) -> list[str]:
    return [
        *contrast("Against box, quotient", pairs_of(cells, "quotient", "box"), counts=False),
        *contrast("Against box, extended", pairs_of(cells, "extended", "box"), counts=False),
        *comparison.verdict(cells, lambda cell: _published(cell.problem, cell.method)),
        *comparison.failures(cells),
    ]


EXPERIMENT = Experiment(
    name="table6",
    summary="Unbiased crossover (Yoon et al., 2011), Table 6: eight CEC 2005 functions",
    about=(
        wording.PAPER,
        "The paper's Table 6 runs one genetic algorithm (CHC) with crossover alone on eight "
        f"functions of the CEC 2005 benchmark. They have {DIM} variables, and their optima are "
        "shifted away from the centre.",
    ),
    problems=tuple(FUNCTIONS),
    methods=_METHODS,
    trials=lambda problem, full: 30,
    measure=_measure,
    tables=_tables,
    findings=_findings,
    options=_options,
)

if __name__ == "__main__":
    EXPERIMENT.main()
