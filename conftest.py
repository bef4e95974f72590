"""Settings and fixtures for the whole test run, docstring examples included."""

import gc
import os
import tempfile
from fnmatch import fnmatchcase
from importlib.metadata import version
from pathlib import Path

# Tests spend their time compiling, not running, and LLVM's optimiser is half of that.
os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=0 {os.environ.get('XLA_FLAGS', '')}"
if tuple(map(int, version("jaxlib").split(".")[:2])) < (0, 11):
    # These versions have an older code generator, which is quicker still.
    _OLDER = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = f"{_OLDER} {os.environ['XLA_FLAGS']}"
os.environ.setdefault("MPLBACKEND", "Agg")
if "JAXGA_CACHE_DIR" not in os.environ:  # Every process of this run shares it, and no other.
    _PROGRAMS = tempfile.TemporaryDirectory(prefix="jaxga-programs-", ignore_cleanup_errors=True)
    os.environ["JAXGA_CACHE_DIR"] = _PROGRAMS.name

import hypothesis
import jax
import pytest

from jaxga._runtime import compiling

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")
gc.set_threshold(50_000)  # Tracing makes many small objects, and little garbage.

_MOST_MAPS = 12_000
_compiles = []


def _note_compile(event, duration, **details):
    if event == "/jax/core/compile/backend_compile_duration":
        _compiles.append(details.get("fun_name"))


jax.monitoring.register_event_duration_secs_listener(_note_compile)


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(items):
    for item in items:
        quick = item.get_closest_marker("slow_unless")
        if quick and not any(fnmatchcase(item.callspec.id, pattern) for pattern in quick.args):
            item.add_marker("slow")


@pytest.fixture
def compiles():
    """A list that gains an entry for every XLA compile during the test."""
    _compiles.clear()
    return _compiles


@pytest.fixture(autouse=True)
def _own_programs(request):
    """A test that may patch our code, or that counts compiles, shares no stored program."""
    with pytest.MonkeyPatch.context() as patch:
        if {"monkeypatch", "compiles"} & set(request.fixturenames):
            patch.setenv("JAXGA_CACHE", "off")
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_programs(request):
    """Frees compiled programs before a module, but only if needed: modules share many of them.

    Each compiled kernel holds memory maps, and Linux gives a process only 65,530. A module that
    counts compiles must also not depend on what ran before it.
    """
    maps = Path("/proc/self/maps")
    crowded = not maps.exists() or maps.read_bytes().count(b"\n") > _MOST_MAPS
    tests = (item for item in request.session.items if item.path == request.path)
    if crowded or any("compiles" in getattr(item, "fixturenames", ()) for item in tests):
        jax.clear_caches()
        compiling._recent.clear()
