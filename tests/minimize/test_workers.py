"""`workers=n`: the same search as in one process, and no process left behind."""

import contextlib
import functools
import importlib
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxga
from jaxga._evaluate.workers import module_state, pickling
from jaxga._evaluate.workers.pool import open_pool

MODEL = """
import dataclasses, os, tempfile, threading
import numpy as np
from . import config

CENTRE = 0
OPTIONS = {"weight": 0}
DATA = np.random.normal(size=2)  # Other numbers in every process.
LOCK = threading.Lock()
HANDLES = {"lock": threading.Lock(), "gain": 0}
MISSING = object()
CONNECTION = None
SCRATCH = {"folder": os.path.join(tempfile.gettempdir(), str(os.getpid()))}

class Simulator:
    shift = 0

    def __init__(self):
        self.lock, self.gain = threading.Lock(), 0
        self.folder = os.path.join(tempfile.gettempdir(), str(os.getpid()))

@dataclasses.dataclass(frozen=True)
class Settings:
    level: int = 0

SIMULATOR, SETTINGS = Simulator(), Settings()

def adding(amount):
    return lambda x: x + amount

helper = adding(0)

def parts(x, default=MISSING):
    from . import lazy

    assert default is MISSING
    assert SIMULATOR.folder == SCRATCH["folder"] and SIMULATOR.folder.endswith(str(os.getpid()))
    return [
        CENTRE, OPTIONS["weight"], Simulator.shift, SIMULATOR.gain, SETTINGS.level, helper(0),
        config.SCALE, lazy.OFFSET, globals().get("ADDED"), *DATA,
    ]

def loss(x):
    return float(np.sum((x - CENTRE) ** 2))
"""

search = functools.partial(
    jaxga.minimize,
    bounds=[(-5, 5)] * 2,
    method=functools.partial(jaxga.MGG, population_size=20, children=10),
    seed=0,
    max_evals=200,
    jit=False,
)


def outcomes(pool, function, items):
    """Returns the outcome of each item, in order."""
    pool.submit(function, items, range(len(items)))
    ended = dict(pool.finished())
    return [ended[ticket] for ticket in range(len(items))]


def values(pool, function, items):
    ended = outcomes(pool, function, items)
    assert [each.error for each in ended] == [None] * len(items)
    return [each.value for each in ended]


@pytest.fixture
def model(tmp_path, monkeypatch):
    (package := tmp_path / "study").mkdir()
    for name, text in {"model": MODEL, "config": "SCALE = 0", "lazy": "OFFSET = 0"}.items():
        (package / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("study.model")
    for name in [name for name in sys.modules if name.partition(".")[0] == "study"]:
        del sys.modules[name]


def test_workers_see_what_was_set_in_modules(model):
    model.CENTRE, model.OPTIONS["weight"], model.Simulator.shift, model.SIMULATOR.gain = 3, 1, 2, 4
    model.SETTINGS, model.helper, model.config.SCALE = model.Settings(5), model.adding(6), 7
    importlib.import_module("study.lazy").OFFSET, model.ADDED = 8, 9
    with open_pool(2) as pool:
        seen = values(pool, model.parts, range(8))
    assert seen == [[3, 1, 2, 4, 5, 6, 7, 8, 9, *model.DATA]] * 8


def test_a_search_in_workers_is_the_search_without(model):
    model.CENTRE = 3
    alone, shared = search(model.loss), search(model.loss, workers=2)
    assert (shared.fun, shared.nfev) == (alone.fun, alone.nfev)
    assert np.abs(shared.x - 3).max() < 1


def test_a_change_that_cannot_be_sent_is_named(model):
    modules = module_state.reached_from(pickling.pickled(model.loss))
    surveys = [module_state.survey(modules)] * 2
    model.CONNECTION = threading.Lock()  # f may well make this one for itself.
    with pytest.warns(RuntimeWarning, match=r"cannot get study\.model\.CONNECTION"):
        module_state.changes(modules, surveys)
    model.CONNECTION, model.HANDLES["gain"] = None, 1
    with pytest.raises(TypeError, match=r"cannot get study\.model\.HANDLES.*leave workers out"):
        module_state.changes(modules, surveys)


def test_a_function_that_cannot_be_sent_is_refused():
    lock = threading.Lock()
    with pytest.raises(Exception, match=r"cannot be pickled.*lock.*thread pool"):
        search(lambda x: lock.locked(), workers=2)


def test_exceptions_arrive_unchanged_from_workers_that_compute_as_the_parent_but_on_the_cpu():
    class DivergedError(ArithmeticError):
        def __init__(self, step, size):
            super().__init__(f"diverged at step {step}")
            self.size, self.lock = size, threading.Lock()

    class RewordingError(Exception):
        def __init__(self, code):
            super().__init__(f"code {code}")

    def errors():
        missing = FileNotFoundError(2, "No such file", "mesh.dat")
        odd = [SystemExit(4), StopIteration("empty")]
        return [KeyError("k"), DivergedError(3, 0.5), RewordingError(7), missing, *odd]

    def f(item):
        if item == "modes":
            return (
                jax.config.jax_platforms,
                jax.config.jax_numpy_rank_promotion,
                np.geterr()["over"],
            )
        raise errors()[item]

    with open_pool(2) as pool:
        with jax.numpy_rank_promotion("warn"), np.errstate(over="raise"):
            assert values(pool, f, ["modes"]) == [("cpu", "warn", "raise")]
        for outcome, error in zip(outcomes(pool, f, range(6)), errors(), strict=True):
            assert (type(outcome.error), str(outcome.error)) == (type(error), str(error))
            assert getattr(outcome.error, "size", None) == getattr(error, "size", None)
            assert ", in f\n" in str(outcome.error.__cause__)


def test_a_call_that_hangs_or_dies_costs_only_itself():
    def f(item):
        if item == "hang":
            time.sleep(600)
        return os._exit(3) if item == "die" else item

    items = [*range(40), "hang", *range(40), "die", *range(40)]
    with open_pool(None, timeout=1.0) as pool:
        ended = outcomes(pool, f, items)
    assert isinstance(ended.pop(81).error, BrokenProcessPool)
    assert isinstance(ended.pop(40).error, TimeoutError)
    assert [each.value for each in ended] == [*range(40)] * 3


WAVE = """
import numpy as np

HEIGHT = 0
SEEDED = np.random.default_rng(0)
"""

SCRIPT = """
import copy, functools, json, os, random, signal, subprocess, sys, time, warnings
from multiprocessing import connection
from random import gauss
import numpy as np
from numpy.random import normal
import wave
from jaxga._evaluate.workers.pool import open_pool

def wait(handles, timeout=None, wait=connection.wait):
    assert len(handles) == 1  # Windows allows 63, however many workers there are.
    return wait(handles, timeout)

connection.wait = wait
np.random.seed(0), random.seed(0)
unseeded, template, wave.HEIGHT = np.random.default_rng(), np.random.default_rng(1), 3

@functools.lru_cache(maxsize=50)
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

class Mesh:
    @functools.cached_property
    def size(self):
        return 7

    @functools.cache
    def doubled(self):
        return 2 * self.size

def f(task):
    if task in ("unseeded", "seeded"):
        time.sleep(0.05)
        draws = [unseeded.normal(), normal(), gauss(0, 1)]
        return os.getpid(), draws if task == "unseeded" else [wave.SEEDED.normal()]
    if task == "warn":
        warnings.warn("careful")
    if task == "signal":
        code = "import signal; print(signal.getsignal(signal.SIGINT) == signal.SIG_IGN)"
        return subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    if task == "copy":
        return copy.deepcopy(template).normal()
    return [wave.HEIGHT, fibonacci(80), fibonacci.cache_info().maxsize, Mesh().doubled()]

def run(*tasks):
    pool.submit(f, tasks, tasks)
    return [each.value or repr(each.error) for _, each in pool.finished()]

def draws_of_both_workers(task):
    seen = []
    while len({pid for pid, _ in seen}) < 2:
        seen += run(*[task] * 6)
    return [draw for _, draws in seen for draw in draws]

with open_pool(2) as pool, warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("error", UserWarning)
    report = {task: run(task)[0] for task in ("values", "warn", "signal")}
    report["unseeded"], report["early warnings"] = draws_of_both_workers("unseeded"), len(caught)
    report["seeded"] = draws_of_both_workers("seeded")
    report["copy"], report["warnings"] = run(*["copy"] * 6), [str(w.message) for w in caught]
print(json.dumps(report))
"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """What a user's script sees of two workers."""
    folder = tmp_path_factory.mktemp("script")
    (folder / "wave.py").write_text(WAVE)
    (folder / "script.py").write_text(SCRIPT)
    env = os.environ | {"PYTHONPATH": str(Path(jaxga.__file__).parents[1])}
    return json.loads(subprocess.check_output([sys.executable, folder / "script.py"], env=env))


def test_workers_get_a_module_with_a_standard_name_and_a_scripts_cached_functions(report):
    assert report["values"] == [3, 23416728348467685, 50, 14]


def test_workers_get_the_warning_filters(report):
    assert report["warn"] == "UserWarning('careful')"


def test_a_program_that_f_starts_can_be_interrupted(report):
    assert report["signal"] == "False"


def test_workers_do_not_repeat_each_others_draws_in_silence(report):
    assert len(set(report["unseeded"])) == len(report["unseeded"])
    assert report["early warnings"] == 0
    assert len(set(report["seeded"])) == len(report["seeded"]) - 1  # Only the first.
    assert ["jaxga.Noisy" in text for text in report["warnings"]] == [True]


def test_a_generator_that_f_only_copies_is_left_as_it_was_seeded(report):
    assert report["copy"] == [np.random.default_rng(1).normal()] * 6


def test_no_finished_call_waits_for_a_slow_one_in_an_executor():
    release = threading.Event()

    def f(item):
        if item == "slow":
            time.sleep(0.05)
        return release.wait(60) if item == "stuck" else item

    with ThreadPoolExecutor(2) as executor, open_pool(executor) as pool:
        assert values(pool, f, range(100)) == [*range(100)]  # So later calls go in chunks.
        items = ["slow", "stuck", *range(50)]
        pool.submit(f, items, items)
        assert "slow" in (ticket for ticket, _ in pool.finished(time.monotonic() + 30))
        release.set()
        assert dict(pool.finished())["stuck"].value is True


def test_an_executor_gives_up_a_late_call_and_says_when_all_its_workers_are_held():
    release = threading.Event()

    def f(item):
        return release.wait(60) if item is None else item

    with ThreadPoolExecutor(2) as executor, open_pool(executor, timeout=0.1) as pool:
        late, *others = outcomes(pool, f, [None, *range(9)])
        assert (type(late.error), [each.value for each in others]) == (TimeoutError, [*range(9)])
        with pytest.raises(TimeoutError, match="every worker of the executor is held"):
            outcomes(pool, f, [None, 1])
        release.set()


def test_a_dying_worker_loses_no_best_point(tmp_path):
    def fragile(x):
        if np.sum(x**2) < 0.05:
            os._exit(3)
        return np.sum(x**2)

    def sturdy(x):
        return np.sum(x**2)

    path = tmp_path / "run.npz"
    with pytest.raises(BrokenProcessPool, match=r"(?s)exit code 3.*error\.result\.x") as raised:
        search(fragile, workers=2, max_evals=1000, checkpoint=path)
    best = raised.value.result
    assert 0.05 <= best.fun == sturdy(best.x) < 2
    assert search(sturdy, checkpoint=path, max_evals=1000).fun == search(sturdy, max_evals=1000).fun


PARENT = """
import socket, subprocess, sys, time
from jaxga._evaluate.workers.pool import open_pool

def simulate(port):
    link = socket.create_connection(("127.0.0.1", port))
    subprocess.run(["sleep", "120"], stdout=link)

with open_pool(2) as pool:
    pool.submit(simulate, [int(sys.argv[1])] * 2, "ab")
    list(pool.finished())
"""


@pytest.mark.skipif(os.name != "posix", reason="signals")
def test_no_worker_or_child_of_one_outlives_the_parent():
    """Each worker and its child hold a connection, which closes only when both have ended."""
    root = Path(jaxga.__file__).parents[1]
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        server.settimeout(120)
        port = str(server.getsockname()[1])
        parent = subprocess.Popen([sys.executable, "-c", PARENT, port], cwd=root)
        stack.callback(parent.kill)
        links = [stack.enter_context(server.accept()[0]) for _ in range(2)]
        time.sleep(0.3)  # For the children to start.
        parent.terminate()
        assert parent.wait(60) == -signal.SIGTERM
        for link in links:
            link.settimeout(60)
            assert link.recv(1) == b""
