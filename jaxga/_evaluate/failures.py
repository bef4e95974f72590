"""`on_error="skip"`: decides when a failed call is worth repeating, and when to give up."""

import collections
import math

_FIRST_CALLS = 20
_RETRIES_A_RESCUE = 3


class Failures:
    """Tells failures at random from a region that always fails, by calling again.

    A point whose calls all fail is given to the algorithm as NaN, which it avoids. That would
    mislead it about a point that was only unlucky, so a point is called again for as long as such
    retries have been succeeding. Where they never do, only about √n of n failures are retried.

    Attributes:
        any_succeeded: Whether f has ever given a number.
        calls_left: By trial, what the budget still allows.
    """

    MOST_CALLS_A_POINT = 8

    def __init__(self) -> None:
        self.any_succeeded = False
        self.calls_left: collections.Counter[int] = collections.Counter()
        self._first_error: BaseException | None = None
        self._first_failures = 0.0
        # By how often a point had failed: such points, those called again, and those that then ran.
        self._seen, self._retried, self._rescued = (collections.Counter[int]() for _ in range(3))

    def note(self, calls: int, failed: bool, error: BaseException | None, share: float) -> None:
        """Takes the latest of a point's `calls`, which is a `share` of one if f is vectorized."""
        if not failed:
            self.any_succeeded, self._first_error = True, None
            self._rescued[calls - 1] += 1
        elif not self.any_succeeded:
            self._first_error = self._first_error or error
            self._first_failures += share

    def retries(self, calls: int, trial: int) -> bool:
        """Decides whether to call again at a point whose calls, so many, have all failed."""
        if calls >= self.MOST_CALLS_A_POINT or self.calls_left[trial] <= 0:
            return False
        if not (self._rescued[calls - 1] if calls > 1 else self.any_succeeded):
            return False
        self._seen[calls] += 1
        earned = 1 + math.isqrt(self._seen[calls]) + _RETRIES_A_RESCUE * self._rescued[calls]
        if self._retried[calls] >= earned:
            return False
        self._retried[calls] += 1
        self.calls_left[trial] -= 1
        return True

    @property
    def has_begun(self) -> bool:
        """Whether any call has succeeded or raised."""
        return self.any_succeeded or self._first_error is not None

    @property
    def hopeless(self) -> bool:
        """Whether the first calls have all failed, so that f itself is likely to be at fault."""
        return self._first_error is not None and round(self._first_failures) >= _FIRST_CALLS

    def raise_unless_any_succeeded(self) -> None:
        """Raises the first error, if f has given nothing else."""
        if self._first_error is not None:
            self._first_error.add_note(
                f"jaxga: all of the first {self._first_failures:.0f} calls of f failed, so "
                "on_error='skip' gave up"
            )
            raise self._first_error
