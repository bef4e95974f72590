"""Table 3 of the unbiased-crossover paper (Yoon et al., 2011): evaluations to find the optimum."""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxga.experiments._harness import (
    Cell,
    Experiment,
    Settings,
    Table,
    Task,
    contrast,
    lead,
    listed,
)
from jaxga.experiments._harness.bars import draw_costs, label_costs
from jaxga.experiments._unbiased import comparison, wording
from jaxga.experiments._unbiased.setup import (
    BUDGET,
    CENTRE,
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
_PUBLISHED_P = (8.31e-75, 3.75e-44, 2.00e-116, 4.39e-20, 7.00e-142, 2.12e-8)
_COLUMN = {name: column for column, name in enumerate(FUNCTIONS)}
_GLUED = ("quotient", "extended")
_CLOSE = 0.1
_STYLES = {
    "blx": ("blx (plain box)", "#E69F00"),
    "box": ("box (plain box)", "#D55E00"),
    "quotient": ("quotient (glued)", "#56B4E9"),
    "extended": ("extended (glued)", "#0072B2"),
}

_REPAIRS = {
    "paper": f"{wording.FITTED_REPAIR} To see how much rests on that, run --repair clip and "
    "--repair discard.",
    "clip": "As --repair asks, a mutation that leaves the range is clipped to the bound.",
    "discard": "As --repair asks, a mutation that leaves the range is discarded.",
}


def _add_flags(parser: argparse.ArgumentParser) -> None:
    text = (
        "what happens to a mutation that leaves the range. The default, paper, clips on some "
        "functions and discards on others, which is what reproduces the published table"
    )
    parser.add_argument("--repair", choices=_REPAIRS, default="paper", help=text)


def _measure(task: Task) -> Cell:
    function, repair = FUNCTIONS[task.problem], task.settings.options["repair"]
    clip = function.on_boundary if repair == "paper" else repair == "clip"
    algo = paper_chc(task.method, np.full(function.dim, function.lower), function.upper, clip=clip)
    published = _PUBLISHED[task.method][_COLUMN[task.problem]]
    return task.cell(*evaluations_to_solve(task, function, in_one_program(algo)), published)


def _best(cells: Sequence[Cell]) -> Cell:
    """The fastest cell, among those that solve most trials if any does."""
    return min(cells, key=lambda cell: (not cell.mostly_solved, cell.mean or np.inf))


def _row(cell: Cell, best: Cell) -> list[str]:
    start = [cell.problem, cell.method, *cell.columns(",.0f")]
    if not (cell.mean and best.mean):
        return [*start, "", f"{cell.published:,.0f}", ""]
    cost = "fastest" if cell is best else f"{cell.mean / best.mean:.2f}×"
    return [*start, cost, f"{cell.published:,.0f}", f"{cell.mean / cell.published - 1:+.1%}"]


def _groups(cells: Sequence[Cell]) -> dict[str, list[Cell]]:
    return {name: group for name in FUNCTIONS if (group := [c for c in cells if c.problem == name])}


def _tables(cells: Sequence[Cell], settings: Settings) -> list[Table]:
    groups = _groups(cells)
    rows = [_row(cell, _best(group)) for group in groups.values() for cell in group]
    header = ["problem", "method", "solved", "mean", "stderr", "cost", "published", "deviation"]
    notes = [
        "Lower is better. A cost of 2× is twice the evaluations of the fastest method on that "
        "function. Deviation compares our mean with the published one.",
        _REPAIRS[settings.options["repair"]],
        wording.FITTED_COUNTS,
    ]
    return [
        wording.methods_table(cells),
        wording.functions_table(cells),
        Table("Evaluations to find the optimum", header, rows, notes, labels=2),
        comparison.anova_table(cells, dict(zip(FUNCTIONS, _PUBLISHED_P, strict=True))),
    ]


def _gluing(cells: Sequence[Cell], settings: Settings) -> list[str]:
    """Compares the best glued method with the best plain one, by where the optimum lies."""
    pairs = [
        (_best(glued), _best(plain))
        for group in _groups(cells).values()
        if (glued := [cell for cell in group if cell.method in _GLUED])
        and (plain := [cell for cell in group if cell.method not in _GLUED])
    ]
    central = [pair for pair in pairs if FUNCTIONS[pair[0].problem].optimum == CENTRE]
    outer = [pair for pair in pairs if pair not in central]
    subject = "the best glued method, set against the best plain one,"
    findings = [
        *contrast(f"With the optimum in or near a corner, {subject}", outer),
        *contrast(f"With the optimum at the centre, {subject}", central),
    ]
    wins = [sum(lead(*pair) > 0 for pair in group) for group in (outer, central)]
    if outer and central and wins == [len(outer), 0]:
        findings.append(
            "So gluing pays when the optimum is far from the centre. When it is central, the plain "
            "box's pull toward the centre does no harm, and gluing gains nothing."
        )
    elif outer and central:
        findings.append(
            f"So gluing clearly wins on {wins[0]} of {len(outer)} functions with an outlying "
            f"optimum, and on {wins[1]} of {len(central)} with a central one."
        )
    corner_wins = any(FUNCTIONS[a.problem].on_boundary and lead(a, b) > 0 for a, b in outer)
    if corner_wins and settings.options["repair"] != "discard":
        findings.append(
            "The wins in a corner come with clipped mutations, which put genes exactly on the "
            "bound. The library's own glued spaces wrap a mutation around, and lack that help."
        )
    return findings


def _findings(cells: Sequence[Cell], settings: Settings) -> list[str]:
    far = [cell for cell in cells if not cell.mean or abs(cell.mean / cell.published - 1) > _CLOSE]
    agreement = (
        f"{len(cells) - len(far)} of {len(cells)} means are within {_CLOSE:.0%} of the paper's"
    )
    if far and len(far) <= len(cells) / 2:
        agreement += f"; the rest are {listed(f'{c.problem}/{c.method}' for c in far)}"
    return [*_gluing(cells, settings), f"{agreement}.", *comparison.failures(cells, BUDGET)]


def _figures(cells: Sequence[Cell], settings: Settings) -> dict[str, Any]:
    from matplotlib.figure import Figure

    groups = sorted(_groups(cells).items(), key=lambda item: FUNCTIONS[item[0]].optimum == CENTRE)
    figure = Figure((max(7.5, 1.9 * len(groups)), 3.8), layout="constrained")
    for place, (name, group) in enumerate(groups, 1):
        ax = figure.add_subplot(1, len(groups), place)
        draw_costs(ax, group, _STYLES, BUDGET)
        ax.set_xticks([0], [f"{name}\noptimum {FUNCTIONS[name].optimum}"], fontsize="small")
    label_costs(figure, cells, _STYLES)
    figure.suptitle("Evaluations that CHC needs to find the optimum (after Yoon et al., 2011)")
    return {"evaluations": figure}


EXPERIMENT = Experiment(
    name="table3",
    summary="Unbiased crossover (Yoon et al., 2011), Table 3: four crossovers on six functions",
    about=(
        wording.PAPER,
        "The paper's Table 3 counts the evaluations that one genetic algorithm (CHC, with 400 "
        "members) needs to find the optimum, with two plain and two glued crossovers.",
    ),
    problems=tuple(FUNCTIONS),
    methods=METHODS,
    trials=lambda problem, full: 30,
    measure=_measure,
    tables=_tables,
    findings=_findings,
    figures=_figures,
    add_flags=_add_flags,
    work_order=lambda problem, method: (METHODS.index(method), FUNCTIONS[problem].dim == 20),
)

if __name__ == "__main__":
    EXPERIMENT.main()
