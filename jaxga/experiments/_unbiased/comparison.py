"""A measured mean beside a published one, and whether the two agree."""

import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from jaxga.experiments._harness import Cell, anova_p

HEADER = ("trials", "mean", "stderr", "published", "stderr", "agrees")


class Published(NamedTuple):
    """A mean and its standard error. `rounding` is half a unit of the mean's last digit."""

    mean: float
    stderr: float
    rounding: float = 0.0


def agreement_note(scale: str) -> str:
    """States the rule of `agrees`. `scale` names |published mean − optimum|."""
    return f"Agrees: within 3 combined standard errors, plus 5% of the published {scale}."


def agrees(cell: Cell, published: Published | None, optimum: float = 0.0) -> bool | None:
    """Applies the rule of `agreement_note`. It is None where a figure is missing."""
    if published is None or cell.mean is None or cell.stderr is None:
        return None
    noise = 3 * math.hypot(cell.stderr, published.stderr) + published.rounding
    return abs(cell.mean - published.mean) <= noise + 0.05 * abs(published.mean - optimum)


def columns(cell: Cell, published: Published | None, style: str, optimum: float = 0.0) -> list[str]:
    """The entries under `HEADER`, with numbers in the format `style`."""
    return [
        f"{cell.successes}/{cell.trials}",
        "failed" if cell.mean is None else format(cell.mean, style),
        "" if cell.stderr is None else f"± {cell.stderr:{style}}",
        "n/a" if published is None else format(published.mean, style),
        "" if published is None else f"± {published.stderr:{style}}",
        {True: "yes", False: "no", None: ""}[agrees(cell, published, optimum)],
    ]


def deviation(cell: Cell, published: Published) -> str:
    """The measured mean's excess over the published one, as a share of the latter's size."""
    return "" if cell.mean is None else f"{(cell.mean - published.mean) / abs(published.mean):+.1%}"


def p_value(cells: Sequence[Cell]) -> str:
    """The p-value of a one-way ANOVA across cells."""
    p = anova_p(cells)
    return "n/a" if p is None else f"{p:.2e}"


def verdict(cells: Sequence[Cell], rows: Sequence[Sequence[str]]) -> list[str]:
    """Counts the rows that agree, names those that do not, and counts failed trials."""
    pairs = zip(cells, rows, strict=True)
    missed = [f"{cell.problem}/{cell.method}" for cell, row in pairs if "no" in row]
    agreed = sum("yes" in row for row in rows)
    lines = []
    if agreed or missed:
        lines.append(f"{agreed} of the {agreed + len(missed)} cells compared agree.")
    if missed:
        lines.append(
            textwrap.fill(f"Not reproduced: {', '.join(missed)}.", 96, break_on_hyphens=False)
        )
    if failed := sum(cell.trials - cell.successes for cell in cells):
        lines.append(f"{failed} trials failed. Means are over the rest.")
    return lines
