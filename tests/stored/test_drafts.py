"""A checkpoint is written through a draft, whatever its name and whoever else writes beside it."""

import os

import numpy as np
import pytest

from jaxga._search.checkpoint import archive

NO_PROCESS = 2**22 + 1  # Linux's process numbers end below this.


@pytest.mark.parametrize("name", ["実" * 80, "実" * 85, "a" + "🙂" * 63, "a" * 255, "[*]?"])
def test_any_name_that_a_file_may_have_is_written(tmp_path, name):
    path = tmp_path / name
    for value in (1, 2):
        archive.write(path, {}, {"value": np.array(value)})
        archive.remove_drafts(path)
        assert archive.read(path.read_bytes(), path)[1]["value"] == value
    assert list(tmp_path.iterdir()) == [path]


def test_only_the_drafts_of_dead_processes_are_removed(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    owners = os.getpid(), os.getppid(), NO_PROCESS, NO_PROCESS + 1, 10**30
    drafts = [tmp_path / f".run.{process}-a.tmp" for process in owners]
    for draft in drafts:
        draft.touch()
    with drafts[2].open("r+b") as from_another_host:
        fcntl.flock(from_another_host, fcntl.LOCK_EX)
        archive.remove_drafts(tmp_path / "run")
    assert set(tmp_path.iterdir()) == set(drafts[:3])
