"""A study's file: it loses nothing, and is refused untouched if it is not this study."""

import contextlib
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxga
from jaxga._search.study import store

BOX = [(-5, 5)] * 3


def bowl(x):
    return float(np.sum(np.abs(x - 1) ** 1.5))


def one_round(search, count=4):
    """Tells all that is pending but the oldest, and asks again."""
    search.tell(search.pending[1:], [bowl(x) for x in search.pending[1:]])
    return np.array(search.ask(count))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    search = jaxga.Search(BOX, seed=0, checkpoint=(path := tmp_path_factory.mktemp("s") / "study"))
    for _ in range(3):
        one_round(search)
    return path


@pytest.fixture
def path(original, tmp_path):
    return Path(shutil.copy(original, tmp_path / "研究 #1?.db"))


def sql(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


@pytest.mark.parametrize("known", [0, 195])  # The second passes from one algorithm to the next.
def test_a_study_that_is_opened_anew_for_each_round_is_the_unbroken_one(tmp_path, known):
    points, path = np.random.default_rng(0).uniform(-5, 5, (known, 3)), tmp_path / "study"
    unbroken = jaxga.Search(BOX, seed=1)
    for search in (unbroken, jaxga.Search(BOX, seed=1, checkpoint=path)):
        search.tell(points, [bowl(x) for x in points])
    for _ in range(10):
        reopened = jaxga.Search(BOX, checkpoint=path)
        np.testing.assert_array_equal(one_round(reopened), one_round(unbroken))
    assert os.listdir(tmp_path) == ["study"]


def test_two_users_of_one_file_see_each_others_work(path):
    one, other = (jaxga.Search(BOX, checkpoint=path) for _ in range(2))
    first, second, third = one.ask(2), other.ask(2), one.ask(2)
    assert len({tuple(x) for x in first + second + third}) == 6
    other.tell(first[0], -1.0)
    one.tell(second[0], -2.0)
    assert one.result.evaluations["fun"][-2:].tolist() == [-1, -2]
    np.testing.assert_array_equal(one.pending, other.pending)


def test_a_locked_or_vanished_file_is_named_and_the_tell_can_be_repeated(path, monkeypatch):
    monkeypatch.setattr(store, "_SECONDS_TO_WAIT", 0.01)
    search = jaxga.Search(BOX, checkpoint=path)
    told = search.result.nfev
    with contextlib.closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(TimeoutError, match="locked by another process"):
            search.tell([0, 0, 0], 1.0)
    away = path.rename(path.with_name("away"))
    with pytest.raises(OSError, match="nothing was recorded"):
        search.tell([0, 0, 0], 1.0)
    jaxga.Search(BOX, checkpoint=path)
    with pytest.raises(ValueError, match="another study"):
        search.tell([0, 0, 0], 1.0)
    away.replace(path)
    search.tell([0, 0, 0], 1.0)
    assert jaxga.Search(BOX, checkpoint=path).result.nfev == search.result.nfev == told + 1


def test_an_algorithm_that_cannot_use_the_stored_state_learns_the_results_again(path, monkeypatch):
    monkeypatch.setattr("jaxga._search.study.learner.__version__", "99")
    search = jaxga.Search(BOX, checkpoint=path)
    before = search.result
    for _ in range(6):
        one_round(search)
    assert search.result.nfev == before.nfev + 6 * 4
    assert search.result.fun < before.fun / 3


def test_the_work_of_an_ask_and_a_tell_does_not_grow_with_the_study(tmp_path, monkeypatch):
    """It counts SQLite's instructions and Python's calls, which unlike seconds always repeat."""
    search, connect, steps = (
        jaxga.Search(BOX, seed=0, checkpoint=tmp_path / "s"),
        sqlite3.connect,
        [],
    )

    def counting(*arguments, **keywords):
        connection = connect(*arguments, **keywords)
        connection.set_progress_handler(lambda: steps.append(1), 1)
        return connection

    monkeypatch.setattr(sqlite3, "connect", counting)
    work = []
    for count in (300, 3000):
        points = np.random.default_rng(count).uniform(-5, 5, (count, 3))
        search.tell(points, [bowl(x) for x in points])
        search.ask(count // 3)  # These stay pending.
        steps.clear()
        sys.setprofile(lambda *event: steps.append(1))
        try:
            for _ in range(20):
                search.tell(x := search.ask()[0], bowl(x))
        finally:
            sys.setprofile(None)
        work.append(len(steps))
    assert work[1] < 1.2 * work[0]


def _other_database(path):
    path.unlink()
    sql(path, "CREATE TABLE events (name)")


def _flipped_digit(path):
    content = path.read_bytes()
    at = content.index(b'"fun": ') + 7
    path.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda path: path.write_text("x,fun\n1,2\n"), "not a jaxga study"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n")), "damaged"),
        (lambda path: shutil.copy(Path(__file__).with_name("checkpoint-v1.npz"), path), "minimize"),
        (lambda path: sql(path, "PRAGMA user_version = 2"), "upgrade jaxga"),
        (lambda path: sql(path, "DELETE FROM events WHERE id = 2"), "damaged"),
        (lambda path: sql(path, "DELETE FROM events WHERE id >= 4"), "damaged"),
        (lambda path: sql(path, "DROP TABLE snapshot"), "damaged"),
        (_other_database, "not a jaxga study"),
        (_flipped_digit, "damaged"),
    ],
)
def test_a_damaged_foreign_or_newer_file_is_refused_and_left_as_it_is(path, harm, message):
    harm(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        jaxga.Search(BOX, checkpoint=path)
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, [path.name])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": [(-5, 6)] * 3}, "upper"),
        ({"bounds": dict.fromkeys("abc", (-5, 5))}, "variable|names"),
        ({"integrality": True}, "step"),
        ({"maximize": True}, "maximize"),
        ({"noisy": True}, "noisy"),
        ({"constraints": lambda x: x[0]}, "constraints"),
        ({"seed": 5}, "seed"),
    ],
)
def test_another_problem_is_refused(path, change, message):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another problem.*({message})"):
        jaxga.Search(**{"bounds": BOX, "checkpoint": path} | change)
    assert path.read_bytes() == before


def test_minimize_leaves_a_study_alone(path):
    before = path.read_bytes()
    with pytest.raises(ValueError, match="not a jaxga checkpoint"):
        jaxga.minimize(bowl, BOX, checkpoint=path)
    assert path.read_bytes() == before


def test_a_study_of_the_first_format_goes_on(tmp_path):
    path = tmp_path / "study"
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.executescript(Path(__file__).with_name("study-v1.sql").read_text())
    search = jaxga.Search(BOX, checkpoint=path)
    assert (search.result.nfev, search.result.nfail, len(search.pending)) == (3, 1, 2)
    assert (search.result.x.tolist(), search.result.fun) == ([1, 1, 1.5], 0.25)
    assert len(search.ask(2)) == 2


WRITER = """
import itertools, os, sys, jaxga
search = jaxga.Search([(-5, 5)] * 3, checkpoint=sys.argv[1])
for value in itertools.count(int(sys.argv[2])):
    search.tell(search.ask()[0] if value % 2 else [0, 0, 0], value)
    os.write(1, b"%d\\n" % value)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="signals")
def test_processes_that_share_a_new_study_and_are_killed_lose_nothing(tmp_path):
    path, reported = tmp_path / "study", []
    env = os.environ | {"PYTHONPATH": str(Path(jaxga.__file__).parents[1])}
    for first in (0, 2000):
        with contextlib.ExitStack() as stack:
            writers = []
            for start in (first, first + 1000):
                command = [sys.executable, "-c", WRITER, path, str(start)]
                writers.append(subprocess.Popen(command, stdout=subprocess.PIPE, env=env))
                stack.enter_context(writers[-1])
                stack.callback(writers[-1].kill)
            for writer in writers:
                reported += [int(writer.stdout.readline()) for _ in range(10)]
                writer.kill()
                reported += map(int, writer.stdout)
                assert writer.wait() == -signal.SIGKILL
    stored = jaxga.Search(BOX, checkpoint=path).result.evaluations["fun"].tolist()
    assert set(reported) <= set(stored)
    assert len(set(stored)) == len(stored) <= len(reported) + 4
