"""Turns measured cells into the sentences under "What this run shows"."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxga.experiments._harness.cells import Cell, anova_p, find

_LEVEL = 0.05


def listed(names: Iterable[str]) -> str:
    """Joins names as "a, b and c"."""
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last


def pairs_of(cells: Sequence[Cell], method: str, rival: str) -> list[tuple[Cell, Cell]]:
    """The cells of two methods, for each problem on which both were measured."""
    return [
        (cell, other)
        for cell in cells
        if cell.method == method and (other := find(cells, cell.problem, rival))
    ]


def lead(cell: Cell, rival: Cell) -> int:
    """Returns 1 if `cell` is clearly better, −1 if `rival` is, and 0 if this run cannot tell.

    Solving most trials beats not doing so. Between two cells that do, the lower mean wins if a
    t-test puts the difference beyond chance.
    """
    if not (cell.mostly_solved and rival.mostly_solved):
        return cell.mostly_solved - rival.mostly_solved
    if min(cell.successes, rival.successes) < 2:
        return 0
    p = anova_p([cell, rival])  # It is None here only if neither cell's values vary at all.
    if p is not None and p >= _LEVEL:
        return 0
    return int(np.sign(np.mean(rival.solved_values) - np.mean(cell.solved_values)))


def contrast(subject: str, pairs: Sequence[tuple[Cell, Cell]], *, counts: bool = True) -> list[str]:
    """Returns one sentence on how each pair's first cell fares, or none if there is no pair.

    `subject` opens the sentence. `counts` says that the values are evaluations, not values of f.
    """
    outcomes: dict[str, list[str]] = {}
    for cell, rival in sorted(pairs, key=lambda pair: -lead(*pair)):
        outcome, detail = _outcome(cell, rival, counts)
        outcomes.setdefault(outcome, []).append(cell.problem + detail)
    clauses = [f"{outcome} {listed(problems)}" for outcome, problems in outcomes.items()]
    return [f"{subject} {'; it '.join(clauses)}."] if clauses else []


def _outcome(cell: Cell, rival: Cell, counts: bool) -> tuple[str, str]:
    ahead = lead(cell, rival)
    if not (cell.mostly_solved and rival.mostly_solved):
        verb = {1: "solves", 0: "also fails", -1: "fails"}[ahead]
        return verb, f" ({cell.solved_share} trials against {rival.solved_share})"
    if not ahead:
        return "is not clearly different on", ""
    if not (counts and cell.mean and rival.mean):
        return "is better on" if ahead > 0 else "is worse on", ""
    ratio = (rival.mean / cell.mean) ** ahead
    detail = f"{ratio:.2f}×" if ratio < 1.05 else f"{ratio:.1f}×"
    if (cell.successes, rival.successes) != (cell.trials, rival.trials):
        detail += f", solving {cell.solved_share} against {rival.solved_share}"
    return "is faster on" if ahead > 0 else "is slower on", f" ({detail})"
