"""A bar chart of the evaluations that each method needs on each problem."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxga.experiments._harness.cells import Cell


def draw_costs(
    ax: Any, cells: Sequence[Cell], styles: Mapping[str, tuple[str, str]], budget: int
) -> None:
    """Draws a group of bars for each problem. `styles` gives each method's label and colour.

    A cell with no success has no mean. Its bar is hatched and reaches the budget that it used up,
    so that a failure never looks cheap.
    """
    from matplotlib.ticker import EngFormatter

    problems = list(dict.fromkeys(cell.problem for cell in cells))
    methods = [method for method in styles if any(cell.method == method for cell in cells)]
    width = 0.84 / len(methods)
    for cell in cells:
        slot = methods.index(cell.method) - (len(methods) - 1) / 2
        place, colour = problems.index(cell.problem) + slot * width, styles[cell.method][1]
        if cell.mean is None:
            bar = ax.bar(place, budget, 0.92 * width, color="white", edgecolor=colour, hatch="////")
        else:
            bar = ax.bar(place, cell.mean, 0.92 * width, color=colour, yerr=cell.stderr)
        if cell.successes < cell.trials:
            ax.bar_label(bar, [cell.solved_share], fontsize=8)
    ax.set_xticks(range(len(problems)), problems)
    ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    ax.margins(y=0.1)


def label_costs(figure: Any, cells: Sequence[Cell], styles: Mapping[str, tuple[str, str]]) -> None:
    """Adds one legend and one axis label for all the bars on a figure."""
    from matplotlib.patches import Patch

    keys = [
        Patch(label=label, color=colour)
        for method, (label, colour) in styles.items()
        if any(cell.method == method for cell in cells)
    ]
    if any(cell.mean is None for cell in cells):
        label = "never solved within the budget"
        keys.append(Patch(label=label, facecolor="white", edgecolor="0.4", hatch="////"))
    if any(cell.successes < cell.trials for cell in cells):
        keys.append(Patch(label="k/n: only k of n trials solved", color="white"))
    columns = min(len(keys), int(figure.get_figwidth() / 1.9))
    figure.legend(handles=keys, fontsize="small", loc="outside lower center", ncols=columns)
    figure.supylabel("mean evaluations (lower is better)", fontsize="medium")
