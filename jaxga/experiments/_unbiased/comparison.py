"""A measured mean beside a published one, and whether the two agree."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from jaxga.experiments._harness import Cell, Table, anova_p, listed

HEADER = ("trials", "mean", "stderr", "published", "stderr", "agrees")


class Published(NamedTuple):
    """A published mean and its standard error."""

    mean: float
    stderr: float
    rounding: float = 0.0  # Half a unit of the mean's last digit.
    optimum: float = 0.0  # The least value possible.


def agreement_note(scale: str) -> str:
    """States the rule of `agrees`. `scale` says what |published mean − optimum| is called."""
    return (
        "A mean agrees if it differs from the published one by at most 3 combined standard errors "
        f"plus 5% of the published {scale}."
    )


def agrees(cell: Cell, published: Published | None) -> bool | None:
    """Applies the rule of `agreement_note`. It is None where a figure is missing."""
    if published is None or cell.mean is None or cell.stderr is None:
        return None
    noise = 3 * math.hypot(cell.stderr, published.stderr) + published.rounding
    return abs(cell.mean - published.mean) <= noise + 0.05 * abs(published.mean - published.optimum)


def columns(cell: Cell, published: Published | None, style: str) -> list[str]:
    """The entries under `HEADER`, with numbers in the format `style`."""
    return [
        *cell.columns(style),
        "n/a" if published is None else format(published.mean, style),
        "" if published is None else f"± {published.stderr:{style}}",
        {True: "yes", False: "no", None: ""}[agrees(cell, published)],
    ]


def deviation(cell: Cell, published: Published) -> str:
    """How far the measured mean lies above the published one, in percent."""
    return "" if cell.mean is None else f"{(cell.mean - published.mean) / abs(published.mean):+.1%}"


def anova_table(cells: Sequence[Cell], published: Mapping[str, float]) -> Table:
    """Tests on each problem whether the methods' means differ, beside the published p-values."""
    rows = [
        [problem, f"{p:.2e}", f"{theirs:.2e}"]
        for problem, theirs in published.items()
        if (p := anova_p([cell for cell in cells if cell.problem == problem])) is not None
    ]
    note = "A p-value near 0 means that the methods differ by more than chance."
    header = ["problem", "p-value", "published"]
    return Table("Do the methods differ? (one-way ANOVA)", header, rows, [note])


def verdict(cells: Sequence[Cell], published: Callable[[Cell], Published | None]) -> list[str]:
    """Counts the means that agree with the paper's, and names those that do not."""
    judged = {f"{cell.problem}/{cell.method}": agrees(cell, published(cell)) for cell in cells}
    missed = [name for name, agreed in judged.items() if agreed is False]
    compared = sum(agreed is not None for agreed in judged.values())
    if not compared:
        return ["No mean can be judged against the paper's: that takes two successful trials."]
    rest = f" Not reproduced: {listed(missed)}." if missed else ""
    return [f"{compared - len(missed)} of {compared} means agree with the paper's.{rest}"]


def failures(cells: Sequence[Cell], budget: int | None = None) -> list[str]:
    """Counts the failed trials, if there are any."""
    failed = sum(cell.trials - cell.successes for cell in cells)
    how = f"found no optimum within {budget:,} evaluations" if budget else "gave no value"
    total = sum(cell.trials for cell in cells)
    return [f"{failed} of {total} trials {how}. Means are over the rest."] if failed else []
