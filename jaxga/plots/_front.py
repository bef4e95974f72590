"""The figure of a trade-off between objectives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from jaxga.plots import _style

_MOST_LINES = 400
_TICKS = 5


def front(
    result: Any,
    *,
    names: Sequence[str] | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws a front: two objectives in a plane, three in space, and more as parallel coordinates.

    In parallel coordinates each objective has its own vertical scale, and each point is a line
    across them. At most 400 lines are drawn, evenly through the rows. Three objectives are drawn
    in that way too if `ax` is not three-dimensional.

    Args:
        result: From `pareto` or `Search`, or from one run of `NSGA2`, whose rows `on_front` are
            drawn; or an array with a row a point and a column an objective.
        names: What to call the objectives.
        label: The front's name in the legend.
        ax: Where to draw.

    >>> import jaxga
    >>> ax = jaxga.plots.front([[1, 9], [2, 4], [5, 3]], names=["cost", "weight"])
    >>> ax.get_ylabel()
    'weight'
    """
    values = _values_of(result)
    count = values.shape[1]
    if names is not None and (isinstance(names, str) or len(names) != count):
        raise ValueError(f"names must hold one name for each of {count} objectives, got {names!r}")
    ax = _axes_in_space() if ax is None and count == 3 else _style.axes(ax)
    if ax.name == "3d" and count != 3:
        raise ValueError(
            f"ax is three-dimensional, but there are {count} objectives: pass a flat one"
        )
    if names is None and not _style.series_drawn(ax):
        names = [f"objective {number + 1}" for number in range(count)]
    style: dict[str, Any] = _style.next_style(ax) | {"label": label}
    if count > 2 and ax.name != "3d":
        return _parallel_coordinates(ax, values, names, style)
    size = float(np.clip(50 / np.sqrt(len(values)), 2, 5))
    style["linestyle"] = "none"
    ax.plot(*values.T, **style, marker="o", markersize=size, mew=0)
    if names is not None:
        ax.set(**{f"{axis}label": name for axis, name in zip("xyz", names, strict=False)})
    return _style.finish(ax, ax.get_xlabel(), ax.get_ylabel())


def _values_of(result: Any) -> np.ndarray:
    """Returns the finite and feasible rows."""
    try:
        values = np.asarray(getattr(result, "fun", result), float)
    except (TypeError, ValueError):
        raise TypeError(
            f"result must come from pareto or NSGA2, or be an array, got {type(result).__name__}"
        ) from None
    if values.ndim != 2 or values.shape[1] < 2:
        raise ValueError(
            f"a front has a row a point and two or more objectives, but got shape {values.shape}. "
            "Of many trials, draw one at a time: result.fun[k][result.on_front[k]]"
        )
    shown = np.isfinite(values).all(axis=1)
    if (on_front := getattr(result, "on_front", None)) is not None:
        shown &= np.asarray(on_front)
    if (maxcv := getattr(result, "maxcv", None)) is not None:
        shown &= np.asarray(maxcv) == 0
    if not shown.any():
        raise ValueError("there is no front to draw: no point is feasible with finite values")
    return values[shown]


def _axes_in_space() -> Axes:
    import matplotlib.pyplot as plt

    ax: Any = plt.figure(layout="constrained").add_subplot(projection="3d")
    ax.view_init(elev=25, azim=40)  # A front faces this way, and the default shows its edge.
    ax.set_box_aspect(None, zoom=0.88)
    return ax


class _Lines(LineCollection):
    """Keeps its values, so that it can be drawn anew when another front widens the scales."""

    values: np.ndarray


def _parallel_coordinates(
    ax: Axes, values: np.ndarray, names: Sequence[str] | None, style: dict[str, Any]
) -> Axes:
    fronts = [each for each in ax.collections if isinstance(each, _Lines)]
    count, places = values.shape[1], np.arange(values.shape[1])
    if fronts and fronts[0].values.shape[1] != count:
        raise ValueError(f"ax holds a front of {fronts[0].values.shape[1]} objectives, not {count}")
    evenly = np.linspace(0, len(values) - 1, min(len(values), _MOST_LINES - 2 * count)).round()
    rows = np.unique([*evenly.astype(int), *values.argmin(axis=0), *values.argmax(axis=0)])
    lines = _Lines([], linewidth=0.8, alpha=float(np.clip(4 / np.sqrt(len(rows)), 0.2, 1)), **style)
    lines.values = values[rows]
    fronts.append(lines)
    ax.add_collection(lines, autolim=False)
    every = np.concatenate([each.values for each in fronts])
    low, high = every.min(axis=0), every.max(axis=0)

    def height(values: np.ndarray, column: int | slice = slice(None)) -> np.ndarray:
        span = (high - low)[column]
        return np.where(span > 0, (values - low[column]) / np.where(span > 0, span, 1), 0.5)

    for each in fronts:
        each.set_segments([np.column_stack([places, row]) for row in height(each.values)])
    for text in [text for text in ax.texts if text.get_gid() == "jaxga-tick"]:
        text.remove()
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    for place in range(count):
        ticks = np.asarray(MaxNLocator(_TICKS).tick_values(low[place], high[place]))
        ticks = ticks[(ticks >= low[place]) & (ticks <= high[place])]
        for tick in ticks if high[place] > low[place] else low[place, None]:
            spot = place, float(height(tick, place))
            ax.text(
                *spot,
                f"{tick + 0:g}",
                ha="center",
                va="center",
                size="small",
                bbox=box,
                gid="jaxga-tick",
            )
    ax.set(xlim=(-0.3, count - 0.7), ylim=(-0.05, 1.05), yticks=[])
    if names is not None:
        ax.set_xticks(places, list(names))
    _style.finish(ax, "", "")
    ax.grid(True, axis="x", color="0.3", linewidth=0.8)
    if ax.get_legend():  # Inside, it would hide part of a scale.
        ax.legend(fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
    return ax
