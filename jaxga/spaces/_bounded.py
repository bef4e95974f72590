"""The plain box."""

from typing import Any, Literal, Unpack, get_args

import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, PyTree

from jaxga import _checks
from jaxga.spaces._base import BoxOptions, Space, along, reciprocal

RepairRule = Literal["clip", "reflect", "resample", "discard"]
REPAIR_RULES = get_args(RepairRule)


class Bounded(Space, static=("repair_rule",)):
    """The box itself, with a rule for children that leave it.

    Args:
        lower, upper, **box: As for `Space`.
        repair: "clip" moves a stray gene to the wall, "reflect" bounces it back, and "discard"
            restores the value that it was moved from. "resample" draws the child again.
        max_redraws: The most draws that "resample" makes for a child before it clips.

    >>> import jax.numpy as jnp, jaxga
    >>> jaxga.spaces.Bounded([0, 0], [1, 1], repair="reflect").repair(jnp.array([1.25, -0.5]))
    Array([0.75, 0.5 ], dtype=float32)
    """

    repair_rule: str
    max_redraws: Any

    def __init__(
        self,
        lower: PyTree[ArrayLike],
        upper: PyTree[ArrayLike] | None = None,
        *,
        repair: RepairRule = "clip",
        max_redraws: int = 100,
        **box: Unpack[BoxOptions],
    ) -> None:
        super().__init__(lower, upper, **box)
        self.repair_rule = _checks.choice("repair", repair, REPAIR_RULES)
        self.max_redraws = _checks.count("max_redraws", max_redraws, 1, 2**31 - 1)

    @property
    def redraws(self) -> Array | int | None:
        return self.max_redraws if self.repair_rule == "resample" else None

    def _repair_walls(self, genes: Array, origin: Array | None) -> Array:
        if self.repair_rule == "discard" and origin is not None:
            return jnp.where(self.strays(genes), origin, genes)
        if self.repair_rule == "reflect":
            lower, upper = (along(bound, genes) for bound in self.gene_bounds)
            round_trip = 2 * (upper - lower)
            offset = genes - lower
            offset -= round_trip * jnp.round(offset * reciprocal(round_trip))
            return jnp.where(self.strays(genes), lower + jnp.abs(offset), genes)
        return genes
