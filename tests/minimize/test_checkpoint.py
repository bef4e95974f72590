"""Checkpoint files, and states through Orbax."""

import functools
import json
import os
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxga
from jaxga._search.checkpoint import archive

VERSION_1 = Path(__file__).with_name("checkpoint-v1.npz")


class Sweep(jaxga.Algorithm):
    """Walks up the diagonal, two points a step. The stored version-1 file was made with it."""

    batch_size = 2

    def start(self, key):
        return {"place": jnp.zeros((), self.space.dtype)}

    def propose(self, key, search):
        genes = (search["place"] + jnp.array([[0, 0], [1, 1]], self.space.dtype)) / 16
        return genes, {"place": search["place"] + 2}

    def update(self, key, search, genes, fitness):
        return search


def slope(x):
    return -float(x.sum())


def bowl(x):
    return jnp.sum((x - 0.3) ** 2)


sweep = functools.partial(
    jaxga.minimize, bounds=[(0, 1)] * 2, method=Sweep, seed=0, max_evals=12, jit=False
)


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(VERSION_1, tmp_path / "run.npz"))


def refused(path, message, f=slope, **settings):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        sweep(f, checkpoint=path, **settings)
    return path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_version_1_file_resumes(path):
    points = []
    result = sweep(lambda x: points.append(16 * x[0]) or slope(x), checkpoint=path)
    # The file holds six calls. Its best point is evaluated again, to recognise f.
    assert points == [5, 6, 7, 8, 9, 10, 11]
    assert (result.nfev, result.history.nfev.tolist()) == (12, [2, 4, 6, 8, 10, 12])


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"f": lambda x: float(x.sum())}, "other values"),
        ({"bounds": [(0, 2)] * 2}, "space/upper differs"),
        ({"bounds": [(0, 1)] * 3}, "space/lower differs"),
        ({"step": 0.5}, "grid"),
        ({"seed": 1}, "seed differs"),
        ({"x0": [0, 0]}, "x0 differs"),
        ({"trials": 2}, "trials is 1 there and 2 here"),
        ({"maximize": True}, "maximize"),
        ({"constraints": lambda x: -1.0}, "constraints"),
        ({"boundary": "reflect"}, "'clip' there and 'reflect' here"),
        ({"method": "auto"}, "method is 'Sweep' there"),
    ],
)
def test_a_file_from_another_search_is_refused_and_untouched(path, settings, reason):
    assert refused(path, f"another problem.*{reason}", **settings)


def flip_a_bit(data):
    at = data.index(np.float64(-10 / 16).tobytes())
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-40], lambda data: b"notes", flip_a_bit]
)
def test_a_damaged_file_is_refused_and_untouched(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    assert refused(path, "damaged")


def test_foreign_pickled_and_newer_files_are_refused_and_untouched(path):
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, weights=np.ones(3))
    assert refused(path, "not a jaxga checkpoint")
    np.savez(path, **arrays, extra=np.array([{}]))
    assert refused(path, "not a jaxga checkpoint")
    header = json.loads(arrays["header"].tobytes()) | {"format_version": 2}
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), "u1")})
    assert refused(path, "format version 2.*upgrade jaxga")
    header |= {"format_version": 1, "state_version": 2}
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), "u1")})
    assert refused(path, "state version 2.*upgrade jaxga")


def test_a_failed_write_warns_once_and_leaves_the_old_file(path, monkeypatch):
    def disk_is_full(file, **arrays):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", disk_is_full)
    with pytest.warns(RuntimeWarning, match="no space.*search goes on") as warned:
        result = sweep(slope, checkpoint=path)
    assert (len(warned), result.success, result.nfev) == (1, True, 12)
    assert path.read_bytes() == VERSION_1.read_bytes()
    assert list(path.parent.iterdir()) == [path]


def test_a_write_that_fails_once_is_made_later(tmp_path):
    path = tmp_path / "folder" / "run.npz"

    def loses_its_folder(x):
        if x[0] == 0:
            path.parent.rmdir()
        elif x[0] == 6 / 16:
            path.parent.mkdir()
        return slope(x)

    with pytest.warns(RuntimeWarning, match="could not be written"):
        sweep(loses_its_folder, checkpoint=path)
    assert np.load(path)["trials/state/nfev"] == 12


@pytest.mark.skipif(os.name != "posix", reason="file modes")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400])
def test_the_mode_and_a_link_are_kept(path, mode):
    path.chmod(mode)
    (link := path.with_name("link")).symlink_to(path)
    sweep(slope, checkpoint=link)
    assert np.load(path)["trials/state/nfev"] == 12
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert link.is_symlink()


def test_threads_that_share_a_path_never_damage_it(tmp_path):
    path = tmp_path / "run.npz"

    def write_and_read(number):
        for _ in range(15):
            archive.write(path, {}, {"values": np.full(5000 * number, number)})
            values = archive.read(path.read_bytes(), path)[1]["values"]
            assert (values == len(values) // 5000).all()

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(write_and_read, range(1, 5)))
    assert list(tmp_path.iterdir()) == [path]


def test_the_draft_of_a_killed_process_is_removed(path):
    kept = [path, path.with_name(".run.npz.notes.tmp"), path.with_name(".run.npz.2.7-a.tmp")]
    for other in [*kept[1:], path.with_name(f".run.npz.{2**22 + 1}-a.tmp")]:
        other.touch()
    sweep(slope, checkpoint=path)
    assert sorted(path.parent.iterdir()) == sorted(kept)


def test_a_noisy_function_and_a_rerun_without_a_seed_resume(path):
    rng = np.random.default_rng(0)
    result = sweep(lambda x: rng.normal() - 9, checkpoint=path, seed=None)
    assert result.history.nfev[0] < result.nfev == sweep(bowl).nfev
    assert result.fun < -9


def ring(radius):
    return lambda x: radius**2 - x @ x


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize(
    ("there", "here"),
    [
        (ring(0.1), ring(1)),
        (ring(0.2), ring(0.1)),  # The stored best point is feasible under both.
        (ring(3), ring(2)),  # And here under neither.
        (NonlinearConstraint(ring(0.1), -9, 0), NonlinearConstraint(ring(0.1), -8, 0)),
        (ring(0.1), lambda x: ring(0.1)(x) + 0.1 * (abs(x[0] - 5 / 16) < 0.01)),  # Only there.
    ],
)
def test_a_file_made_under_other_constraints_is_refused(tmp_path, jit, there, here):
    path, settings = tmp_path / "run.npz", {"f": lambda x: -x.sum(), "jit": jit}
    first = sweep(checkpoint=path, constraints=there, max_evals=6, **settings)
    assert first.x[0] == 5 / 16
    assert refused(path, "a constraint gives other values", constraints=here, **settings)
    assert sweep(checkpoint=path, constraints=there, **settings).x[0] == 11 / 16


def test_compiled_code_is_checked_at_the_best_point_too(tmp_path):
    path = tmp_path / "run.npz"
    sweep(lambda x: -x.sum(), checkpoint=path, jit=True, max_evals=6)

    def with_a_spike(x):
        return -x.sum() + (abs(x[0] - 5 / 16) < 0.01)

    assert refused(path, "other values", with_a_spike, jit=True)


def test_a_noisy_constraint_resumes(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "run.npz"
    search = functools.partial(sweep, slope, checkpoint=path, constraints=lambda x: -rng.random())
    search(max_evals=6)
    assert search().nfev == 12


def test_the_file_is_written_as_the_search_goes(tmp_path):
    path = tmp_path / "new" / "folder" / "run"
    assert sweep(slope, checkpoint=path, callback=lambda _: not path.exists()).success


@pytest.mark.parametrize(
    "settings", [{"trials": 2}, {"jit": False, "boundary": "extended", "trials": 2}]
)
def test_a_larger_budget_goes_on_as_an_unbroken_run_would(tmp_path, compiles, settings):
    method = functools.partial(jaxga.MGG, population_size=20, children=10)
    f = bowl if "jit" not in settings else lambda x: np.sum((x - 0.3) ** 2)
    search = functools.partial(jaxga.minimize, f, [(0, 1)] * 2, method=method, seed=0, **settings)
    resumed = functools.partial(search, checkpoint=tmp_path / "run.npz")
    unbroken = search(max_evals=900).trials
    resumed(max_evals=900, callback=lambda so_far: so_far.nfev > 100)
    resumed(max_evals=900, target=0.05)
    compiles.clear()
    for trials in (resumed(max_evals=900).trials, resumed(max_evals=900).trials):
        assert np.array_equal(trials.x, unbroken.x)
        assert np.array_equal(trials.history.nfev, unbroken.history.nfev)
    assert compiles == []
    with pytest.raises(ValueError, match="other values"):
        jaxga.minimize(lambda x: f(x) + 1, *search.args[1:], **resumed.keywords, max_evals=900)


@pytest.mark.parametrize(
    "build", [jaxga.Portfolio, lambda space: jaxga.Islands(jaxga.GA(space, population_size=8), 2)]
)
def test_a_state_round_trips_through_orbax(tmp_path, build):
    orbax = pytest.importorskip("orbax.checkpoint")
    algo, key = build(jaxga.spaces.Torus([0, 0], [1, 1])), jax.random.key(0)
    blank = algo.init(key)
    rng = np.random.default_rng(0)
    state = jax.tree.map(
        lambda like: jax.device_put(rng.integers(9, size=like.shape).astype(like.dtype)), blank
    )
    with orbax.StandardCheckpointer() as store:
        store.save(tmp_path / "state", state)
        store.wait_until_finished()
        loaded = store.restore(tmp_path / "state", blank)
    assert jax.tree.structure(loaded) == jax.tree.structure(state)
    for before, after in zip(jax.tree.leaves(state), jax.tree.leaves(loaded), strict=True):
        np.testing.assert_array_equal(after, before, strict=True)


def test_a_grid_is_refused_for_a_simulation_whose_constraints_changed(tmp_path):
    def search(edge):
        f = jaxga.Constrained(lambda x: (((x - 3) ** 2).sum(), 1.0 if x[0] > edge else -1.0))
        settings = {"step": 1, "method": "mgg", "seed": 0, "checkpoint": tmp_path / "grid.npz"}
        return jaxga.minimize(f, [(-3, 3)] * 2, **settings)

    assert search(0).fun == search(0).fun == 9
    with pytest.raises(ValueError, match="other values"):
        search(5)
