"""Figures whose horizontal axis is a position in the box."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxga.bias import Report
from jaxga.plots import _style

_Z = 1.96  # Bands and bars cover 95%.


def density(report: Report, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draws where samples land, in a 95% band, against the uniform density.

    Args:
        report: From `jaxga.bias`; `of_samples` makes one from your own points.
        label: The curve's name in the legend.
        ax: Where to draw.

    >>> import jaxga
    >>> report = jaxga.bias.of_crossover(jaxga.crossover.Box(), jaxga.spaces.Bounded([0], [1]))
    >>> ax = jaxga.plots.density(report, label="box crossover")
    """
    if not isinstance(report, Report):
        raise TypeError(
            f"report must come from jaxga.bias, got {type(report).__name__}: "
            "for points, use jaxga.bias.of_samples"
        )
    ax = _style.axes(ax)
    if not _style.series_drawn(ax):
        ax.axhline(1, label="uniform", **_style.GUIDE)
    style, edges = _style.next_style(ax), np.linspace(0, 1, len(report.density) + 1)
    low, high = report.density - _Z * report.stderr, report.density + _Z * report.stderr
    ax.stairs(report.density, edges, baseline=None, label=label, linewidth=1.5, **style)
    ax.stairs(high, edges, baseline=low, fill=True, color=style["color"], alpha=0.2, linewidth=0)
    ax.set(xlim=(0, 1), ylim=(0, max(1.5, 1.1 * ax.dataLim.y1)))
    return _style.finish(ax, "position, from lower bound to upper", "density of samples")


def success(
    positions: Sequence[float],
    results: Sequence[Any],
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the share of trials that succeed against the optimum's position, with 95% intervals.

    Args:
        positions: Where the optimum lay, in any unit.
        results: For each position, a result of many trials with a target, or a bool for each.
        label: The curve's name in the legend.
        ax: Where to draw.

    >>> import jaxga
    >>> ax = jaxga.plots.success([0, 4.5], [[True, True, True], [True, False, False]], label="box")
    >>> ax.lines[0].get_ydata().round(2).tolist()
    [1.0, 0.33]
    """
    places, flags = np.asarray(positions, float), [_solved(result) for result in results]
    if places.shape != (len(flags),) or not flags:
        raise ValueError(
            f"positions must hold one number for each of the {len(flags)} results, "
            f"got shape {places.shape}"
        )
    order = np.argsort(places)
    share, count = np.array([(solved.mean(), solved.size) for solved in flags])[order].T
    # Wilson's interval, which keeps a width when every trial succeeds or fails.
    centre = (share + _Z**2 / (2 * count)) / (1 + _Z**2 / count)
    reach = _Z * np.sqrt(count * share * (1 - share) + _Z**2 / 4) / (count + _Z**2)
    ax = _style.axes(ax)
    style = _style.next_style(ax)
    ax.plot(places[order], share, marker="o", label=label, **style)
    ax.vlines(places[order], centre - reach, centre + reach, color=style["color"], alpha=0.5)
    ax.set_ylim(-0.04, 1.04)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return _style.finish(ax, "position of the optimum", "trials that succeed")


def _solved(result: Any) -> np.ndarray:
    trials = getattr(result, "trials", None)
    source = trials if hasattr(trials, "success") else result
    solved = np.asarray(getattr(source, "success", source))
    if solved.dtype.kind not in "biuf" or not solved.size or not np.isin(solved, (0, 1)).all():
        raise ValueError(f"each of results must be a result or one bool a trial, got {result!r}")
    return solved.astype(bool)
