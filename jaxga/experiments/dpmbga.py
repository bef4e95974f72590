"""Table 2 of the DPMBGA paper (Hiroyasu et al., 2003), and its three further studies."""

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
from jaxga.experiments._harness import (
    Cell,
    Experiment,
    Settings,
    Table,
    contrast,
    find,
    listed,
    pairs_of,
)

_HEADER = ("problem", "method", "solved", "evaluations", "stderr", "median best")
_ABOUT = (
    'Hiroyasu, Miki, Sano, Shimosaka, Tsutsui and Dongarra (2003), "Distributed probabilistic '
    'model-building genetic algorithm" (DPMBGA), split a population into islands. Each one draws '
    "children from a normal distribution fitted to its best members. To follow coupled variables, "
    "it may first rotate them by a principal component analysis (PCA) of an archive of its best.",
    "The paper's Table 2 compares PCA on every island (model1), on none (model2) and on half "
    "(model3). Rastrigin and Schwefel have many minima and independent variables. Rosenbrock and "
    "Ridge have coupled variables, and Griewank has both many minima and coupling.",
)
_TABLE_2_NOTES = (
    f"Fitted, since the paper does not say: success is f ≤ {TARGET:g} within {BUDGET:,} "
    "evaluations, and each generation offers an island's better half to its archive.",
    "Evaluations are means over the solved trials. The paper gives its own only as a chart.",
)
# A title, problems, methods and notes.
_STUDIES = (
    (
        "Against UNDX + MGG (the paper's Figure 3)",
        FUNCTIONS,
        ("model3", "undx-mgg"),
        "undx-mgg is unimodal normal distribution crossover in the minimal generation gap model. "
        "Published: DPMBGA does better on every function.",
        "MGG has 50 members on Rosenbrock and Ridge, and 300 on the rest. Assumed: its 100 "
        "crossovers make 200 children, which are clipped to the box.",
    ),
    (
        f"Erasing the archive every {ERASE_INTERVAL} generations (the paper's Figures 4 and 5)",
        ARCHIVE_FUNCTIONS,
        ("model1", "erase10"),
        "Published: the archive goes stale on Rastrigin, where erasing helps. On Rosenbrock it "
        "keeps changing, and erasing harms.",
        "Assumed: the first population counts towards the migration interval, so each erasure "
        "comes just after a migration. The paper does not say, and the counts depend on it.",
    ),
    (
        "An optimum at the edge: clipping against mirroring (the paper's Table 3 and Figure 6)",
        tuple(EDGES),
        ("model3", "bem"),
        "Published: clipping does better on every function.",
        "bem is model3 with boundary extension by mirroring: genes may leave the box, and are "
        f"reflected back for evaluation. Assumed: their range is {BEM_EXTENSION:.0%} wider than "
        "the box, and they are clipped to it.",
    ),
)


def _row(cell: Cell) -> list[str]:
    best = np.median(cell.details["best"])
    return [
        cell.problem,
        cell.method,
        *cell.columns(",.0f"),
        f"≤ {TARGET:g}" if best <= TARGET else f"{best:.3g}",
    ]


def _tables(cells: Sequence[Cell], settings: Settings) -> list[Table]:
    tables = []
    if rows := [[*_row(c), f"{c.published}/20"] for c in cells if c.published is not None]:
        title = "Trials that reach the optimum (the paper's Table 2)"
        tables.append(Table(title, (*_HEADER, "published"), rows, _TABLE_2_NOTES, labels=2))
    for title, problems, methods, *notes in _STUDIES:
        found = [cell for p in problems for m in methods if (cell := find(cells, p, m))]
        if any(cell.published is None for cell in found):
            tables.append(Table(title, _HEADER, [_row(cell) for cell in found], notes, labels=2))
    return tables


def _findings(cells: Sequence[Cell], settings: Settings) -> list[str]:
    findings = []
    for model in MODELS:
        if own := [cell for cell in cells if cell.method == model and cell.published is not None]:
            failed = [cell.problem for cell in own if not cell.mostly_solved]
            rest = f", and fails {listed(failed)}" if failed else ""
            count = f"{len(own) - len(failed)} of {len(own)} functions"
            findings.append(f"{model} solves {count} in most trials{rest}.")
    if compared := [cell for cell in cells if cell.published is not None]:
        same = sum(cell.mostly_solved == (cell.published > 10) for cell in compared)
        findings.append(f"On solved or failed, {same} of {len(compared)} results match the paper.")
    return [
        *findings,
        *contrast("Against UNDX + MGG, model3", pairs_of(cells, "model3", "undx-mgg")),
        *contrast("With its archive erased, model1", pairs_of(cells, "erase10", "model1")),
        *contrast("Against mirroring, clipping", pairs_of(cells, "model3", "bem")),
    ]


EXPERIMENT = Experiment(
    name="dpmbga",
    summary="DPMBGA (Hiroyasu et al., 2003), Table 2: three models; --full adds three studies",
    about=_ABOUT,
    problems=(*FUNCTIONS, *EDGES),
    methods=tuple(PROBLEMS_OF),
    trials=lambda problem, full: 20 if full else 2,
    measure=measure,
    tables=_tables,
    findings=_findings,
    figures=figures,
    has_cell=lambda problem, method: problem in PROBLEMS_OF[method],
    by_default=lambda problem, method: problem in FUNCTIONS and method in MODELS,
    work_order=lambda problem, method: problem in EDGES or method not in MODELS,
)

if __name__ == "__main__":
    EXPERIMENT.main()
