"""Table 2 of the toroidal-conversion paper (Someya and Yamamura, 2002): trials solved."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga import problems
from jaxga._runtime.versions import enable_x64
from jaxga.experiments._harness import Cell, Experiment, Settings, Table, Task, find, listed
from jaxga.experiments._tsc.published import SUCCESSES
from jaxga.spaces import Bounded, Mirrored, Space, Torus

_METHODS = ("noext", "bem", "beme", "tsc")
_TARGET = 1e-6

_ABOUT = (
    "Crossovers crowd the centre of a box, so they miss an optimum near its bounds. Someya and "
    'Yamamura (2002), "Robust evolutionary algorithms with toroidal search space conversion for '
    'function optimization", mirror the box to twice its width and join the two ends, which leaves '
    "a torus with no centre and no bounds.",
    "The paper's Table 2 counts how often one genetic algorithm (UNDX crossover in the minimal "
    "generation gap model) finds the optimum as the box is shifted away from it. It compares the "
    "plain box (noext), a box with mirrored margins (bem), the same with a first population that "
    "covers the margins too (beme), and the torus (tsc).",
)


class _Function(NamedTuple):
    f: Any
    half_width: float
    shifts: tuple[float, ...]
    population: int
    budget: int


_SHIFTS = (0, 1.5, 3, 4.5)
_FUNCTIONS = {
    "sphere": _Function(problems.sphere, 5.12, _SHIFTS, 30, 1_000_000),
    "step": _Function(problems.step, 5.12, _SHIFTS, 30, 400_000),
    "schwefel": _Function(problems.schwefel, 512, (0,), 100, 1_000_000),
    "rastrigin": _Function(problems.rastrigin, 5.12, _SHIFTS, 100, 1_000_000),
    "griewangk": _Function(problems.griewank, 512, (0, 150, 300, 450), 100, 1_500_000),
}

# Each problem's function, dimension and column of shifts.
_PROBLEMS = {
    f"{name}-{dim}" + (f"+{shift:g}" if name != "schwefel" else ""): (name, dim, column)
    for name, dim in SUCCESSES
    for column, shift in enumerate(_FUNCTIONS[name].shifts)
}


def _space(method: str, lower: Any, upper: Any) -> Space:
    if method == "tsc":
        return Torus(lower, upper)
    if method == "noext":
        return Bounded(lower, upper, repair="resample")
    return Mirrored(lower, upper, extension=0.25, sample_margin=method == "beme")


def _measure(task: Task) -> Cell:
    name, dim, column = _PROBLEMS[task.problem]
    function = _FUNCTIONS[name]
    centre = np.full(dim, function.shifts[column])
    # Near 0, Schwefel is a difference of large numbers that float32 cannot resolve to the target.
    with enable_x64(name == "schwefel"):
        space = _space(task.method, centre - function.half_width, centre + function.half_width)
        algo = jaxga.MGG(space, population_size=function.population)
        result = task.run(algo, function.f, max_evals=function.budget, target=_TARGET)
    published = SUCCESSES[name, dim][_METHODS.index(task.method)][column]
    return task.cell(result.nfev, result.success, published)


def _percent(cell: Cell) -> float:
    return 100 * cell.successes / cell.trials


def _tables(cells: Sequence[Cell], settings: Settings) -> list[Table]:
    rows = []
    for problem in _PROBLEMS:
        row = [find(cells, problem, method) for method in _METHODS]
        if measured := [cell for cell in row if cell]:
            texts = [f"{_percent(cell):.0f} ({cell.published})" if cell else "" for cell in row]
            rows.append([problem, str(measured[0].trials), *texts])
    means = []
    for name in _FUNCTIONS:
        if group := [cell for cell in cells if _PROBLEMS[cell.problem][0] == name]:
            ours, theirs = np.mean([(_percent(cell), cell.published) for cell in group], axis=0)
            means.append([name, str(len(group)), f"{ours:.1f}", f"{theirs:.1f}"])
    notes = [
        "rastrigin-8+4.5 is Rastrigin in 8 variables, with the box shifted by 4.5. At +0 the "
        "optimum is central, and at the largest shift it is near a corner, like Schwefel's.",
        "The paper ran 100 trials for each figure.",
        "Fitted, since the paper does not say: success is f ≤ 1e-6, children win ties, and the "
        "budget is 1,000,000 evaluations, or 400,000 for Step and 1,500,000 for Griewangk.",
    ]
    return [
        Table("% of trials solved (published)", ["problem", "trials", *_METHODS], rows, notes),
        Table(
            "Mean % solved over those cells", ["function", "cells", "measured", "published"], means
        ),
    ]


def _differs(cell: Cell) -> bool:
    """Whether the share solved is over three standard errors from the paper's, in 100 trials."""
    pooled = (cell.successes + cell.published) / (cell.trials + 100)
    error = 100 * np.sqrt(pooled * (1 - pooled) * (1 / cell.trials + 1 / 100))
    return abs(_percent(cell) - cell.published) > 3 * error


def _place(problem: str) -> str:
    name, _, column = _PROBLEMS[problem]
    if column == len(_FUNCTIONS[name].shifts) - 1:
        return "near a corner"
    return "part of the way out" if column else "at the centre"


def _findings(cells: Sequence[Cell], settings: Settings) -> list[str]:
    findings = []
    for place in ("near a corner", "part of the way out", "at the centre"):
        group = [cell for cell in cells if _place(cell.problem) == place]
        methods = [method for method in _METHODS if any(cell.method == method for cell in group)]
        # Means can be compared only over problems that every one of these methods ran.
        group = [cell for cell in group if all(find(group, cell.problem, m) for m in methods)]
        shares = {
            method: np.mean([_percent(cell) for cell in own])
            for method in methods
            if (own := [cell for cell in group if cell.method == method])
        }
        if ranked := sorted(shares, key=shares.__getitem__, reverse=True):
            scores = listed(f"{method} {shares[method]:.0f}%" for method in ranked)
            findings.append(f"Trials solved with the optimum {place}, best first: {scores}.")
    far = [f"{cell.problem}/{cell.method}" for cell in cells if _differs(cell)]
    count = f"{len(cells) - len(far)} of {len(cells)} figures"
    rest = f" Not reproduced: {listed(far)}." if far else ""
    return [*findings, f"{count} are within three standard errors of the paper's.{rest}"]


def _flat_samples(method: str, seed: int) -> np.ndarray:
    """Every point of one run of 50,000 evaluations on f = 1."""
    algo = jaxga.MGG(_space(method, [-5, -5], [5, 5]))
    key = jax.random.key(seed % 2**31)

    def step(state: jaxga.State, _: None) -> tuple[jaxga.State, jax.Array]:
        state, info = algo.step(key, state, lambda x: jnp.ones(()))
        return state, info.x

    return np.reshape(jax.lax.scan(step, algo.init(key), length=1000)[1], (-1, 2))


def _figures(cells: Sequence[Cell], settings: Settings) -> dict[str, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.4, 4.8), layout="compressed")
    figure.suptitle("Where UNDX + MGG samples a flat function (50,000 evaluations)")
    titles = {"noext": "Plain box", "tsc": "Torus"}
    for ax, (method, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        ax.plot(*_flat_samples(method, settings.seed).T, ",", color="#0072B2")
        ax.set(title=title, xlabel="$x_1$", ylabel="$x_2$", xlim=(-5, 5), ylim=(-5, 5), aspect=1)
    return {"flat-sampling": figure}


def _trials(problem: str, full: bool) -> int:
    return 30 if problem.startswith(("sphere", "griewangk")) else 100


EXPERIMENT = Experiment(
    name="tsc",
    summary="Toroidal conversion (Someya and Yamamura, 2002), Table 2: box, mirrors and torus",
    about=_ABOUT,
    problems=tuple(_PROBLEMS),
    methods=_METHODS,
    trials=_trials,
    measure=_measure,
    tables=_tables,
    findings=_findings,
    figures=_figures,
    by_default=lambda problem, method: problem.startswith(("schwefel", "rastrigin-8")),
)

if __name__ == "__main__":
    EXPERIMENT.main()
