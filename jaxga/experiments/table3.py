"""Table 3 of the unbiased-crossover paper: evaluations to find the optimum."""

import argparse
from collections.abc import Sequence

import numpy as np

from jaxga.experiments._harness import Cell, Experiment, Settings, Table, Task, anova_p
from jaxga.experiments._unbiased.setup import (
    BUDGET,
    FUNCTIONS,
    METHODS,
    evaluations_to_solve,
    in_one_program,
    paper_chc,
)

# Means in the order of FUNCTIONS.
_PUBLISHED = {
    "blx": (8320.0, 45980.0, 57073.3, 40166.7, 303866.7, 107513.3),
    "box": (2986.7, 74213.3, 40833.3, 43693.3, 50486.7, 74266.7),
    "quotient": (2866.7, 29953.3, 40306.7, 44333.3, 39906.7, 81413.3),
    "extended": (1246.7, 32886.7, 34326.7, 45513.3, 29073.3, 88426.7),
}
_TSUTSUI_GOLDBERG = (6520.6, 32243.0, 32094.9, 37113.6, 129488.9, 101852.2)
_PUBLISHED_P = (8.31e-75, 3.75e-44, 2.00e-116, 4.39e-20, 7.00e-142, 2.12e-8)
_COLUMN = {name: column for column, name in enumerate(FUNCTIONS)}

_REPAIRS = {
    "paper": "clipped on f3, m-sphere and m-rastrigin, and discarded on the rest. The paper\n"
    "states no rule; this one was fitted to its table. Compare --repair clip and --repair discard.",
    "clip": "clipped on every function.",
    "discard": "discarded on every function.",
}


def _add_flags(parser: argparse.ArgumentParser) -> None:
    text = "what happens to a mutation that leaves the range (default: paper, a fitted rule)"
    parser.add_argument("--repair", choices=_REPAIRS, default="paper", help=text)


def _measure(task: Task) -> Cell:
    function, repair = FUNCTIONS[task.problem], task.settings.options["repair"]
    clip = function.on_boundary if repair == "paper" else repair == "clip"
    algo = paper_chc(task.method, np.full(function.dim, function.lower), function.upper, clip=clip)
    published = _PUBLISHED[task.method][_COLUMN[task.problem]]
    return task.cell(*evaluations_to_solve(task, function, in_one_program(algo)), published)


def _row(cell: Cell, best: float) -> list[str]:
    names = [cell.problem, cell.method, f"{cell.successes}/{cell.trials}"]
    if cell.mean is None:
        return [*names, "failed", "", "", f"{cell.published:,.0f}", ""]
    return [
        *names,
        f"{cell.mean:,.0f}",
        "" if cell.stderr is None else f"± {cell.stderr:,.0f}",
        f"{cell.mean / best - 1:.1%}",
        f"{cell.published:,.0f}",
        f"{cell.mean / cell.published - 1:+.1%}",
    ]


def _tables(cells: Sequence[Cell], settings: Settings) -> list[Table]:
    rows, tests = [], []
    for problem, column in _COLUMN.items():
        if group := [cell for cell in cells if cell.problem == problem]:
            best = min([_TSUTSUI_GOLDBERG[column], *(cell.mean for cell in group if cell.mean)])
            rows += [_row(cell, best) for cell in group]
            p = anova_p(group)
            tests.append(
                [problem, "n/a" if p is None else f"{p:.2e}", f"{_PUBLISHED_P[column]:.2e}"]
            )
    repair = settings.options["repair"]
    notes = [
        f"Repair rule: {repair}. A mutation that leaves the range is {_REPAIRS[repair]}",
        "%-gap is to the function's lowest mean, here or in Tsutsui and Goldberg's study.",
    ]
    if failed := sum(cell.trials - cell.successes for cell in cells):
        notes.append(f"{failed} trials failed within {BUDGET:,} calls. Means are over the rest.")
    header = ["problem", "method", "solved", "mean", "stderr", "%-gap", "published", "deviation"]
    return [
        Table("Table 3: evaluations to find the optimum", header, rows, notes, labels=2),
        Table("One-way ANOVA across the methods", ["problem", "p-value", "published"], tests),
    ]


EXPERIMENT = Experiment(
    name="table3",
    summary="Unbiased crossover, Table 3: four crossovers on six functions",
    problems=tuple(FUNCTIONS),
    methods=METHODS,
    trials=lambda problem, full: 30,
    measure=_measure,
    tables=_tables,
    add_flags=_add_flags,
    work_order=lambda problem, method: (METHODS.index(method), FUNCTIONS[problem].dim == 20),
)

if __name__ == "__main__":
    EXPERIMENT.main()
