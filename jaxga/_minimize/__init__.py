"""`minimize`: the eager, checked front end for a user's own problem."""

from jaxga._minimize.api import minimize
from jaxga._minimize.result import MinimizeResult

__all__ = ["MinimizeResult", "minimize"]
