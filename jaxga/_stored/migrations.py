"""The versions of each algorithm's search state, and the way from each version to the next.

To change a released algorithm's state, add an entry to `MIGRATIONS`. Checkpoints and
`jaxga.restore` then open the old layout, in stacked trials and on islands too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxga._stored.fields import Fields
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.portfolio import Portfolio, following
from jaxga.algorithms.portfolio.migration import from_version_1, widened


class Migration(NamedTuple):
    """Turns one version of an algorithm's search state into the next.

    Attributes:
        algorithm: The class whose state changed.
        version: The version that is read. The first release stored version 1.
        marker: A field that this version has and the next does not. Orbax and pickle store no
            version number, so a field that changes its meaning must change its name.
        upgrade: `upgrade(algo, old, best_x, best_fitness)` gets the NumPy arrays of one search by
            name. It returns the next version's state, or a dict of its fields; those left out
            get their values from `algo.start`.
        free_settings: Settings whose defaults changed too, so that an old checkpoint may differ.
        applies: Says whether an algorithm of that class, with its settings, is concerned.
    """

    algorithm: type[Algorithm]
    version: int
    marker: str
    upgrade: Callable[[Any, Fields, Any, Any], Any]
    free_settings: tuple[str, ...] = ()
    applies: Callable[[Any], bool] = lambda _: True


MIGRATIONS = [
    Migration(Portfolio, version=1, marker="brood", upgrade=from_version_1),
    Migration(Portfolio, 2, "packed_control", widened, applies=lambda algo: algo._is_wide),
    Migration(
        Portfolio,
        version=2,
        marker=following.MARKER,
        upgrade=following.with_constraints_followed,
        applies=following.follows_constraints,
    ),
]
