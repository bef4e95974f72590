"""The host's half of the package is loaded on first use, from any of its entry points."""

import os
import subprocess
import sys
from pathlib import Path

import jaxga

SCRIPT = """
import sys, jaxga

def on_the_host():
    return [name for name in sys.modules if name.startswith(("jaxga._search", "jaxga._evaluate"))]

assert not on_the_host(), on_the_host()
for name in ("MinimizeResult", "Search", "minimize", "pareto"):
    assert getattr(jaxga, name).__name__ == name
    for module in on_the_host():
        del sys.modules[module]
from jaxga import *
"""


def test_import_leaves_out_the_host_and_each_entry_point_loads_it():
    env = os.environ | {"PYTHONPATH": str(Path(jaxga.__file__).parents[1])}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
