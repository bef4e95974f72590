"""Table 2 of the toroidal-conversion paper: how often UNDX + MGG finds the optimum.

Someya and Yamamura, "Robust evolutionary algorithms with toroidal search space conversion for
function optimization".
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga import problems
from jaxga._runtime.versions import enable_x64
from jaxga.experiments._harness import Cell, Experiment, Settings, Table, Task, find
from jaxga.experiments._tsc.published import SUCCESSES
from jaxga.spaces import Bounded, Mirrored, Space, Torus

_METHODS = ("noext", "bem", "beme", "tsc")
_TARGET = 1e-6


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
        "A problem is function-dimension+shift of the box. The paper ran 100 trials a cell.",
        "Fitted, since the paper does not say: success is f ≤ 1e-6; children win ties; the budget",
        "is 1M evaluations, 400k for Step and 1.5M for Griewangk.",
    ]
    return [
        Table(
            "Table 2: % of trials solved (published)", ["problem", "trials", *_METHODS], rows, notes
        ),
        Table(
            "Mean % solved over those cells", ["function", "cells", "measured", "published"], means
        ),
    ]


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
    summary="Toroidal conversion, Table 2: UNDX + MGG on a box, mirrored boxes and the torus",
    problems=tuple(_PROBLEMS),
    methods=_METHODS,
    trials=_trials,
    measure=_measure,
    tables=_tables,
    figures=_figures,
    by_default=lambda problem, method: problem.startswith(("schwefel", "rastrigin-8")),
)

if __name__ == "__main__":
    EXPERIMENT.main()
