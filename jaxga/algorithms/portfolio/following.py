"""Reads a released state whose descent did not follow its constraints, as they were too many."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.algorithms.descent.base import RESUME
from jaxga.algorithms.portfolio.algorithm import Portfolio
from jaxga.algorithms.portfolio.lineup import Lineup

# Only a descent that knows no constraints has this field.
MARKER = "descent/notes/spacings"


def follows_constraints(algo: Portfolio) -> bool:
    return algo._offer.margins > 0 and not algo._is_wide


def with_constraints_followed(
    algo: Portfolio, old: Mapping[str, np.ndarray], best_x: object, best_fitness: object
) -> Mapping[str, object]:
    """Every other run goes on. A descent that is under way begins anew from its point."""
    if MARKER not in old:
        return old
    descent = Lineup.of(algo).descent
    state = descent.start().replace(packed=old["descent/packed"], point=old["descent/point"])
    state = descent.restart(state, state.walk.phase > RESUME, jnp.bool_(True), state.point)
    others = {name: value for name, value in old.items() if not name.startswith("descent/")}
    return others | {"descent": jax.device_get(state)}
