"""Limits on memory and cores, read from a mock of Linux's control groups."""

import os

import pytest

import jaxga
from jaxga._runtime import resources

NO_LIMIT = "9223372036854771712"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Has 64 GB and 32 cores, and writes the files that it is given."""
    for name in ("JAXGA_MEMORY_GB", "JAXGA_CORES"):
        monkeypatch.delenv(name, raising=False)
    sizes = {"SC_PAGE_SIZE": 4000, "SC_PHYS_PAGES": 16_000_000}
    monkeypatch.setattr(os, "sysconf", sizes.get, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(32), raising=False)
    monkeypatch.setattr(resources, "_GROUPS", tmp_path)
    monkeypatch.setattr(resources, "_OWN_GROUPS", tmp_path / "own")

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    ("files", "gigabytes", "cores"),
    [
        ({}, 64, 32),
        ({"own": "0::/", "memory.max": "max", "cpu.max": "max 100000"}, 64, 32),
        ({"own": "0::/", "memory.max": 2 * 10**9, "cpu.max": "150000 100000"}, 2, 2),
        ({"memory.max": 10**12, "cpu.max": "6400000 100000"}, 64, 32),
        (  # A cluster job, whose limits are on a group above the process's own.
            {
                "own": "0::/jobs/7/step",
                "jobs/7/step/memory.max": "max",
                "jobs/7/memory.max": 4 * 10**9,
                "jobs/cpu.max": "400000 100000",
                "jobs/8/memory.max": 1,
            },
            4,
            4,
        ),
        (  # Version 1, in a container that sees its own group as the root.
            {
                "own": "5:memory:/docker/a\n4:cpu,cpuacct:/docker/a",
                "memory/memory.limit_in_bytes": 10**9,
                "cpu/cpu.cfs_quota_us": 50000,
                "cpu/cpu.cfs_period_us": 100000,
            },
            1,
            1,
        ),
        (
            {
                "own": "5:memory:/job\n4:cpu,cpuacct:/job",
                "memory/memory.limit_in_bytes": NO_LIMIT,
                "memory/job/memory.limit_in_bytes": 3 * 10**9,
                "cpu/job/cpu.cfs_quota_us": -1,
                "cpu/job/cpu.cfs_period_us": 100000,
            },
            3,
            32,
        ),
        ({"own": "nonsense", "memory.max": "", "cpu.max": "0 0"}, 64, 32),
    ],
)
def test_the_tightest_limit_holds(machine, files, gigabytes, cores):
    machine(files)
    assert (resources.host_memory(), resources.usable_cores()) == (gigabytes * 1e9, cores)


def test_a_system_that_says_nothing(machine, monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.setattr(os, "cpu_count", lambda: None)
    machine({"memory/memory.limit_in_bytes": NO_LIMIT})
    assert (resources.host_memory(), resources.usable_cores()) == (8e9, 1)
    machine({"memory.max": 20 * 10**9})
    assert resources.host_memory() == 20e9


def test_the_user_overrides_a_container(machine, monkeypatch):
    def search():
        return jaxga.minimize(sum, [(0, 1)] * 2, method="mgg", max_evals=50, jit=False)

    machine({"memory.max": 10_000, "cpu.max": "100000 100000"})
    with pytest.raises(ValueError, match="GB of memory"):
        search()
    monkeypatch.setenv("JAXGA_MEMORY_GB", "0.5")
    monkeypatch.setenv("JAXGA_CORES", " 6 ")
    assert (search().nfev, resources.chosen_memory(), resources.usable_cores()) == (50, 5e8, 6)


@pytest.mark.parametrize("text", ["16GB", "1,5", "0", "-1", "nan", "inf"])
def test_an_override_that_is_no_positive_number_is_refused(monkeypatch, text):
    monkeypatch.setenv("JAXGA_MEMORY_GB", text)
    with pytest.raises(ValueError, match="JAXGA_MEMORY_GB must be a number of gigabytes"):
        resources.chosen_memory()
