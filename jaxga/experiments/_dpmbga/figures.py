"""Figures 2 to 6 of the DPMBGA paper, from whichever of their cells were measured."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxga.experiments._dpmbga.cells import ARCHIVE_FUNCTIONS, BUDGET, EDGES, FUNCTIONS, MODELS
from jaxga.experiments._harness import Cell, Settings, find
from jaxga.experiments._harness.bars import draw_costs, label_costs

# A label, an Okabe-Ito colour and a line style.
_STYLES = {
    "model1": ("model 1 (PCA)", "#E69F00", "-"),
    "model2": ("model 2 (no PCA)", "#56B4E9", "-"),
    "model3": ("model 3 (half PCA)", "#0072B2", "-"),
    "undx-mgg": ("UNDX + MGG", "#D55E00", "--"),
    "erase10": ("model 1, erased", "#009E73", "--"),
    "bem": ("model 3, mirrored", "#CC79A7", "--"),
}
_EVALUATIONS = "evaluations (millions)"


def figures(cells: Sequence[Cell], settings: Settings) -> dict[str, Any]:
    """Returns Matplotlib figures by file name."""
    drawn = {
        "models": _models(cells),
        "undx-mgg": _curves(cells, FUNCTIONS, "model3", "undx-mgg"),
        "renewal": _renewal(cells),
        "erasing": _curves(cells, ARCHIVE_FUNCTIONS, "model1", "erase10"),
        "edges": _curves(cells, tuple(EDGES), "model3", "bem"),
    }
    return {name: figure for name, figure in drawn.items() if figure is not None}


def _panels(count: int, width: float = 4.0) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    rows = 1 if count < 4 else 2
    columns = -(-count // rows)
    figure = Figure(figsize=(width * columns, 3.3 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _models(cells: Sequence[Cell]) -> Any:
    found = [cell for cell in cells if cell.problem in FUNCTIONS and cell.method in MODELS]
    if not found:
        return None
    figure, (axes,) = _panels(1, width=9.5)
    styles = {model: _STYLES[model][:2] for model in MODELS}
    draw_costs(axes, found, styles, BUDGET)
    label_costs(figure, found, styles)
    axes.set_title("Evaluations that DPMBGA needs to reach the optimum")
    return figure


def _curves(cells: Sequence[Cell], problems: Sequence[str], usual: str, variant: str) -> Any:
    problems = [name for name in problems if find(cells, name, variant)]
    if not problems:
        return None
    figure, panels = _panels(len(problems))
    for axes, problem in zip(panels, problems, strict=True):
        for cell in filter(None, (find(cells, problem, method) for method in (usual, variant))):
            label, colour, line = _STYLES[cell.method]
            label = f"{label}: {cell.solved_share} solved"
            axes.semilogy(*_points(cell, "curve"), line, color=colour, label=label)
        axes.set(xlabel=_EVALUATIONS, ylabel="median best value")
        axes.locator_params(axis="x", nbins=5)
        axes.legend(fontsize=8, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
        axes.set_title(problem, pad=34)
    return figure


def _renewal(cells: Sequence[Cell]) -> Any:
    found = [cell for name in ARCHIVE_FUNCTIONS if (cell := find(cells, name, "model1"))]
    if not found:
        return None
    figure, panels = _panels(len(found))
    for axes, cell in zip(panels, found, strict=True):
        axes.plot(*_points(cell, "renewal"), color=_STYLES["model1"][1])
        axes.set(title=f"{cell.problem}, model 1", xlabel=_EVALUATIONS, ylim=(-0.2, 8.2))
        axes.set_ylabel("new archive points per generation")
    return figure


def _points(cell: Cell, name: str) -> tuple[Any, Any]:
    return np.divide(cell.details[name]["nfev"], 1e6), cell.details[name]["value"]
