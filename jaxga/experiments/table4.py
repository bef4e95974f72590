"""Table 4 of the unbiased-crossover paper (Yoon et al., 2011): the width of the strip."""

from collections.abc import Sequence

import numpy as np

from jaxga.experiments._harness import Cell, Experiment, Settings, Table, Task, lead
from jaxga.experiments._unbiased import comparison, wording
from jaxga.experiments._unbiased.comparison import Published
from jaxga.experiments._unbiased.setup import (
    BUDGET,
    FUNCTIONS,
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
    notes = [
        "Volume is that of the box with its strips, over that of the box alone.",
        "Fitted to the paper's figures: a mutation that leaves the range is discarded.",
        wording.FITTED_COUNTS,
        comparison.agreement_note("mean"),
    ]
    header = ["ε", "volume", *comparison.HEADER, "deviation"]
    return [Table("Evaluations to find Schwefel's optimum", header, [*map(_row, cells)], notes)]


def _findings(cells: Sequence[Cell], settings: Settings) -> list[str]:
    findings, solved = [], [cell for cell in cells if cell.mostly_solved]
    if len(solved) > 1:
        narrow, wide = solved[0], solved[-1]
        effect = {1: "slows", 0: "does not clearly change", -1: "speeds up"}[lead(narrow, wide)]
        findings.append(
            f"A wider strip {effect} the search: it takes {narrow.mean:,.0f} evaluations at "
            f"ε = {narrow.method}, and {wide.mean:,.0f} at ε = {wide.method}."
        )
    verdict = comparison.verdict(cells, lambda cell: _PUBLISHED[cell.method])
    return [*findings, *verdict, *comparison.failures(cells, BUDGET)]


EXPERIMENT = Experiment(
    name="table4",
    summary="Unbiased crossover (Yoon et al., 2011), Table 4: five widths of the extended strip",
    about=(
        wording.PAPER,
        "Their extended method joins the bounds through a strip, ε times as wide as the box, in "
        "which f is interpolated so that it does not jump. The paper's Table 4 asks what a wider "
        "strip costs on Schwefel's function in 10 variables, whose optimum is near a corner.",
    ),
    problems=("schwefel",),
    methods=tuple(_PUBLISHED),
    trials=lambda problem, full: 30,
    measure=_measure,
    tables=_tables,
    findings=_findings,
)

if __name__ == "__main__":
    EXPERIMENT.main()
