"""Reads the arguments of `Search.tell`, and matches each point with the ask that it answers."""

import math
import reprlib
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxga import _checks
from jaxga._evaluate.table import error_text
from jaxga._problem.problem import Problem
from jaxga._problem.values import constraint_values, objective_values
from jaxga._search.study.ledger import Ledger
from jaxga._search.study.store import Event


def read_entries(
    problem: Problem, x: Any, value: Any, constraints: Any, seconds: Any, error: Any
) -> list[Event]:
    """Returns an entry for each point, or refuses them all."""
    optional = {"constraints": constraints, "seconds": seconds, "error": error}
    if not _are_several(problem, x, value):
        return [_entry(problem, "", x, value, **optional)]
    if not _has_rows(value):
        raise ValueError(
            f"x is a list of points, so tell needs a list with a value for each, got {value!r}"
        )
    points = _rows(x, records=not problem.variables.layout.flat)
    columns = {"value": _rows(value)}
    for name, given in optional.items():
        is_one = given is None or isinstance(given, str | BaseException) or not np.iterable(given)
        columns[name] = [given] * len(points) if is_one else _rows(given)
    for name, column in columns.items():
        if len(column) != len(points):
            raise ValueError(
                f"{name} has {len(column)} entries for the {len(points)} points of x: give one for "
                "each point, or tell only the points that have one"
            )
    rows = enumerate(zip(points, *columns.values(), strict=True))
    return [_entry(problem, f"[{index}]", *row) for index, row in rows]


def matched(entries: list[Event], ledger: Ledger) -> Event:
    """Returns the event for these entries, in which each names the ask that it answers, if any."""
    taken: set[int] = set()
    count, (latest, vectors) = ledger.own_constraints, ledger.latest_pending()
    for entry in entries:
        count = _checked_count(entry, count)
        numbers = ledger.pending_at(np.array(entry["x"]))
        if not numbers and ledger.pending:  # A file, or float32, may have rounded the point.
            numbers = latest[ledger.within_a_hair(entry["vector"], vectors)].tolist()
        entry["asked"] = number = next((each for each in numbers if each not in taken), None)
        if number is not None:
            taken.add(number)
            if math.isnan(entry["seconds"]):
                entry["seconds"] = max(0.0, time.time() - ledger.pending[number].time)
    return {"tell": entries}


def _checked_count(entry: Event, count: int | None) -> int | None:
    own = entry["constraints"]
    if own is None and np.isnan(entry["fun"]).any():  # A failure need not have any.
        return count
    if count is not None and len(own or ()) != count:
        raise ValueError(
            f"constraints has {len(own or ())} values, but earlier points were told {count}: tell "
            "the same constraints with every value"
        )
    return len(own or ())


def _are_several(problem: Problem, x: Any, value: Any) -> bool:
    if not _has_rows(x):
        return False
    try:
        problem.variables.checked_flat(x, "x")
    except (TypeError, ValueError):
        # One x that is at fault should be refused as one.
        rows, layout = _rows(x), problem.variables.layout
        if not layout.flat and not _has_rows(value):
            return bool(rows) and isinstance(rows[0], Mapping)
        return not rows or not np.isscalar(rows[0])
    return False


def _has_rows(given: Any) -> bool:
    return np.iterable(given) and not isinstance(given, str | bytes | Mapping)


def _rows(given: Any, records: bool = False) -> list[Any]:
    if hasattr(given, "iterrows"):  # A DataFrame would give the names of its columns.
        if records:  # In a column of strings, pandas turns the option None into NaN.
            return given.astype(object).where(given.notna(), None).to_dict("records")
        return [row for _, row in given.iterrows()]
    return list(given)


def _entry(
    problem: Problem, index: str, x: Any, value: Any, constraints: Any, seconds: Any, error: Any
) -> Event:
    variables, name = problem.variables, f"x{index}"
    flat, fun = variables.checked_flat(x, name), _number(f"value{index}", value, problem)
    if isinstance(error, float) and math.isnan(error):  # As pandas spells None.
        error = None
    if not isinstance(error, str | BaseException | None):
        raise TypeError(f"error{index} must be an exception or a text, got {reprlib.repr(error)}")
    if error is not None and not np.isnan(fun).any():
        raise ValueError(f"error{index} is for a call that failed: tell its value as NaN")
    is_timed = seconds is not None and seconds == seconds
    return {
        "x": flat.tolist(),
        "vector": (flat if variables.scale is None else variables.vector_of(x, name)).tolist(),
        "fun": fun.tolist(),
        "constraints": None if constraints is None else constraint_values(constraints).tolist(),
        "seconds": _checks.number(f"seconds{index}", seconds, 0) if is_timed else math.nan,
        "error": error_text(error) if isinstance(error, BaseException) else error,
    }


def _number(name: str, value: Any, problem: Problem) -> np.ndarray:
    count = problem.form.objectives
    if count and isinstance(value, float | np.floating) and math.isnan(value):
        return np.full(count, np.nan)
    wanted = f"{count} numbers" if count else "one number"
    advice = "For a call that failed, tell NaN"
    if not count and _has_rows(value):
        advice = "For several objectives, open the search with objectives=2 or more"
    refusal = f"{name} must be {wanted}, got {reprlib.repr(value)}. {advice}"
    if any(
        isinstance(each, bool | np.bool_)
        for each in (value if count and _has_rows(value) else [value])
    ):
        raise TypeError(refusal)
    try:
        return objective_values(value, count)
    except (TypeError, ValueError) as error:
        raise type(error)(refusal) from error
