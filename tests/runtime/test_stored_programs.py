"""Programs on disk save tracing and compiling, and never change a result."""

import functools
import os
import pickle
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable

import jaxga
from jaxga._runtime import compiling, disk, fingerprint
from jaxga._runtime.compiling import Effort
from jaxga._runtime.tracing import trace
from jaxga._runtime.versions import enable_x64
from jaxga.algorithms.base import saturating_add
from jaxga.spaces import Bounded, Torus

ONE, TWO = np.int32(1), np.int32(2)
BOX = [0.0, 0.0], [1.0, 1.0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXGA_CACHE", "on")
    monkeypatch.setenv("JAXGA_CACHE_DIR", str(tmp_path))
    return tmp_path / disk.FORMAT


@pytest.fixture
def add(monkeypatch, compiles):
    """Adds as a new process would. Returns the sum, and whether that took a compile."""

    def add(*numbers, function=saturating_add, **settings):
        monkeypatch.setattr(compiling, "_recent", type(compiling._recent)())
        compiles.clear()
        total = compiling.jit(function, Effort.ONCE, "cpu", stored=True, **settings)(*numbers)
        return int(total), bool(compiles)

    return add


def test_a_stored_program_takes_new_values_without_a_compile(add, folder):
    assert [add(ONE, ONE), add(TWO, TWO)] == [(2, True), (4, False)]
    assert [path.stat().st_mode & 0o77 for path in (folder, *folder.iterdir())] == [0, 0]


def test_other_types_and_static_values_get_other_programs(add):
    static = functools.partial(add, ONE, static_argnames="amount")
    assert [static(5), static(6), static(5)] == [(6, True), (7, True), (6, False)]
    assert [add(np.int32(127), ONE), add(np.int8(127), ONE)] == [(128, True), (127, True)]


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:-1],
        lambda content: content[:900] + bytes([content[900] ^ 1]) + content[901:],
    ],
)
def test_a_damaged_file_is_replaced(add, folder, damage):
    add(ONE, ONE)
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [add(ONE, TWO), add(ONE, TWO)] == [(3, True), (3, False)]


def test_a_whole_file_that_cannot_run_is_replaced(add, folder):
    """That is what comes of storing a program that JAX loaded from its own cache."""
    add(ONE, ONE)
    (path,) = folder.iterdir()
    device, stored = pickle.loads(disk.read(path))
    loaded = serialize_executable.deserialize_and_load(*stored, "cpu", jax.devices("cpu")[:1])
    for content in (b"no pickle", pickle.dumps((device, serialize_executable.serialize(loaded)))):
        disk.write(path, content)
        assert [add(ONE, TWO)[0], add(ONE, TWO)] == [3, (3, False)]


def test_a_file_under_another_programs_name_is_not_run(add, folder):
    static = functools.partial(add, ONE, static_argnames="amount")
    static(5), static(6)
    one, other = folder.iterdir()
    contents = one.read_bytes(), other.read_bytes()
    other.write_bytes(contents[0]), one.write_bytes(contents[1])
    assert [static(5), static(6)] == [(6, True), (7, True)]


@pytest.mark.parametrize("shared", ["folder", "file"])
def test_what_others_could_change_is_not_run(add, folder, shared):
    add(ONE, ONE)
    (folder if shared == "folder" else next(folder.iterdir())).chmod(0o777)
    assert add(ONE, ONE) == (2, True)


def test_a_folder_that_cannot_be_written_does_no_harm(add, folder, monkeypatch):
    folder.touch()  # A file is in its way, which stops even root.
    assert [add(ONE, ONE), add(ONE, ONE)] == [(2, True)] * 2
    folder.unlink()

    def refuse(*args, **kwargs):
        raise PermissionError

    add(ONE, ONE)
    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr(os, "replace", refuse)
    assert [add(ONE, ONE), add(np.int8(1), ONE)] == [(2, False), (2, True)]
    assert len(list(folder.iterdir())) == 1


def test_nothing_is_stored_once_the_source_has_been_edited(add, folder, tmp_path, monkeypatch):
    source = tmp_path / "package/inner/module.py"
    source.parent.mkdir(parents=True)
    source.write_text("RATE = 1")
    monkeypatch.setattr(fingerprint, "_PACKAGE", source.parents[1])
    before = fingerprint._source_digest()
    source.write_text("RATE = 2")
    assert fingerprint._source_digest() not in (before, None)
    monkeypatch.setattr(fingerprint, "_PACKAGE", Path(jaxga.__file__).parent)
    monkeypatch.setattr(fingerprint, "_SOURCE", before)
    assert add(ONE, ONE) == (2, True)
    assert not folder.exists()


def test_it_can_be_switched_off(add, folder, monkeypatch):
    with jax.disable_jit():
        add(ONE, ONE)
    monkeypatch.setenv("JAXGA_CACHE", "off")
    assert [add(ONE, ONE), add(ONE, ONE)] == [(2, True)] * 2
    assert not folder.exists()


def test_the_default_folder_is_the_users_cache(tmp_path, monkeypatch):
    for name in ("JAXGA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert disk.folder() == tmp_path / ".cache/jaxga/jaxga-programs-1"


def test_the_files_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 3500)
    for age, name in zip((30, 20, 10), "abc", strict=True):
        disk.write(folder / name, bytes(1000))
        os.utime(folder / name, (time.time() - age,) * 2)
    disk.read(folder / "a")
    disk.write(folder / "d", bytes(1000))
    assert sorted(path.name for path in folder.iterdir()) == ["a", "c", "d"]


def name_of(tree):
    return fingerprint.fingerprint(jax.tree.structure(tree))


def test_a_name_depends_on_all_that_decides_a_program(monkeypatch):
    algo = jaxga.MGG(Bounded(*BOX))
    others = [
        jaxga.JGG(Bounded(*BOX)),
        jaxga.MGG(Torus(*BOX)),
        jaxga.MGG(Bounded(*BOX, repair="reflect")),
        jaxga.MGG(Bounded(*BOX), children=4),
        jaxga.MGG(Bounded(*BOX), crossover=jaxga.crossover.SPX()),
    ]
    assert name_of(algo) == name_of(jaxga.MGG(Bounded([-1.0, 2.0], [3.0, 4.0])))
    names = [name_of(each) for each in (algo, *others)]
    for scope in (enable_x64(), jax.threefry_partitionable(False), jax.default_prng_impl("rbg")):
        with scope:
            names.append(name_of(algo))
    changes = {"_SOURCE": "edited", "_libraries": lambda: "upgraded", "_machine": lambda: "other"}
    for name, value in changes.items():
        monkeypatch.setattr(fingerprint, name, value)
        names.append(name_of(algo))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    names.append(name_of(algo))
    assert len(set(names) - {None}) == len(names)


def test_code_of_the_users_is_never_stored(add, folder):
    class Mine(jaxga.MGG):
        pass

    space = Bounded(*BOX)
    for tree in (
        Mine(space),
        jaxga.MGG(space, crossover=lambda key, parents: parents[0]),
        jaxga.OpenES(space, sigma=lambda step: 0.1),
        trace(jnp.sum, np.ones(2, np.float32)),
    ):
        assert name_of(tree) is None
    assert add(ONE, ONE, function=lambda a, b: a + b) == (2, True)
    assert not folder.exists()
