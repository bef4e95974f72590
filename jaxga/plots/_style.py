"""What the figures share: their axes, colours and legends."""

from typing import Any

from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": ":", "linewidth": 1}

_DASHES = ("-", "--", "-.")
_SERIES = "jaxga-series-"


def axes(ax: Axes | None) -> Axes:
    """Returns the user's axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt  # It picks a backend, which a bare Figure does not need.

        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, got {type(ax).__name__}")
    return ax


def series_drawn(ax: Axes) -> int:
    """Counts the artists on these axes that were given a `next_style`."""
    return sum((artist.get_gid() or "").startswith(_SERIES) for artist in ax.get_children())


def next_style(ax: Axes) -> dict[str, Any]:
    """The look of the next series on these axes. Dashes begin when the colours run out."""
    drawn = series_drawn(ax)
    lap, colour = divmod(drawn, len(COLOURS))
    dashes = _DASHES[lap % len(_DASHES)]
    return {"color": COLOURS[colour], "linestyle": dashes, "gid": f"{_SERIES}{drawn}"}


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Labels the axes, and adds a legend if any series has a name."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(True, color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
