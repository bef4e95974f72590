"""The quasi-Newton descent that `Portfolio` and the `polish` of `minimize` share."""

from jaxga.algorithms.descent.base import Descent, DescentState
from jaxga.algorithms.descent.boxed import BoxedDescent
from jaxga.algorithms.descent.constrained import ConstrainedDescent, can_follow
from jaxga.algorithms.descent.jumping import JumpingDescent
from jaxga.algorithms.descent.quadratic import FEW_ROWS
from jaxga.spaces import Space

__all__ = ["BoxedDescent", "Descent", "DescentState", "can_follow", "descent_for"]


def descent_for(space: Space, batch: int, margins: int) -> Descent:
    """Returns the descent for a problem with so many constraint values."""
    if can_follow(space.dim, margins):
        # A jump solves many quadratic programmes, so they must be small.
        jumps = space.grid is not None and margins + 2 * space.dim <= FEW_ROWS
        return (JumpingDescent if jumps else ConstrainedDescent)(
            space=space, batch=batch, margins=margins
        )
    return BoxedDescent(space=space, batch=batch)
