"""Table 4 of the unbiased-crossover paper: how the width of the strip matters on Schwefel."""

from collections.abc import Sequence

import numpy as np

from jaxga.experiments._harness import Cell, Experiment, Settings, Table, Task
from jaxga.experiments._unbiased import comparison
from jaxga.experiments._unbiased.comparison import Published
from jaxga.experiments._unbiased.setup import (
    BUDGET,
    FUNCTIONS,
    POPULATION,
    evaluations_to_solve,
    paper_chc,
)

# By ε, as a share of the box's width.
_PUBLISHED = {
    "0.025": Published(30333.3, 316.4),
    "0.05": Published(31320.0, 369.7),
    "0.1": Published(32886.7, 514.0),
    "0.2": Published(38460.0, 898.8),
    "0.4": Published(117186.6, 8845.8),
}


def _measure(task: Task) -> Cell:
    function = FUNCTIONS[task.problem]
    lower = np.full(function.dim, function.lower)
    algo = paper_chc("extended", lower, function.upper, clip=False, extension=float(task.method))
    return task.cell(*evaluations_to_solve(task, function, algo), _PUBLISHED[task.method].mean)


def _row(cell: Cell) -> list[str]:
    published = _PUBLISHED[cell.method]
    volume = (1 + float(cell.method)) ** FUNCTIONS[cell.problem].dim
    return [
        cell.method,
        f"{volume:.1f}",
        *comparison.columns(cell, published, ",.0f"),
        comparison.deviation(cell, published),
    ]


def _tables(cells: Sequence[Cell], settings: Settings) -> list[Table]:
    rows = [_row(cell) for cell in cells]
    notes = [
        "ε is a share of the box's width; volume is the extended space's over the box's.",
        "Fitted: a mutation that leaves the range is discarded.",
        f"Fitted: counts leave out the first {POPULATION} evaluations, and a blend counts as one.",
        f"A trial fails if it has not found the optimum within {BUDGET:,} calls.",
        comparison.agreement_note("mean"),
        *comparison.verdict(cells, rows),
    ]
    header = ["ε", "volume", *comparison.HEADER, "deviation"]
    return [Table("Table 4: evaluations to find Schwefel's optimum", header, rows, notes)]


EXPERIMENT = Experiment(
    name="table4",
    summary="Unbiased crossover, Table 4: five extension rates on Schwefel",
    problems=("schwefel",),
    methods=tuple(_PUBLISHED),
    trials=lambda problem, full: 30,
    measure=_measure,
    tables=_tables,
)

if __name__ == "__main__":
    EXPERIMENT.main()
