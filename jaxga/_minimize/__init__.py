"""`minimize`: the eager, checked front end for a user's own problem.

In the order in which a call passes through them:

    api, arguments/      check what the user wrote, and make a `Plan` of it
    routing/             chooses compiled code or the host, by running f, and checks the choice
    search               runs one search by one route
    compiled/, host/     each route's `Driver`, which steps the trials
    supervision          drives it, with the callback, the clock, the bar and checkpoint/
    polish, report       finish the result
"""

from jaxga._minimize.api import minimize
from jaxga._minimize.result import MinimizeResult

__all__ = ["MinimizeResult", "minimize"]
