"""The explanations that the reports on Tables 3 to 7 share."""

from collections.abc import Sequence

from jaxga.experiments._harness import Cell, Table
from jaxga.experiments._unbiased.setup import FUNCTIONS, POPULATION

PAPER = (
    "Crossovers put children between their parents, so in a box they crowd the centre and neglect "
    'the bounds. Yoon, Kim, Moraglio and Moon (2011), "A theoretical and empirical study on '
    'unbiased boundary-extended crossover for real-valued representation", remove that bias by '
    "gluing each variable's upper bound to its lower one, so that it wraps around like an angle."
)
FITTED_REPAIR = (
    "The paper does not say what becomes of a mutation that leaves the range. We clip it to the "
    "bound where the optimum is in a corner, and discard it elsewhere. This rule is fitted: it was "
    "chosen because it reproduces the paper's figures, and it uses knowledge of the optimum."
)
FITTED_COUNTS = (
    f"Fitted to the paper's figures: the first {POPULATION} evaluations are not counted, and a "
    "value that the extended method interpolates counts as one."
)

_METHODS = {
    "blx": ("plain", "uniform in the box that its parents span, widened by half each way"),
    "box": ("plain", "uniform in the box that its parents span"),
    "quotient": ("glued", "as for box, but between its parents the short way round"),
    "extended": ("glued", "as for quotient, with a strip at the join where f is interpolated"),
}


def methods_table(cells: Sequence[Cell]) -> Table:
    """Explains the crossovers that these cells use."""
    used = {cell.method.removesuffix("-only") for cell in cells}
    rows = [[name, *words] for name, words in _METHODS.items() if name in used]
    return Table("The methods", ["method", "bounds", "a child is"], rows, labels=3)


def functions_table(cells: Sequence[Cell]) -> Table:
    """Explains the `FUNCTIONS` that these cells use."""
    rows = [
        [name, one.shape, one.optimum, str(one.dim), f"{one.lower:g} to {one.upper:g}"]
        for name, one in FUNCTIONS.items()
        if any(cell.problem == name for cell in cells)
    ]
    header = ["problem", "shape", "optimum", "variables", "range"]
    return Table("The functions", header, rows, labels=3)
