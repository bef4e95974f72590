"""A population over the contours of a function of two variables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import colormaps
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import FuncFormatter

from jaxga import _checks
from jaxga._objective import Objective, score_each
from jaxga._problem.objective import trace_objective
from jaxga.bias._points import flat_points
from jaxga.plots import _style
from jaxga.plots._histories import recorded
from jaxga.spaces import Space

_AREAS = np.linspace(0, 1, 13) ** 2  # The share of the box that lies below each level.
_GREYS = ListedColormap(colormaps["Greys"](np.linspace(0, 0.75, 256)))

_score_each = jax.jit(score_each)


def population(
    members: Any,
    f: Objective,
    space: Space,
    *,
    resolution: int = 150,
    colorbar: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draws a population over f's contours. Lighter is lower, with finer levels near the least f.

    Args:
        members: A `State`, or genes of shape (..., 2), or a pytree of points. The gene
            of a variable with `log=True` is its logarithm, and so is its axis.
        f: The objective. If JAX cannot trace it, it is called point by point. Where it is not
            finite, the box is hatched.
        space: A space of two variables, which decodes the genes.
        resolution: f is evaluated on a square grid with this many points a side.
        colorbar: Whether to draw the scale of f.
        ax: Where to draw.

    >>> import jaxga
    >>> space = jaxga.spaces.Bounded([-5, -5], [5, 5])
    >>> ax = jaxga.plots.population([[3, 2], [0, 0]], jaxga.problems.himmelblau, space)
    """
    points = _points(getattr(members, "population", members), space).reshape(-1, 2)
    ax = _contours(f, space, resolution, colorbar, ax)
    _scatter(ax, points)
    return ax


def animation(
    result: Any,
    f: Objective,
    space: Space,
    *,
    resolution: int = 150,
    colorbar: bool = True,
    ax: Axes | None = None,
) -> FuncAnimation:
    """Animates a population over f's contours. Use the animation's `save` or `to_jshtml`.

    Args:
        result: From a run with `record=lambda state: state.population`, or an array of genes of
            shape (frames, members, 2). A run records every early step and fewer later ones. Of
            many trials, the first is shown.
        f, space, resolution, colorbar, ax: As for `population`.
    """
    if hasattr(result, "history") or hasattr(result, "recorded"):
        nfev, genes = recorded(result, 2, "lambda state: state.population")
        calls, entries = np.unique(nfev[0], return_index=True)
        frames, titles = genes[0, entries], [f"{count:,} evaluations" for count in calls]
    else:
        frames = np.asarray(result, float)
        if frames.ndim < 3 or not frames.size:
            raise ValueError(f"genes must have shape (frames, members, 2), got {frames.shape}")
        titles = [f"frame {index}" for index in range(len(frames))]
    frames = _points(frames, space).reshape(len(frames), -1, 2)
    ax = _contours(f, space, resolution, colorbar, ax)
    dots = _scatter(ax, frames[0])

    def show(index: int) -> list[Any]:
        dots.set_offsets(frames[index])
        return [dots, ax.set_title(titles[index])]

    show(0)
    figure: Any = ax.get_figure(root=True)
    return FuncAnimation(figure, show, len(frames), interval=150)


def _points(genes: Any, space: Space) -> np.ndarray:
    if not isinstance(space, Space):
        raise TypeError(
            f"space must be a space such as jaxga.spaces.Bounded(lower, upper), got {space!r}"
        )
    if space.dim != 2 or not np.all(space.lower < space.upper):
        raise ValueError("a landscape needs a space of two variables, neither of them pinned")
    genes = flat_points("members", genes, space, flat_are_genes=True).astype(space.dtype)
    if genes.shape[-1:] != (2,):
        raise ValueError(f"members must have shape (..., 2), got {genes.shape}")
    return np.asarray(space.decode(jnp.asarray(genes)))


def _values(f: Objective, points: np.ndarray, space: Space) -> np.ndarray:
    _checks.function("f", f)
    try:
        traced = trace_objective(f, 2, points.dtype, unflatten=space.unflatten)
    except (TypeError, AttributeError):  # Not JAX code. A real bug in f is raised again below.
        return np.array([f(space.unflatten(point)) for point in points.astype(float)], float)
    return np.asarray(_score_each(traced, np.zeros(2, np.uint32), points).values, float)


def _contours(f: Objective, space: Space, resolution: int, colorbar: bool, ax: Axes | None) -> Axes:
    x, y = np.linspace(space.lower, space.upper, _checks.count("resolution", resolution, 2)).T
    grid = _points(np.stack(np.meshgrid(x, y), axis=-1), space)
    values = np.ma.masked_invalid(_values(f, grid.reshape(-1, 2), space).reshape(len(y), len(x)))
    ax = _style.axes(ax)
    if values.count() < values.size:  # Left blank, it would pass for the lightest shade.
        ax.patch.set(hatch="xx", edgecolor="0.6")
    if values.count() and values.min() < values.max():
        levels = np.unique(np.quantile(values.compressed(), _AREAS))
        norm = BoundaryNorm(levels, _GREYS.N)
        shades = ax.contourf(x, y, values, levels=levels, cmap=_GREYS, norm=norm)
        if colorbar:
            ax.figure.colorbar(shades, ax=ax, label="f", format=_level_format(levels))
    xlabel, ylabel = _label(space, 0), _label(space, 1)
    ax.set(xlabel=xlabel, ylabel=ylabel, xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    return ax


def _label(space: Space, index: int) -> str:
    name = space.layout.name(index) if space.layout else f"x[{index}]"
    return f"ln {name}" if space._scale is not None and space._scale.log[index] else name


def _level_format(levels: np.ndarray) -> FuncFormatter:
    """Rounds to three digits, or as many more as tell the levels apart."""
    digits = next(d for d in range(3, 18) if len({f"{v:.{d}g}" for v in levels}) == len(levels))
    return FuncFormatter(lambda value, _: f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}")


def _scatter(ax: Axes, points: np.ndarray) -> PathCollection:
    x, y = points.T
    colour = _style.COLOURS[1]
    return ax.scatter(x, y, s=24, color=colour, edgecolor="black", linewidth=0.5, clip_on=False)
