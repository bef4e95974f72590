"""Table 5 of the unbiased-crossover paper (Yoon et al., 2011): crossover or mutation alone."""

from collections.abc import Sequence

import numpy as np
from jax import Array

import jaxga
from jaxga.experiments._harness import Cell, Experiment, Settings, Table, Task, contrast, pairs_of
from jaxga.experiments._unbiased import comparison, wording
from jaxga.experiments._unbiased.comparison import Published
from jaxga.experiments._unbiased.fixed_budget import COUNTING_NOTES, best_after
from jaxga.experiments._unbiased.setup import FUNCTIONS, paper_chc
from jaxga.mutation import HarmonicDecay, TypeII
from jaxga.spaces import Bounded

# Means, then their standard errors, in the order of FUNCTIONS.
_PUBLISHED: dict[str, tuple[tuple[float, ...], tuple[float, ...]]] = {
    "mutation-0.05": (
        (-22.72, -4164.74, 0.69, 0.74, 19.46, 19.17),
        (0.21, 2.63, 0.04, 0.04, 0.55, 0.53),
    ),
    "mutation-0.1": (
        (-23.32, -4174.86, 0.50, 0.73, 17.75, 18.61),
        (0.20, 1.66, 0.03, 0.04, 0.48, 0.51),
    ),
    "mutation-0.2": (
        (-24.70, -4175.23, 0.64, 1.24, 20.56, 25.44),
        (0.20, 1.25, 0.03, 0.05, 0.59, 0.56),
    ),
    "mutation-0.5": (
        (-25.37, -4148.51, 2.04, 4.57, 39.75, 51.46),
        (0.15, 2.59, 0.06, 0.15, 0.84, 1.00),
    ),
    "mutation-1": (
        (-24.64, -3999.54, 6.34, 12.43, 73.35, 90.36),
        (0.17, 11.06, 0.21, 0.36, 1.19, 1.11),
    ),
    # Our copy of the paper lacks this row's last figure.
    "blx-only": ((-23.00, -4166.14, 0, 0, 22.93), (0.18, 7.92, 0, 0, 0.52)),
    "blx": ((-24.63, -4186.00, 0, 0, 19.75, 54.83), (0.14, 0.98, 0, 0, 0.35, 2.10)),
    "box-only": ((-21.08, -2537.27, 46.28, 0.01, 83.36, 5.13), (0.18, 39.46, 0.81, 0, 0.36, 0.43)),
    "box": ((-28.37, -4024.81, 0, 0, 0.08, 11.60), (0.14, 33.23, 0, 0, 0, 1.77)),
    "quotient-only": (
        (-25.50, -4125.13, 19.17, 0.12, 57.11, 15.61),
        (0.06, 15.66, 0.27, 0.01, 1.30, 0.82),
    ),
    "quotient": ((-28.77, -4189.83, 0, 0, 0, 16.89), (0.15, 0, 0, 0, 0, 1.89)),
    "extended-only": (
        (-26.00, -4149.70, 16.49, 0.19, 33.14, 20.04),
        (0.05, 13.80, 0.30, 0.02, 1.10, 0.83),
    ),
    "extended": ((-30.00, -4189.83, 0, 0, 0, 16.07), (0, 0, 0, 0, 0, 2.00)),
}
# The paper's Schwefel lacks the constant that lifts the least value of ours to 0.
_OFFSETS = {"schwefel": -4189.828872724338}
_OPTIMA = {"f3": -30.0, **_OFFSETS}


def _published(problem: str, method: str) -> Published | None:
    means, errors = _PUBLISHED[method]
    column = list(FUNCTIONS).index(problem)
    if column >= len(means):
        return None
    return Published(means[column], errors[column], 0.005, _OPTIMA.get(problem, 0.0))


def _first_parent(key: Array, parents: Array) -> Array:
    return parents[0]


def _algorithm(problem: str, method: str) -> jaxga.CHC:
    function = FUNCTIONS[problem]
    lower = np.full(function.dim, function.lower)
    name, _, variant = method.partition("-")
    if name == "mutation":
        space = Bounded(lower, function.upper, repair="discard")
        mutation = TypeII(HarmonicDecay(float(variant)))
        return jaxga.CHC(space, crossover=_first_parent, mutation=mutation)
    clip = None if variant == "only" else function.on_boundary
    return paper_chc(name, lower, function.upper, clip=clip)


def _measure(task: Task) -> Cell:
    published = _published(task.problem, task.method)
    return best_after(
        task,
        _algorithm(task.problem, task.method),
        FUNCTIONS[task.problem].f,
        2000 if task.problem == "f3" else 50_000,
        published.mean if published else None,
        _OFFSETS.get(task.problem, 0.0),
    )


def _row(cell: Cell) -> list[str]:
    published = _published(cell.problem, cell.method)
    return [cell.problem, cell.method, *comparison.columns(cell, published, ".2f")]


def _tables(cells: Sequence[Cell], settings: Settings) -> list[Table]:
    notes = [
        "NAME-only is that crossover with no mutation. mutation-R has no crossover: it adds normal "
        "noise to each gene with probability R, which falls as the generations pass.",
        "Lower is better. The optima are -30 on f3, -4189.83 on schwefel, and 0 on the rest.",
        f"{wording.FITTED_REPAIR} With no crossover, it is always discarded.",
        *COUNTING_NOTES,
        "Our copy of the paper lacks the figure for blx-only on rastrigin.",
        comparison.agreement_note("gap to the optimum"),
    ]
    title = "Best value after 50,000 evaluations (2,000 on f3)"
    header = ["problem", "method", *comparison.HEADER]
    return [
        wording.methods_table(cells),
        wording.functions_table(cells),
        Table(title, header, [*map(_row, cells)], notes, labels=2),
    ]


def _findings(cells: Sequence[Cell], settings: Settings) -> list[str]:
    contrasts = {
        "Against box, and with no mutation, quotient": ("quotient-only", "box-only"),
        "Against box, and with no mutation, extended": ("extended-only", "box-only"),
        "Against box crossover alone, adding mutation": ("box", "box-only"),
    }
    return [
        *(
            sentence
            for subject, methods in contrasts.items()
            for sentence in contrast(subject, pairs_of(cells, *methods), counts=False)
        ),
        *comparison.verdict(cells, lambda cell: _published(cell.problem, cell.method)),
        *comparison.failures(cells),
    ]


EXPERIMENT = Experiment(
    name="table5",
    summary="Unbiased crossover (Yoon et al., 2011), Table 5: crossover or mutation left out",
    about=(
        wording.PAPER,
        "Mutation can hide a crossover's bias. So the paper's Table 5 runs one genetic algorithm "
        "(CHC) with crossover alone, with mutation alone and with both, for a fixed budget.",
    ),
    problems=tuple(FUNCTIONS),
    methods=tuple(_PUBLISHED),
    trials=lambda problem, full: 30,
    measure=_measure,
    tables=_tables,
    findings=_findings,
    work_order=lambda problem, method: (list(_PUBLISHED).index(method), -FUNCTIONS[problem].dim),
)

if __name__ == "__main__":
    EXPERIMENT.main()
