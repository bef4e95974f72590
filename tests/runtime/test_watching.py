"""What a function does beside its result is seen, in its own thread and with no trace hook."""

import array
import concurrent.futures
import contextlib
import cProfile
import functools
import io
import pdb
import random
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.experimental import io_callback
from numpy.random import normal

import jaxga
from jaxga._runtime import compiling
from jaxga._runtime.reach import Snapshot
from jaxga._runtime.tracing import trace
from jaxga._runtime.watching import watching

SMALL = functools.partial(jaxga.MGG, population_size=20, children=10)
ALGO, KEY, X = SMALL(jaxga.spaces.Bounded([-5, -5], [5, 5])), jax.random.key(0), np.ones(2, "f4")
small = functools.partial(jaxga.minimize, bounds=[(-5, 5)] * 2, method=SMALL, seed=0, max_evals=30)


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def guarded(attempt, fallback=lambda x: 1e9):
    def f(x):
        try:
            return attempt(x)
        except:  # noqa: E722
            return fallback(x)

    return f


@pytest.mark.parametrize(
    "attempt",
    [
        lambda x: float(x[0]),
        lambda x: 1 if x[0] > 0 else 2,
        lambda x: np.asarray(x),
        lambda x: x[x > 0],
        lambda x: x.tolist(),
        lambda x: x.fill(0),
        lambda x: x.__setitem__(0, 1),
        lambda x: f"{x[0]:.3f}",
        lambda x: range(x.argmin()),
        jax.jit(lambda x: x[0].item()),
    ],
)
def test_each_kind_of_caught_error_is_seen(attempt):
    with pytest.warns(UserWarning, match="always takes that except branch"):
        trace(guarded(attempt, bowl), X, vet=True)


def test_a_constant_after_another_librarys_error_is_refused():
    with pytest.raises(TypeError, match="returns a constant"):
        jaxga.run(ALGO, guarded(lambda x: functools.cache(abs)(x[0])), KEY, max_evals=10)


@pytest.mark.filterwarnings("error")
def test_errors_that_jax_or_hasattr_catch_are_no_doubt():
    def f(x):
        return jnp.power(x, x.argmin()).sum() + hasattr(x, "fill") + hasattr(x, "columns")

    with jax.checking_leaks(), watching() as events:
        trace(guarded(f), X, vet=True)
    assert not events.refusal


@pytest.mark.parametrize(
    "call",
    [
        lambda: jax.pure_callback(np.sum, X[0], X),
        lambda: io_callback(np.sum, X[0], X),
        lambda: jax.debug.callback(np.sum, X),
        lambda: jax.debug.print("{}", X),
    ],
)
def test_a_callback_is_seen_in_its_own_thread_only(call):
    with watching() as there, concurrent.futures.ThreadPoolExecutor(1) as pool:
        pool.submit(call).result()
    with watching() as here:
        call()
    assert (here.callback, there.callback) == (True, False)


def test_nothing_stays_wrapped():
    owners = jax.core.Tracer, jax.errors.JAXTypeError, random
    before = [dict(vars(owner)) for owner in owners]
    with pytest.raises(KeyError), watching(), watching():
        raise KeyError
    assert [dict(vars(owner)) for owner in owners] == before


def test_a_caught_error_is_seen_at_a_pdb_prompt():
    f, shown = guarded(lambda x: float(x[0]) ** 2), io.StringIO()
    typed = io.StringIO("jaxga.run(ALGO, f, KEY, max_evals=10)\ncontinue\n")
    previous = sys.gettrace()
    try:
        pdb.Pdb(stdin=typed, stdout=shown, nosigint=True, readrc=False).run(
            "0", globals(), {"f": f}
        )
    finally:
        sys.settrace(previous)
    assert "TypeError: f catches an error" in shown.getvalue()


def test_a_debugger_or_a_coverage_tool_sees_every_call_and_keeps_its_hook(monkeypatch):
    calls, seen = [], []

    def f(x):
        calls.append(1)
        return guarded(bowl)(x)

    def hook(frame, event, argument):
        seen.extend([1] * (frame.f_code is f.__code__))

    previous, settrace = sys.gettrace(), sys.settrace
    monkeypatch.delattr(sys, "settrace")
    settrace(hook)
    try:
        small(f)
        trace(f, X, vet=True)
        assert sys.gettrace() is hook
    finally:
        settrace(previous)
    assert len(seen) == len(calls) > 30


def test_a_caught_error_is_seen_under_a_profiler():
    with cProfile.Profile(), pytest.raises(TypeError, match="returns a constant"):
        trace(guarded(float), X, vet=True)


@pytest.mark.parametrize(
    ("counts", "place"),
    [
        (np.zeros(1000), 500),
        (np.zeros((2000, 1000), np.int8).T, (999, 1999)),
        (np.zeros(2000)[::2], 999),
        (np.zeros(1000, object), 500),
        (bytearray(1000), 500),
        (array.array("d", [0] * 1000), 500),
        ([0] * 5000, 4000),
    ],
)
def test_a_count_anywhere_in_an_array_keeps_f_on_the_host(counts, place):
    def f(x):
        counts[place] += 1
        return bowl(x)

    result = small(f)
    assert (result.compiled, counts[place]) == (False, result.nfev)


def test_a_change_deep_in_a_list_or_in_a_set_is_seen():
    rows, visited = [[0] for _ in range(1000)], set()
    for change in (lambda: rows[500].append(1), lambda: visited.add(1)):
        before = Snapshot(change)
        assert not before.changed()
        change()
        assert before.changed()


@contextlib.contextmanager
def another_thread(work):
    done = threading.Event()

    def repeat():
        while not done.wait(0.001):
            work()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("draw", [normal, random.random])
def test_draws_in_another_thread_are_not_those_of_f(draw):
    def f(x):
        time.sleep(0.01)
        return bowl(x)

    with another_thread(draw):
        assert small(f).compiled
        trace(f, X, vet=True)


@pytest.mark.parametrize(
    ("draw", "meanwhile"),
    [
        (lambda: np.random.rand(), normal),  # noqa: NPY002
        (lambda: normal(), normal),  # noqa: NPY002
        (lambda: random.random(), random.random),
        (lambda: scipy.stats.norm.rvs(), time.time),
    ],
)
def test_draws_of_f_are_seen_beside_another_thread(draw, meanwhile):
    with another_thread(meanwhile), pytest.warns(UserWarning, match="draws random numbers"):
        trace(lambda x: bowl(x) + (draw() > 100), X, vet=True)


def test_threads_all_survive_a_compiler_option_that_xla_lacks(monkeypatch):
    monkeypatch.setattr(compiling, "_refused_options", set())
    together = threading.Barrier(4)

    def call(step):
        def add(x):
            if not compiling._refused_options:
                together.wait(60)
            return x + step

        return int(compiling.Program(add, {"xla_gone": 1}, {})(1))

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(call, range(4))) == [1, 2, 3, 4]
