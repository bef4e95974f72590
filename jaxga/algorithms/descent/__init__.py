"""The quasi-Newton descent that `Portfolio` and the `polish` of `minimize` share."""

from jaxga.algorithms.descent.base import Descent, DescentState
from jaxga.algorithms.descent.boxed import BoxedDescent
from jaxga.algorithms.descent.constrained import ConstrainedDescent, can_follow
from jaxga.spaces import Space

__all__ = ["Descent", "DescentState", "can_follow", "descent_for"]


def descent_for(space: Space, batch: int, margins: int) -> Descent:
    """Returns the descent for a problem with so many constraint values."""
    if can_follow(space.dim, margins):
        return ConstrainedDescent(space=space, batch=batch, margins=margins)
    return BoxedDescent(space=space, batch=batch)
