"""Checks the arguments of `minimize`, and of the front ends that share its keywords."""

from typing import Any

import jax
import numpy as np

from jaxga import _checks
from jaxga._evaluate.workers.pool import read_workers
from jaxga._objective import Form, Objective
from jaxga._problem import precision
from jaxga._problem.bounds import Bounds
from jaxga._problem.constraints import read_constraints
from jaxga._problem.deadline import Deadline
from jaxga._problem.problem import Problem, read_args
from jaxga._problem.variables import read_variables
from jaxga._search import limits
from jaxga._search.callbacks import read_callback
from jaxga._search.checkpoint.saving import Stored, read_path, stored_search
from jaxga._search.plan import Plan

_VARIABLE_SETTINGS = ("step", "integrality", "periodic", "log")
_FLAGS = ("polish", "progress", "asynchronous", "keep_evaluations")


def read_plan(f: Objective, bounds: Bounds, objectives: int | None = None, **given: Any) -> Plan:
    """Takes every keyword of `minimize`. With `objectives`, f returns a vector of that length."""
    deadline = Deadline(given["max_time"])
    path = None if given["checkpoint"] is None else read_path(given["checkpoint"])
    stored, dtype = stored_search(path), precision.read_dtype(given["dtype"])
    problem = _read_problem(f, bounds, objectives, stored, given)
    flags = {name: _checks.flag(name, given[name]) for name in _FLAGS}
    if flags["polish"] and problem.noisy:
        raise ValueError("polish cannot descend a noisy or Noisy objective: leave polish out")
    target, timeout, width = given["target"], given["timeout"], given["batch_size"]
    if timeout is not None and not _checks.number("timeout", timeout, 0) > 0:
        raise ValueError("timeout must be above 0 seconds, or None")
    if width is not None and callable(given["method"]):
        raise ValueError("batch_size is for a named method: set the width in your own function")
    workers = read_workers(given["workers"])
    if callable(workers) and (timeout is not None or flags["asynchronous"]):
        raise ValueError(
            f"{'asynchronous=True' if timeout is None else 'timeout'} must see each call end, "
            "which a map function hides: as workers, pass a number of processes or an executor"
        )
    if flags["asynchronous"] and given["trials"] != 1:
        raise ValueError("asynchronous=True gives all the workers to one search: leave trials out")
    skips_errors = _checks.choice("on_error", given["on_error"], ("raise", "skip")) == "skip"
    one_at_a_time = {
        "workers": workers is not None,
        "timeout": timeout is not None,
        "asynchronous=True": flags["asynchronous"],
    }
    on_host = {"on_error='skip'": skips_errors, "keep_evaluations=True": flags["keep_evaluations"]}
    return Plan(
        problem=problem,
        method=given["method"],
        batch_size=None if width is None else _checks.count("batch_size", width),
        boundary=given["boundary"],
        seed=given["seed"],
        trials=_checks.count("trials", given["trials"]),
        budget=limits.read_budget(given["max_evals"], problem.variables.layout.size),
        target=None if target is None else problem.leading_sign * _checks.number("target", target),
        settle=given["max_evals"] is None and target is None,
        deadline=deadline,
        jit=_read_jit(given["jit"], problem.form, one_at_a_time, on_host),
        workers=workers,
        timeout=None if timeout is None else float(timeout),
        skips_errors=skips_errors,
        path=path,
        stored=stored,
        callback=read_callback(given["callback"]),
        dtype=stored.dtype if dtype is None and stored is not None else dtype,
        **flags,
    )


def _read_problem(
    f: Objective, bounds: Bounds, objectives: int | None, stored: Stored | None, given: Any
) -> Problem:
    form = Form.of(f, given["vectorized"], given["has_aux"], objectives)
    args = read_args(given["args"], form)
    arrays = [arg for arg in args if isinstance(arg, jax.Array)]
    if _checks.is_traced(arrays, *map(given.get, ("seed", "target", "max_evals"))):
        raise TypeError("minimize cannot be traced: inside jit or vmap, use jaxga.run")
    variables = read_variables(
        bounds,
        given["x0"],
        **{name: given[name] for name in _VARIABLE_SETTINGS},
        leaf_dtypes=given["dtype"] is None and (stored is None or stored.leaf_dtypes),
        stored=stored and stored.variables,
    )
    return Problem(
        form=form,
        args=args,
        variables=variables,
        sign=read_sign(given["maximize"], objectives),
        constraints=read_constraints(given["constraints"], variables.layout.size, variables.layout),
        noisy=_checks.flag("noisy", given["noisy"]) or form.noisy,
    )


def read_sign(maximize: object, objectives: int | None) -> float | np.ndarray:
    """Returns −1 to maximise and else 1: one number, or one for each of several objectives."""
    if objectives is None:
        return -1.0 if _checks.flag("maximize", maximize) else 1.0
    flags = list(maximize) if np.iterable(maximize) else [maximize] * objectives  # type: ignore[call-overload]
    if len(flags) != objectives:
        raise ValueError(
            f"maximize has {len(flags)} entries for {objectives} objectives: give True or False "
            "for each, or one for all"
        )
    return np.array([read_sign(flag, None) for flag in flags])


def _read_jit(
    jit: object, form: Form, one_at_a_time: dict[str, bool], on_host: dict[str, bool]
) -> bool | None:
    """Refuses settings that contradict each other. Those that watch each call imply the host."""
    jit = None if jit is None else _checks.flag("jit", jit)
    for name in (name for name, is_set in (one_at_a_time | on_host).items() if is_set):
        if jit or (form.vectorized and name in one_at_a_time):
            other = "jit=True" if jit else "vectorized=True"
            raise ValueError(
                f"{name} needs f called a point at a time, and {other} does not: drop one"
            )
        jit = False
    return jit
