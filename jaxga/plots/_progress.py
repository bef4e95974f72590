"""Curves against the calls of f."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from jaxga import _checks
from jaxga.plots import _style
from jaxga.plots._histories import by_trial, history_of, recorded

_MOST_POINTS = 1000
_LOG_RANGE = 100  # Positive values that span this factor get a logarithmic axis.


def convergence(
    result: Any, *, optimum: float | None = None, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draws the best value so far: the median over trials, in a band between the quartiles.

    A trial that has ended keeps its last value.

    Args:
        result: From `run`, `run_trials` or `minimize`, or its `history`.
        optimum: If given, the distance to this value is drawn.
        label: The curve's name in the legend.
        ax: Where to draw.

    >>> import jax, jaxga
    >>> algo = jaxga.GA(jaxga.spaces.Bounded([-5, -5], [5, 5]))
    >>> result = jaxga.run(algo, jaxga.problems.sphere, jax.random.key(0), max_evals=3000)
    >>> jaxga.plots.convergence(result, label="GA").get_yscale()
    'log'
    """
    history = history_of(result)
    nfev, values = by_trial(history, history.fun)
    if optimum is not None:
        values = np.abs(values - _checks.number("optimum", optimum))
    ax = _style.axes(ax)
    _fit_scale(ax, values)
    _draw(ax, nfev, values, label, _style.next_style(ax))
    return _finish(ax, "best f" if optimum is None else "distance of best f from the optimum")


def islands(result: Any, *, ax: Axes | None = None) -> Axes:
    """Draws each island's best fitness; for many trials, its median.

    Args:
        result: From a run of `Islands` with `record=lambda state: state.search.island_best`.
        ax: Where to draw.
    """
    nfev, values = recorded(result, 1, "lambda state: state.search.island_best")
    ax, count = _style.axes(ax), values.shape[-1]
    _fit_scale(ax, values)
    if count <= len(_style.COLOURS):
        for index in range(count):
            _draw(ax, nfev, values[..., index], f"island {index}", _style.next_style(ax), False)
    else:  # Too many to tell apart by colour.
        for index in range(count):
            label = None if index else f"each of {count} islands"
            _draw(ax, nfev, values[..., index], label, {"color": "0.7", "linewidth": 0.6}, False)
        _draw(ax, nfev, values.min(axis=-1), "the best", _style.next_style(ax), False)
    return _finish(ax, "best f on the island")


def probabilities(
    result: Any, *, labels: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draws each crossover's probability: the median over trials, between the quartiles.

    Args:
        result: From a run of `EMGG` with `record=lambda state: state.search.probabilities`.
        labels: The crossovers' names, in their order.
        ax: Where to draw.
    """
    nfev, values = recorded(result, 1, "lambda state: state.search.probabilities")
    count = values.shape[-1]
    labels = [f"crossover {index}" for index in range(count)] if labels is None else labels
    if isinstance(labels, str) or len(labels) != count:
        raise ValueError(f"labels must list {count} names, one a crossover, got {labels!r}")
    ax = _style.axes(ax)
    for index, label in enumerate(labels):
        _draw(ax, nfev, values[..., index], label, _style.next_style(ax))
    ax.set_ylim(0, 1)
    return _finish(ax, "probability")


def _draw(
    ax: Axes,
    nfev: np.ndarray,
    values: np.ndarray,
    label: str | None,
    style: dict[str, Any],
    band: bool = True,
) -> None:
    """Draws the median of (trials, entries) values. Each holds until its trial's next entry."""
    calls = np.unique(nfev[nfev >= nfev[:, 0].max()])
    calls = calls[np.linspace(0, len(calls) - 1, min(len(calls), _MOST_POINTS)).round().astype(int)]
    held = [
        row[np.searchsorted(at, calls, "right") - 1] for at, row in zip(nfev, values, strict=True)
    ]
    # `np.quantile` interpolates, which gives NaN beside a trial that is still at +inf.
    ordered, last = np.sort(held, axis=0), len(held) - 1
    median = ordered[last // 2] / 2 + ordered[last - last // 2] / 2
    curves = np.stack([median, ordered[last // 4], ordered[last - last // 4]])
    if ax.get_yscale() == "log":  # An exact 0 is drawn at the least positive value.
        curves = np.maximum(curves, np.min(values, where=values > 0, initial=np.inf))
    median, low, high = np.where(np.isfinite(curves), curves, np.nan)
    ax.plot(calls, median, label=label, marker="o" if len(calls) == 1 else "", **style)
    if band and last:
        ax.fill_between(calls, low, high, color=style["color"], alpha=0.2, linewidth=0)


def _fit_scale(ax: Axes, values: np.ndarray) -> None:
    """Chooses a logarithmic axis where it helps, unless that would hide a curve."""
    finite = values[np.isfinite(values)]
    positive = finite[finite > 0]
    if (finite < 0).any() or (len(finite) and not len(positive)):
        if ax.get_yscale() == "log":
            ax.set_yscale("linear")
    elif len(positive) and positive.max() > _LOG_RANGE * positive.min() and ax.dataLim.y0 > 0:
        ax.set_yscale("log")


def _finish(ax: Axes, ylabel: str) -> Axes:
    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    return _style.finish(ax, "evaluations", ylabel)
