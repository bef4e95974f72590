"""The textbook GA on four test functions, and the crossover settings that spread alike."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

import jaxga
from jaxga._kernels import random
from jaxga.crossover import BLX, SBX, Crossover, Fuzzy
from jaxga.experiments._harness import Cell, Experiment, Settings, Table, Task, find, listed

_GENERATIONS = 200
_SOLVED = 1e-3
_PICTURED = (0, 6, 20, _GENERATIONS)  # The history's nearest generations are shown.
_MATINGS = 200_000


class _Run(NamedTuple):
    function: str
    dim: int
    half_width: float
    population_size: int

    @property
    def space(self) -> jaxga.spaces.Bounded:
        return jaxga.spaces.Bounded([-self.half_width] * self.dim, self.half_width)


_RUNS = {
    f"{run.function}-{run.dim}": run
    for run in (
        *(_Run("rosenbrock", dim, 5, 40) for dim in (2, 4)),
        _Run("himmelblau", 2, 5, 60),
        *(_Run("rastrigin", dim, 5.12, 60) for dim in (2, 4, 10)),
        _Run("ackley", 2, 5, 60),
    )
}

# The equivalent settings of Beyer and Deb (2000): SBX's η, BLX's α and fuzzy recombination's d.
_EQUIVALENT = {
    f"flat-eta{eta}": {"sbx": eta, "blx": alpha, "fuzzy": d}
    for eta, alpha, d in ((2, 0.662, 1.095), (3, 0.5, 0.707), (5, 0.419, 0.433), (10, 0.38, 0.226))
}
_CROSSOVERS: dict[str, Any] = {"sbx": SBX, "blx": BLX, "fuzzy": Fuzzy}


def _measure(task: Task) -> Cell:
    if task.problem in _RUNS:
        return _measure_run(task, _RUNS[task.problem])
    setting = _EQUIVALENT[task.problem][task.method]
    crossover = _CROSSOVERS[task.method](setting)
    return task.cell([_variance_growth(crossover, key) for key in task.keys], setting=setting)


@jax.jit
def _variance_growth(crossover: Crossover, key: Array) -> Array:
    """One generation on a flat function, where mates are random and every child survives."""
    parent_key, cross_key = random.split(key)
    parents = random.uniform(parent_key, (2, _MATINGS, 1))
    return crossover(cross_key, parents).var() / parents.var()


def _measure_run(task: Task, run: _Run) -> Cell:
    size = run.population_size
    result = task.run(
        jaxga.GA(run.space, population_size=size),
        getattr(jaxga.problems, run.function),
        max_evals=size * (_GENERATIONS + 1),
        record=(lambda state: state.population) if run.dim == 2 else None,
    )
    nfev, entries = np.unique(result.history.nfev[0], return_index=True)
    curves = [[float(f"{value:.3g}") for value in row] for row in result.history.fun[:, entries]]
    pictures = {}
    if run.dim == 2:
        generations = nfev // size - 1
        for nearest in abs(generations[:, None] - _PICTURED).argmin(axis=0):
            members = result.history.recorded[0, entries[nearest]]
            pictures[str(generations[nearest])] = members.astype(float).round(3)
    return task.cell(result.fun, result.fun <= _SOLVED, nfev=nfev, fun=curves, pictures=pictures)


def _run_row(cell: Cell) -> list[str]:
    size = _RUNS[cell.problem].population_size
    spread = np.quantile(cell.values, (0, 0.5, 1))
    return [cell.problem, str(size), cell.solved_share, *(f"{value:.1e}" for value in spread)]


def _largest_gap(cells: Sequence[Cell], problem: str) -> float | None:
    means = [cell.mean for cell in cells if cell.problem == problem and cell.mean]
    return max(means) / min(means) - 1 if len(means) > 1 else None


def _growth_row(cells: Sequence[Cell], problem: str) -> list[str]:
    settings = _EQUIVALENT[problem]
    group = [find(cells, problem, method) for method in settings]
    eta, gap = settings["sbx"], _largest_gap(cells, problem)
    return [
        " / ".join(map(str, settings.values())),
        *(f"{cell.mean:.3f}" if cell else "" for cell in group),
        "" if gap is None else f"{gap:.2%}",
        f"{0.5 + (eta + 1) / 4 * (1 / (eta + 3) + 1 / (eta - 1)):.3f}",
    ]


def _tables(cells: Sequence[Cell], settings: Settings) -> list[Table]:
    runs = Table(
        f"The best f after {_GENERATIONS} generations",
        ["problem", "members", f"f ≤ {_SOLVED}", "best", "median", "worst"],
        [_run_row(cell) for cell in cells if cell.problem in _RUNS],
        [
            "Binary tournament, SBX with η = 15, polynomial mutation with η = 20 at rate 1/n, "
            "and (μ + λ) survival.",
            "The number after a function's name is its number of variables. Every optimum is 0.",
        ],
    )
    growth = Table(
        "Growth of the variance in one generation on a flat function",
        ["η / α / d", "SBX", "BLX", "fuzzy", "largest gap", "SBX in theory"],
        [_growth_row(cells, name) for name in _EQUIVALENT if any(c.problem == name for c in cells)],
        [f"Each figure is the children's variance over their parents', in {_MATINGS:,} matings."],
    )
    return [runs, growth]


def _findings(cells: Sequence[Cell], settings: Settings) -> list[str]:
    findings, runs = [], [cell for cell in cells if cell.problem in _RUNS]
    if solved := [cell.problem for cell in runs if cell.mostly_solved]:
        findings.append(f"The GA reaches f ≤ {_SOLVED} in most trials on {listed(solved)}.")
    if short := [f"{c.problem} ({np.median(c.values):.2g})" for c in runs if not c.mostly_solved]:
        findings.append(f"Its median stays above {_SOLVED} on {listed(short)}.")
    if gaps := [gap for name in _EQUIVALENT if (gap := _largest_gap(cells, name)) is not None]:
        findings.append(
            f"Settings that are called equivalent widen a population at rates within "
            f"{max(gaps):.2%} of each other."
        )
    return findings


def _figures(cells: Sequence[Cell], settings: Settings) -> dict[str, Any]:
    from matplotlib.figure import Figure

    figures, runs = {}, [cell for cell in cells if cell.problem in _RUNS]
    if runs:
        figures["convergence"] = Figure((6.5, 4.2), layout="constrained")
        ax = figures["convergence"].subplots()
        for cell in runs:
            fun = np.array(cell.details["fun"])
            nfev = np.broadcast_to(cell.details["nfev"], fun.shape)
            history = jaxga.History(nfev=nfev, fun=fun, recorded=None)
            jaxga.plots.convergence(history, label=cell.problem, ax=ax)
        ax.set_title("Median and quartiles over trials")
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    if pictured := [cell for cell in runs if cell.details["pictures"]]:
        figure = figures["populations"] = Figure((11.5, 2.6 * len(pictured)), layout="constrained")
        rows = figure.subplots(len(pictured), len(_PICTURED), squeeze=False)
        for row, cell in zip(rows, pictured, strict=True):
            run = _RUNS[cell.problem]
            f = getattr(jaxga.problems, run.function)
            for ax, (generation, members) in zip(
                row, cell.details["pictures"].items(), strict=True
            ):
                jaxga.plots.population(members, f, run.space, colorbar=ax is row[-1], ax=ax)
                ax.set_title(f"{run.function}, generation {generation}", fontsize="medium")
    return figures


EXPERIMENT = Experiment(
    name="textbook",
    summary="The textbook GA on four functions, and equivalent SBX, BLX and fuzzy settings",
    about=(
        "This runs the real-coded genetic algorithm of the textbooks, which is jaxga.GA on its "
        "defaults, on four standard functions. It follows a lecture that pictures single runs and "
        "gives no figures to compare with.",
        "It also tests a claim of Beyer and Deb (2000), as that lecture reports it: with matching "
        "settings, simulated binary (SBX), blend (BLX) and fuzzy crossover widen a population "
        "equally fast when there is no selection.",
    ),
    problems=(*_RUNS, *_EQUIVALENT),
    methods=("ga", *_CROSSOVERS),
    trials=lambda problem, full: 30,
    measure=_measure,
    tables=_tables,
    findings=_findings,
    figures=_figures,
    has_cell=lambda problem, method: (problem in _RUNS) == (method == "ga"),
)

if __name__ == "__main__":
    EXPERIMENT.main()
