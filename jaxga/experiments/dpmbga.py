"""Table 2 of the DPMBGA paper, and its studies of UNDX + MGG, the archive and edge optima."""

from collections.abc import Sequence

import numpy as np

from jaxga.experiments._dpmbga.cells import (
    ARCHIVE_FUNCTIONS,
    BEM_EXTENSION,
    BUDGET,
    EDGES,
    ERASE_INTERVAL,
    FUNCTIONS,
    MODELS,
    PROBLEMS_OF,
    TARGET,
    measure,
)
from jaxga.experiments._dpmbga.figures import figures
from jaxga.experiments._harness import Cell, Experiment, Settings, Table, find

_HEADER = ("problem", "method", "solved", "evaluations", "stderr", "median best")
_TABLE_2_NOTES = (
    "Model 1 does PCA on every island, model 2 on none and model 3 on half.",
    f"Fitted, as the paper does not state them: success is f ≤ {TARGET:g} within {BUDGET:,}\n"
    "evaluations, and each generation offers an island's better half to its archive.",
    "Evaluations are means over the solved trials. The paper gives its own only as a chart.",
)
# A title, problems, methods and notes.
_STUDIES = (
    (
        "Against UNDX + MGG (Figure 3)",
        FUNCTIONS,
        ("model3", "undx-mgg"),
        "Published: DPMBGA does better on every function.",
        "MGG has 50 members on Rosenbrock and Ridge, and 300 on the rest. Assumed: its 100\n"
        "crossovers make 200 children, which are clipped to the box.",
    ),
    (
        f"Erasing the archive every {ERASE_INTERVAL} generations (Figures 4 and 5)",
        ARCHIVE_FUNCTIONS,
        ("model1", "erase10"),
        "Published: the archive goes stale on Rastrigin, where erasing helps. On Rosenbrock it\n"
        "keeps changing, and erasing harms.",
        "Assumed: the first population counts towards the migration interval, so each erasure\n"
        "comes just after a migration. The paper does not say, and the counts depend on it.",
    ),
    (
        "An optimum at the edge: clipping against BEM (Table 3 and Figure 6)",
        tuple(EDGES),
        ("model3", "bem"),
        "Published: clipping does better on every function.",
        f"Assumed: BEM's extension rate is {BEM_EXTENSION}, and it clips at its outer walls.",
    ),
)


def _row(cell: Cell) -> list[str]:
    best = np.median(cell.details["best"])
    return [
        cell.problem,
        cell.method,
        f"{cell.successes}/{cell.trials}",
        "failed" if cell.mean is None else f"{cell.mean:,.0f}",
        "" if cell.stderr is None else f"± {cell.stderr:,.0f}",
        f"≤ {TARGET:g}" if best <= TARGET else f"{best:.3g}",
    ]


def _tables(cells: Sequence[Cell], settings: Settings) -> list[Table]:
    tables = []
    if rows := [[*_row(c), f"{c.published}/20"] for c in cells if c.published is not None]:
        title = "Table 2: trials that reach the optimum"
        tables.append(Table(title, (*_HEADER, "published"), rows, _TABLE_2_NOTES, labels=2))
    for title, problems, methods, *notes in _STUDIES:
        found = [cell for p in problems for m in methods if (cell := find(cells, p, m))]
        if any(cell.published is None for cell in found):
            tables.append(Table(title, _HEADER, [_row(cell) for cell in found], notes, labels=2))
    return tables


EXPERIMENT = Experiment(
    name="dpmbga",
    summary="DPMBGA, Table 2: three models on five functions; --full adds the three studies",
    problems=(*FUNCTIONS, *EDGES),
    methods=tuple(PROBLEMS_OF),
    trials=lambda problem, full: 20 if full else 2,
    measure=measure,
    tables=_tables,
    figures=figures,
    has_cell=lambda problem, method: problem in PROBLEMS_OF[method],
    by_default=lambda problem, method: problem in FUNCTIONS and method in MODELS,
    work_order=lambda problem, method: problem in EDGES or method not in MODELS,
)

if __name__ == "__main__":
    EXPERIMENT.main()
