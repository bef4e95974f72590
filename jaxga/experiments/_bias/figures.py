"""The figures of the bias experiment, and the laws that they are drawn against."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxga
from jaxga.experiments._harness import Cell, Settings, find

_DIMENSIONS = (2, 5, 10, 20)
_OPTIMA = 100_000
_LAW = {"color": "black", "linewidth": 0.8}


def blend_density(z: np.ndarray, alpha: float) -> np.ndarray:
    """The density on (0, 1) of an unrepaired BLX-α child of uniform parents; α = 0 is box."""
    # A child x + γ(y − x) has box crossover's density for γ in [0, 1], and otherwise a flat one.
    box = -2 * (z * np.log(z) + (1 - z) * np.log1p(-z))
    return (box + 2 * np.log1p(alpha)) / (1 + 2 * alpha)


def boundary_distances(seed: int) -> dict[int, np.ndarray]:
    """Samples the distance from a uniform point of [−1, 1]ⁿ to the boundary, for a few n."""
    rng = np.random.default_rng(seed)
    return {dim: 1 - abs(rng.uniform(-1, 1, (_OPTIMA, dim))).max(axis=1) for dim in _DIMENSIONS}


def figures(cells: Sequence[Cell], settings: Settings) -> dict[str, Any]:
    """Draws what the measured cells allow."""
    from matplotlib.figure import Figure

    drawn = {}
    panels = {
        "densities": {
            "Box crossover": [("clip", "box"), ("quotient", "box")],
            "BLX-0.5": [("clip", "blx"), ("quotient", "blx"), ("resample", "blx")],
        },
        "repairs": {
            "UNDX": [(space, "undx") for space in ("clip", "reflect", "resample", "torus")],
            "Gaussian mutation": [(r, "gaussian") for r in ("clip", "reflect", "resample")],
        },
    }
    for name, titled in panels.items():
        found = {
            title: group
            for title, wanted in titled.items()
            if (group := [cell for pair in wanted if (cell := find(cells, *pair))])
        }
        if found:
            drawn[name] = figure = Figure((5 * len(found), 3.8), layout="constrained")
            axes = figure.subplots(1, len(found), squeeze=False)[0]
            for ax, (title, group) in zip(axes, found.items(), strict=True):
                _draw_densities(ax, title, group)
    drawn["optimum"] = Figure((5.5, 3.8), layout="constrained")
    _draw_distances(drawn["optimum"].subplots(), settings.seed)
    return drawn


def _draw_densities(ax: Any, title: str, cells: Sequence[Cell]) -> None:
    for cell in cells:
        details = cell.details
        report = jaxga.bias.Report(
            density=np.array(details["density"]),
            stderr=np.array(details["stderr"]),
            edge_to_center=cell.mean or np.inf,
            **{name: details[name] for name in ("on_boundary", "p_value", "samples")},
        )
        jaxga.plots.density(report, label=cell.problem, ax=ax)
    if (alpha := {"box": 0.0, "blx": 0.5}.get(cells[0].method)) is not None:
        z = np.linspace(0, 1, 401)[1:-1]
        ax.plot(z, blend_density(z, alpha), label="closed form, inside a plain box", **_LAW)
    ax.set(title=title, ylim=(0, 3))
    ax.legend(fontsize="small", loc="upper center")


def _draw_distances(ax: Any, seed: int) -> None:
    from jaxga.plots._style import finish, next_style

    t = np.linspace(0, 0.6, 200)
    for dim, gaps in boundary_distances(seed).items():
        density, edges = np.histogram(gaps, 60, (0, 1), density=True)
        ax.stairs(density, edges, baseline=None, label=f"n = {dim}", linewidth=2, **next_style(ax))
        law = "$n(1 - t)^{n - 1}$" if dim == _DIMENSIONS[-1] else None
        ax.plot(t, dim * (1 - t) ** (dim - 1), label=law, **_LAW)
    ax.set(title="A uniform optimum in $[-1, 1]^n$", xlim=(0, t[-1]), ylim=(0, None))
    finish(ax, "distance t from the boundary", "density")
