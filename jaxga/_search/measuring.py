"""The result of a noisy search."""

from jaxga._search.attempt import Attempt
from jaxga._search.report import report
from jaxga._search.result import MinimizeResult
from jaxga._search.verifying import verified


def search_under_noise(attempt: Attempt) -> MinimizeResult:
    """Searches, and reports the best point seen."""
    attempt.open(0, attempt.plan.target)
    summary = attempt.run()
    return report(attempt, summary, *verified(attempt, summary))
