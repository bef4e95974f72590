"""Figure 5 of the EMGG paper (Ono et al., 1999): which method solves which problem."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jaxga
from jaxga import problems
from jaxga._runtime.versions import enable_x64
from jaxga.experiments._harness import (
    Cell,
    Experiment,
    Settings,
    Table,
    Task,
    contrast,
    find,
    listed,
    pairs_of,
)

_METHODS = ("adaptive", "ux", "undx", "mgg")
_DIM, _POPULATION, _TARGET = 20, 500, 1e-6
_FAILED = "failed"

_ABOUT = (
    "Unimodal normal distribution crossover (UNDX) follows coupled variables, but does poorly on a "
    "grid. Uniform crossover (UX) swaps whole genes, but never makes a new value. Ono, Kita and "
    'Kobayashi (1999), "A robust real-coded genetic algorithm using unimodal normal distribution '
    'crossover augmented by uniform crossover", extend the minimal generation gap model (MGG) to '
    "EMGG, which learns during a run how often to use each.",
    "The paper's Figure 5 ranks four methods: EMGG with both crossovers (adaptive), with one alone "
    f"(ux, undx), and MGG with UNDX (mgg). The functions have {_DIM} variables, of which none "
    "(continuous), half (mixed) or all (discrete) lie on a grid with steps of 0.2.",
)

# Each method's rank in speed, in the order of _METHODS.
_PUBLISHED = {
    "rosenbrock-continuous": (2, _FAILED, 1, 3),
    "rosenbrock-discrete": (2, 1, _FAILED, _FAILED),
    "rosenbrock-mixed": (1, _FAILED, _FAILED, _FAILED),
    "rastrigin-continuous": (1, _FAILED, 2, 3),
    "rastrigin-discrete": (1, 1, 2, 3),
    "rastrigin-mixed": (1, _FAILED, 2, 3),
    "rotated-rastrigin-continuous": (3, _FAILED, 1, 2),
    "rotated-rastrigin-discrete": (3, _FAILED, 1, 2),
    "rotated-rastrigin-mixed": (3, _FAILED, 1, 2),
    "schwefel-continuous": (1, _FAILED, _FAILED, _FAILED),
}
_FUNCTIONS: dict[str, tuple[Any, float]] = {
    "rosenbrock": (problems.star_rosenbrock, 2.048),
    "rastrigin": (problems.rastrigin, 5.12),
    "rotated-rastrigin": (
        problems.rotated(problems.rastrigin, problems.random_rotation(_DIM)),
        5.12,
    ),
    "schwefel": (problems.schwefel, 500.0),
}
_CONTINUOUS_VARIABLES = {"continuous": _DIM, "mixed": _DIM // 2, "discrete": 0}
_STYLES = {
    "adaptive": ("(UX, UNDX) + EMGG", "#0072B2", "-"),
    "ux": ("UX + EMGG", "#E69F00", "--"),
    "undx": ("UNDX + EMGG", "#009E73", "-."),
    "mgg": ("UNDX + MGG", "#CC79A7", ":"),
}


def _undx_probability(state: jaxga.State) -> jax.Array:
    return state.search.probabilities[1]


def _algorithm(method: str, space: jaxga.spaces.Space) -> jaxga.Algorithm:
    if method == "mgg":
        return jaxga.MGG(space, population_size=_POPULATION, children=200)
    if method == "adaptive":
        return jaxga.EMGG(space)
    only = jaxga.crossover.Uniform() if method == "ux" else jaxga.crossover.UNDX()
    return jaxga.EMGG(space, crossovers=[only])


def _measure(task: Task) -> Cell:
    name, kind = task.problem.rsplit("-", 1)
    f, half_width = _FUNCTIONS[name]
    step = np.where(np.arange(_DIM) < _CONTINUOUS_VARIABLES[kind], 0, 0.2)
    budget = 20_000_000 if task.problem == "rosenbrock-mixed" else 12_000_000
    record = _undx_probability if task.method == "adaptive" else None
    # Near 0, Schwefel is a difference of large numbers that float32 cannot resolve to the target.
    with enable_x64(name == "schwefel"):
        space = jaxga.spaces.Bounded(np.full(_DIM, -half_width), half_width, step=step)
        algo = _algorithm(task.method, space)
        result = task.run(algo, f, max_evals=budget, target=_TARGET, record=record)
    # All trials record at the same steps, and one that has ended repeats its last entry.
    nfev, slots = np.unique(result.history.nfev.max(axis=0), return_index=True)
    curves = {"best": result.history.fun, "undx_probability": result.history.recorded}
    means = {
        name: [float(f"{value:.4g}") for value in curve.mean(axis=0)[slots]]
        for name, curve in curves.items()
        if curve is not None
    }
    published = _PUBLISHED[task.problem][_METHODS.index(task.method)]
    return task.cell(result.nfev, result.success, published, nfev=nfev, **means)


def _tables(cells: Sequence[Cell], settings: Settings) -> list[Table]:
    rows = []
    for cell in cells:
        rivals = [c.mean or 0 for c in cells if c.problem == cell.problem and c.mostly_solved]
        faster = sum(mean < (cell.mean or 0) for mean in rivals)
        rank = str(1 + faster) if cell.mostly_solved else _FAILED
        millions = "" if cell.mean is None else f"{cell.mean / 1e6:.2f}"
        names = [cell.problem, cell.method]
        rows.append([*names, cell.solved_share, millions, rank, str(cell.published)])
    notes = [
        "A method fails unless it solves most trials. Ranks are by mean evaluations, among the "
        "methods run here.",
        "Fitted, since the paper does not say: children are clipped to the box, success is "
        "f ≤ 1e-6, and the budget is 12 million evaluations, or 20 million for rosenbrock-mixed.",
    ]
    header = ["problem", "method", "solved", "evaluations (M)", "rank", "published"]
    return [Table("Rank in speed to the optimum", header, rows, notes, labels=2)]


def _findings(cells: Sequence[Cell], settings: Settings) -> list[str]:
    scores = [
        f"{method} {sum(cell.mostly_solved for cell in own)} of {len(own)}"
        for method in _METHODS
        if (own := [cell for cell in cells if cell.method == method])
    ]
    same = sum(cell.mostly_solved == (cell.published != _FAILED) for cell in cells)
    both = [pair for pair in pairs_of(cells, "undx", "mgg") if any(c.mostly_solved for c in pair)]
    return [
        f"Problems solved in most trials: {listed(scores)}.",
        f"On solved or failed, {same} of {len(cells)} results match the paper.",
        *contrast("The paper says that EMGG always beats MGG. With UNDX in both, EMGG", both),
    ]


def _curves(cells: Sequence[Cell], detail: str, label: str) -> Any:
    from matplotlib.figure import Figure

    names = list(dict.fromkeys(cell.problem for cell in cells))
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(max(3.6 * columns, 7), 2.6 * rows + 0.5), layout="constrained")
    lines = {}
    for number, problem in enumerate(names, 1):
        ax = figure.add_subplot(rows, columns, number)
        for method, (name, colour, dashes) in _STYLES.items():
            if cell := find(cells, problem, method):
                millions, curve = np.array(cell.details["nfev"]) / 1e6, cell.details[detail]
                floored = np.maximum(curve, _TARGET)
                lines[name] = ax.plot(millions, floored, color=colour, linestyle=dashes)[0]
        ax.set(title=problem, xlabel="evaluations (millions)", ylabel=label)
        ax.set(**({"yscale": "log"} if detail == "best" else {"ylim": (0, 1)}))
    figure.legend(lines.values(), lines.keys(), loc="outside upper center", ncols=4)
    return figure


def _figures(cells: Sequence[Cell], settings: Settings) -> dict[str, Any]:
    figures = {"convergence": _curves(cells, "best", "mean best f")}
    if adaptive := [cell for cell in cells if cell.method == "adaptive"]:
        figures["probabilities"] = _curves(adaptive, "undx_probability", "mean P(UNDX)")
    return figures


EXPERIMENT = Experiment(
    name="emgg",
    summary="EMGG (Ono et al., 1999), Figure 5: a learned mix of two crossovers against each alone",
    about=_ABOUT,
    problems=tuple(_PUBLISHED),
    methods=_METHODS,
    trials=lambda problem, full: 5 if full else 3,
    measure=_measure,
    tables=_tables,
    findings=_findings,
    figures=_figures,
    by_default=lambda problem, method: problem in ("rosenbrock-discrete", "rastrigin-mixed"),
)

if __name__ == "__main__":
    EXPERIMENT.main()
